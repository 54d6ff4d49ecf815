"""Turning keyword arguments into an estimator's typed options."""

import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import MISSING, fields
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

from mpecdemand.common.errors import InputError, suggestion
from mpecdemand.common.limits import require_tasks

Function = TypeVar("Function", bound=Callable[..., Any])

Options = TypeVar("Options")
Subject = TypeVar("Subject")
Answer = TypeVar("Answer")
Keywords = ParamSpec("Keywords")

RUNNING = ("workers", "client", "checkpoint", "progress", "split_markets")
IPOPT_FILES = ("output_file", "option_file_name", "hsllib", "pardisolib")


class Checked:
    """Options check themselves as they are made. This ends the chain of `super().__post_init__()` calls."""

    def __post_init__(self) -> None:
        for name in ("starts", "bootstrap", "replications"):
            if isinstance(count := getattr(self, name, None), int):
                require_tasks(name, count)


def names_a_file(ipopt_option: str) -> bool:
    return ipopt_option.lower().rpartition(".")[2] in IPOPT_FILES


def without_outside_reach(options: Mapping[str, Any]) -> dict[str, Any]:
    """A saved fit's options are used again, so they must not name files, libraries or hosts."""
    kept = {key: value for key, value in options.items() if key not in RUNNING}
    if "ipopt" in kept:
        kept["ipopt"] = {key: value for key, value in kept["ipopt"].items() if not names_a_file(key)}
    return kept


def options_of(kind: type[Options], given: Mapping[str, Any], owner: str) -> Options:
    known = [field.name for field in fields(kind)]  # type: ignore[arg-type]
    for unknown in given.keys() - set(known):
        raise InputError(f"{owner} has no option '{unknown}'. {suggestion(unknown, known)}")
    return kind(**given)


def descriptions(kind: type) -> dict[str, str]:
    """Each option's description, from the Attributes section of the class that declares it."""
    found: dict[str, str] = {}
    for owner in reversed(kind.__mro__):
        section = inspect.cleandoc(vars(owner).get("__doc__") or "").partition("Attributes\n----------\n")[2]
        for names, text in re.findall(r"^(\w.*)\n((?:    .*\n?)+)", section, re.M):
            found |= dict.fromkeys(names.split(", "), " ".join(text.split()))
    return found


def with_options(
    kind: Callable[Keywords, Options],
) -> Callable[[Callable[[Subject, Options], Answer]], Callable[Concatenate[Subject, Keywords], Answer]]:
    """Turn `function(problem, options)` into one that takes the options by name, as help() and editors then show."""
    options: Any = kind

    def decorate(function: Any) -> Any:
        signature, described = inspect.signature(function), descriptions(options)
        # An estimator's own options come first, and those for running it last.
        order = [name for owner in options.__mro__ for name in vars(owner).get("__annotations__", {})]
        own = sorted(fields(options), key=lambda field: (field.name in RUNNING, order.index(field.name)))
        keywords = [
            inspect.Parameter(
                f.name,
                inspect.Parameter.KEYWORD_ONLY,
                default=None if f.default is MISSING else f.default,
                annotation=f.type,
            )
            for f in own
        ]

        @wraps(function)
        def named(problem: Any, **given: Any) -> Any:
            return function(problem, options_of(options, given, function.__name__.removesuffix("_model")))

        entries = {"problem": "The data and the demand model."} | {f.name: described.get(f.name, "") for f in own}
        listed = "\n".join(
            f"{name}\n{textwrap.indent(textwrap.fill(text, 100), '    ')}" for name, text in entries.items()
        )
        named.__doc__ = f"{inspect.getdoc(function)}\n\nParameters\n----------\n{listed}"
        vars(named)["__signature__"] = signature.replace(parameters=[signature.parameters["problem"], *keywords])
        return named

    return decorate


def recorded(options: Any) -> dict[str, Any]:
    """The options that shape the answer, as plain values."""

    def plain(value: Any) -> Any:
        if hasattr(value, "items"):
            return {str(key): plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return value.tolist() if hasattr(value, "tolist") else value

    return {field.name: plain(getattr(options, field.name)) for field in fields(options) if field.name not in RUNNING}


def with_parameters(**descriptions: str) -> Callable[[Function], Function]:
    """Gives each of several functions a Parameters section, from descriptions that are written once."""

    def describe(function: Function) -> Function:
        names = [name for name in inspect.signature(function).parameters if name != "self"]
        entries = "\n".join(f"{name}\n    {descriptions[name]}" for name in names)
        function.__doc__ = f"{inspect.getdoc(function)}\n\nParameters\n----------\n{entries}\n"
        return function

    return describe
