"""Signatures and docstrings for help(), from descriptions that are each written once."""

import inspect
import re
import textwrap
from collections.abc import Callable, Collection, Mapping
from dataclasses import MISSING, Field, fields
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

from mpecdemand.common.options import RUNNING, options_of

Function = TypeVar("Function", bound=Callable[..., Any])
Options = TypeVar("Options")
Subject = TypeVar("Subject")
Answer = TypeVar("Answer")
Keywords = ParamSpec("Keywords")

HEADING = "Parameters\n----------\n"
PROBLEM = "The data and the demand model."


def descriptions(documented: Any) -> dict[str, str]:
    """By name, from the Parameters section of a function, or of a class and its bases."""
    found: dict[str, str] = {}
    for owner in reversed(getattr(documented, "__mro__", [documented])):
        section = inspect.cleandoc(owner.__doc__ or "").partition(HEADING)[2]
        for names, text in re.findall(r"^(\w.*)\n((?:    .*\n?)+)", section, re.M):
            found |= dict.fromkeys(names.split(", "), " ".join(text.split()))
    return found


def with_options(
    kind: Callable[Keywords, Options],
) -> Callable[[Callable[[Subject, Options], Answer]], Callable[Concatenate[Subject, Keywords], Answer]]:
    """Turn `function(problem, options)` into one that takes the options by name, as help() and editors then show."""
    options: Any = kind

    def decorate(function: Any) -> Any:
        # An estimator's own options come first, and those for running it last.
        order = [name for owner in options.__mro__ for name in vars(owner).get("__annotations__", {})]
        keywords = [
            _keyword(f)
            for f in sorted(fields(options), key=lambda field: (field.name in RUNNING, order.index(field.name)))
        ]

        @wraps(function)
        def named(problem: Any, **given: Any) -> Any:
            return function(problem, options_of(options, given, function.__name__.removesuffix("_model")))

        problem = inspect.signature(function).parameters["problem"]
        return _publish(named, [problem, *keywords], {"problem": PROBLEM} | descriptions(options))

    return decorate


def with_parameters(**texts: str) -> Callable[[Function], Function]:
    """Describe a function's parameters from these texts, beside any that its own docstring describes."""

    def describe(function: Function) -> Function:
        return _publish(function, list(inspect.signature(function).parameters.values()), texts)

    return describe


def passing_on(target: Any, without: Collection[str] = ()) -> Callable[[Function], Function]:
    """Show a function's `**keywords` as the named ones of the `target` that it passes them to."""

    def describe(function: Function) -> Function:
        own = [p for p in inspect.signature(function).parameters.values() if p.kind != p.VAR_KEYWORD]
        taken = {*without, *(parameter.name for parameter in own)}
        passed = [p for p in inspect.signature(target).parameters.values() if p.name not in taken]
        return _publish(function, own + [p.replace(kind=p.KEYWORD_ONLY) for p in passed], descriptions(target))

    return describe


def _keyword(field: Field[Any]) -> inspect.Parameter:
    """An option that is by default an empty mapping also takes None."""
    kind: Any = field.type
    default, kind = (None, kind | None) if field.default is MISSING else (field.default, kind)
    return inspect.Parameter(field.name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind)


def _publish(function: Function, parameters: list[inspect.Parameter], texts: Mapping[str, str]) -> Function:
    vars(function)["__signature__"] = inspect.signature(function).replace(parameters=parameters)
    if function.__doc__ is not None:  # Python's -OO strips them.
        texts = {**texts, **descriptions(function)}
        entries = (
            f"{p.name}\n{textwrap.indent(textwrap.fill(texts[p.name], 100), '    ')}"
            for p in parameters
            if p.name != "self"
        )
        lead = inspect.cleandoc(function.__doc__).partition(HEADING)[0].rstrip()
        function.__doc__ = f"{lead}\n\n{HEADING}" + "\n".join(entries)
    return function
