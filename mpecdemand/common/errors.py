"""The errors and warnings that the package raises on purpose."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

INSIDE = ("mpecdemand.", "functools", "contextlib")


class InputError(ValueError):
    """The data, the model or an option cannot be used. The message says where, and what to do."""


class NumericalError(ArithmeticError):
    """A computation, such as the share inversion, found no answer at the given parameters."""


class EstimationWarning(UserWarning):
    """Something that a reader of the results should know."""


class HealthWarning(EstimationWarning):
    """A finding of a fit's health check, which its summary also shows."""


_silent: ContextVar[bool] = ContextVar("silent", default=False)


def warn(message: str, category: type[EstimationWarning] = EstimationWarning) -> None:
    if not _silent.get():
        warnings.warn(message, category, stacklevel=_users_level())


def _users_level() -> int:
    """A warning points at the line that called the package."""
    level, frame = 1, inspect.currentframe()
    while frame and (frame := frame.f_back) and frame.f_globals.get("__name__", "").startswith(INSIDE):
        level += 1
    return level


@contextmanager
def silenced() -> Iterator[None]:
    """No warnings or progress from inner solves, whose caller reports on them as a whole."""
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)


def is_silenced() -> bool:
    return _silent.get()


def listing(items: Iterable[object], most: int = 6) -> str:
    """Join items with commas, counting those past the first `most`."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    names = [str(item) for item in known]
    near = difflib.get_close_matches(str(name), names, n=1)
    if near:
        return f"Did you mean '{near[0]}'?"
    return f"Choose from: {listing(names, 20)}." if names else "There are none."


def require_choice(option: str, value: object, choices: Iterable[str]) -> None:
    known = list(choices)
    if not isinstance(value, str) or value not in known:
        raise InputError(f"{option} cannot be {value!r}. {suggestion(value, known)}")


def require_count(option: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise InputError(f"{option} must be a whole number of at least {least}, not {value!r}.")


def require_count_or(option: str, value: object, *words: str) -> None:
    if not isinstance(value, str):
        require_count(option, value)
    elif value not in words:
        raise InputError(
            f"{option} cannot be {value!r}. Give a whole number, without quotes, or {listing(map(repr, words))}."
        )


def require_flag(option: str, value: object) -> None:
    if value not in (True, False):
        raise InputError(f"{option} must be true or false, not {value!r}.")
