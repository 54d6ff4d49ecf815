"""Turning keyword arguments into an estimator's typed options."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeVar

from mpecdemand.errors import InputError, suggestion

Options = TypeVar("Options")


def options_of(kind: type[Options], given: Mapping[str, Any], owner: str) -> Options:
    known = [field.name for field in fields(kind)]  # type: ignore[arg-type]
    for unknown in given.keys() - set(known):
        raise InputError(f"{owner} has no option '{unknown}'. {suggestion(unknown, known)}")
    return kind(**given)


def recorded(options: Any) -> dict[str, Any]:
    """The options that shape the answer, as plain values."""

    def plain(value: Any) -> Any:
        if hasattr(value, "items"):
            return {str(key): plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return value.tolist() if hasattr(value, "tolist") else value

    skipped = ("workers", "client", "checkpoint", "progress")
    return {field.name: plain(getattr(options, field.name)) for field in fields(options) if field.name not in skipped}
