"""Decorators that build a public function's signature and docstring, so that each option is described only once.

Many functions take the same options. Each option is described in the "Parameters" section of one docstring, usually
that of an options class, and these decorators copy it to every function that takes it. So `help()` and editors show
every keyword by name, with its type, default and description.
"""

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

# The heading of the section that describes the arguments. That section must be the last in its docstring.
HEADING = "Parameters\n----------\n"

# One entry of the section: a line of names, separated by commas, and then the indented lines that describe them.
ENTRY = re.compile(r"^(\w.*)\n((?:    .*\n?)+)", re.MULTILINE)

# Descriptions are wrapped to this many characters, which leaves room for the indentation that help() adds.
DESCRIPTION_WIDTH = 100

PROBLEM_DESCRIPTION = "The data and the demand model."


def descriptions(documented: Any) -> dict[str, str]:
    """Return each argument's description, by name, from the docstring of a function, or of a class and its bases.

    A class's own description of an argument replaces that of a base.
    """
    found: dict[str, str] = {}
    for owner in reversed(getattr(documented, "__mro__", [documented])):
        section = inspect.cleandoc(owner.__doc__ or "").partition(HEADING)[2]
        for names, text in ENTRY.findall(section):
            for name in names.split(", "):
                found[name] = " ".join(text.split())
    return found


def with_options(
    kind: Callable[Keywords, Options],
) -> Callable[[Callable[[Subject, Options], Answer]], Callable[Concatenate[Subject, Keywords], Answer]]:
    """Return a decorator that turns `function(problem, options)` into `function(problem, *, option=default, ...)`.

    `kind` is a dataclass of options. Its fields become the keywords, and its docstring describes them.
    """
    options: Any = kind

    def decorate(function: Any) -> Any:
        # Messages name the estimator, whether the user called `mpec` or `mpec_model`.
        estimator = function.__name__.removesuffix("_model")

        @wraps(function)
        def with_keywords(problem: Any, **given: Any) -> Any:
            return function(problem, options_of(options, given, estimator))

        parameters = [inspect.signature(function).parameters["problem"], *map(_keyword, _ordered_fields(options))]
        return _publish(with_keywords, parameters, {"problem": PROBLEM_DESCRIPTION} | descriptions(options))

    return decorate


def with_parameters(**texts: str) -> Callable[[Function], Function]:
    """Return a decorator that describes a function's arguments by these texts, where its own docstring does not."""

    def describe(function: Function) -> Function:
        return _publish(function, list(inspect.signature(function).parameters.values()), texts)

    return describe


def passing_on(target: Any, without: Collection[str] = ()) -> Callable[[Function], Function]:
    """Return a decorator for a function that passes its `**keywords` on to `target`, a function or a class.

    The function then shows the target's arguments by name, except for those that it has itself and those in `without`.
    """

    def describe(function: Function) -> Function:
        named = [p for p in inspect.signature(function).parameters.values() if p.kind != p.VAR_KEYWORD]
        taken = {*without, *(p.name for p in named)}
        passed = [p for p in inspect.signature(target).parameters.values() if p.name not in taken]
        return _publish(function, named + [p.replace(kind=p.KEYWORD_ONLY) for p in passed], descriptions(target))

    return describe


def _ordered_fields(options: Any) -> list[Field[Any]]:
    """Return an options class's fields in the order for help: its own, its bases', and last those for running it."""
    declared = [name for owner in options.__mro__ for name in vars(owner).get("__annotations__", {})]
    return sorted(fields(options), key=lambda field: (field.name in RUNNING, declared.index(field.name)))


def _keyword(field: Field[Any]) -> inspect.Parameter:
    """Return the keyword argument that stands for a field of an options class."""
    annotation: Any = field.type
    default = field.default
    if default is MISSING:  # The field's default is made by a factory, as an empty mapping is. It also takes None.
        annotation = annotation | None
        default = None
    return inspect.Parameter(field.name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def _publish(function: Function, parameters: list[inspect.Parameter], texts: Mapping[str, str]) -> Function:
    """Give a function these parameters as its visible signature, and a docstring that describes each. Return it."""
    vars(function)["__signature__"] = inspect.signature(function).replace(parameters=parameters)
    if function.__doc__ is None:  # Python's -OO strips docstrings.
        return function
    texts = {**texts, **descriptions(function)}
    entries = []
    for parameter in parameters:
        if parameter.name != "self":
            description = textwrap.fill(texts[parameter.name], DESCRIPTION_WIDTH)
            entries.append(f"{parameter.name}\n{textwrap.indent(description, '    ')}")
    introduction = inspect.cleandoc(function.__doc__).partition(HEADING)[0].rstrip()
    function.__doc__ = f"{introduction}\n\n{HEADING}" + "\n".join(entries)
    return function
