"""Turning keyword arguments into an estimator's typed options."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeVar

from mpecdemand.common.errors import InputError, suggestion
from mpecdemand.common.limits import require_tasks

Options = TypeVar("Options")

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


def recorded(options: Any) -> dict[str, Any]:
    """The options that shape the answer, as plain values."""

    def plain(value: Any) -> Any:
        if hasattr(value, "items"):
            return {str(key): plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return value.tolist() if hasattr(value, "tolist") else value

    return {field.name: plain(getattr(options, field.name)) for field in fields(options) if field.name not in RUNNING}
