"""The errors and warnings that the package raises on purpose, and helpers for wording them and checking options."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# A frame whose module starts with one of these is not the user's. The last two appear between the package's own frames,
# through cached properties and context managers.
INTERNAL_MODULES = ("mpecdemand.", "functools", "contextlib")

# How many items a message lists before it counts the rest. A list of valid choices is longer, since the reader must
# pick from it, whereas a list of offenders only has to show the pattern.
MOST_LISTED = 6
MOST_CHOICES_LISTED = 20


class InputError(ValueError):
    """The data, the model or an option cannot be used. The message says where, and what to do."""


class NumericalError(ArithmeticError):
    """A computation, such as the share inversion, found no answer at the given parameters."""


class EstimationWarning(UserWarning):
    """Something that a reader of the results should know."""


class HealthWarning(EstimationWarning):
    """A finding of a fit's health check, which its summary also shows."""


# This is a context variable so that silencing one thread's solve does not silence another's.
_silent: ContextVar[bool] = ContextVar("silent", default=False)


def warn(message: str, category: type[EstimationWarning] = EstimationWarning) -> None:
    """Give a warning that points at the user's line of code, unless this is inside `silenced`."""
    if not _silent.get():
        warnings.warn(message, category, stacklevel=_users_level())


def _users_level() -> int:
    """Return the `stacklevel`, as seen from `warn`, of the nearest frame that is not the package's."""
    here = inspect.currentframe()
    frame = None if here is None else here.f_back
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(INTERNAL_MODULES):
        frame = frame.f_back
        level += 1
    return level


@contextmanager
def silenced() -> Iterator[None]:
    """Turn off the package's warnings and progress, for inner solves whose caller reports on them as a whole."""
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)


def is_silenced() -> bool:
    """Return whether the caller is inside `silenced`."""
    return _silent.get()


def listing(items: Iterable[object], most: int = MOST_LISTED) -> str:
    """Join items with commas, and count those past the first `most`, as in "a, b and 3 more"."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def suggestion(name: object, known: Iterable[object]) -> str:
    """Return a sentence that offers the known name nearest to a mistaken one, or lists them if none is near."""
    names = [str(item) for item in known]
    if not names:
        return "There are none."
    if near := difflib.get_close_matches(str(name), names, n=1):
        return f"Did you mean '{near[0]}'?"
    return f"Choose from: {listing(names, MOST_CHOICES_LISTED)}."


def require_choice(option: str, value: object, choices: Iterable[str]) -> None:
    """Raise an `InputError` unless the option's value is one of these words."""
    known = list(choices)
    if not isinstance(value, str) or value not in known:
        raise InputError(f"{option} cannot be {value!r}. {suggestion(value, known)}")


def require_count(option: str, value: object, least: int = 1) -> None:
    """Raise an `InputError` unless the option's value is an integer, Python's or NumPy's, of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise InputError(f"{option} must be a whole number of at least {least}, not {value!r}.")


def require_count_or(option: str, value: object, *words: str) -> None:
    """Raise an `InputError` unless the option's value is a positive integer, or one of these words."""
    if not isinstance(value, str):
        require_count(option, value)
    elif value not in words:
        raise InputError(
            f"{option} cannot be {value!r}. Give a whole number, without quotes, or {listing(map(repr, words))}."
        )


def require_flag(option: str, value: object) -> None:
    """Raise an `InputError` unless the option's value equals True or False, as 1, 0 and NumPy's booleans also do."""
    if value not in (True, False):
        raise InputError(f"{option} must be true or false, not {value!r}.")
