"""Options as frozen dataclasses: making them from keyword arguments, and recording them in a fit."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeVar

from mpecdemand.common.errors import InputError, suggestion
from mpecdemand.common.limits import require_tasks

Options = TypeVar("Options")

# The options that say where and how the work runs. They do not change the answer, so a fit does not record them.
RUNNING = ("workers", "client", "checkpoint", "progress", "split_markets")

# The options whose value is a number of tasks.
TASK_COUNTS = ("starts", "bootstrap", "replications")

# IPOPT's options that name a file to write or to read, or a library to load.
IPOPT_FILES = ("output_file", "option_file_name", "hsllib", "pardisolib")


class Checked:
    """The base of every options class, each of which checks its values as it is made.

    An options class may have several bases. Each one's `__post_init__` calls `super().__post_init__()` and checks its
    own fields, and that chain of calls ends here.
    """

    def __post_init__(self) -> None:
        for name in TASK_COUNTS:
            count = getattr(self, name, None)
            if isinstance(count, int):
                require_tasks(name, count)


def options_of(kind: type[Options], given: Mapping[str, Any], owner: str) -> Options:
    """Return the options class `kind`, made from these keywords. `owner` names the function that got them."""
    known = [field.name for field in fields(kind)]  # type: ignore[arg-type]
    if unknown := [name for name in given if name not in known]:
        raise InputError(f"{owner} has no option '{unknown[0]}'. {suggestion(unknown[0], known)}")
    return kind(**given)


def recorded(options: Any) -> dict[str, Any]:
    """Return the options that shape the answer, by name, as plain values that can be saved with a fit."""
    return {field.name: _plain(getattr(options, field.name)) for field in fields(options) if field.name not in RUNNING}


def _plain(value: Any) -> Any:
    """Return a value with its mappings and Series as dictionaries, its sequences as lists, and no NumPy types."""
    if hasattr(value, "items"):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def names_a_file(ipopt_option: str) -> bool:
    """Return whether an option of IPOPT names a file or a library, in any case and with any prefix such as "resto."."""
    return ipopt_option.lower().rpartition(".")[2] in IPOPT_FILES


def without_outside_reach(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options without any that could name a file, a library or a host.

    A saved fit may come from someone else, and its options are used again when it is refitted. They must not be able to
    write a file, load code or open a connection.
    """
    kept = {key: value for key, value in options.items() if key not in RUNNING}
    if "ipopt" in kept:
        kept["ipopt"] = {key: value for key, value in kept["ipopt"].items() if not names_a_file(key)}
    return kept
