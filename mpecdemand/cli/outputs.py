"""The files that a command writes. They are checked before the work, and each is written even if another fails."""

import json
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from mpecdemand.common.errors import InputError
from mpecdemand.common.writing import atomically, require_writable

# The path that stands for standard output, as in `--json -`.
STANDARD_OUTPUT = "-"


def require_outputs(outputs: Iterable[str | None], inputs: Iterable[str | os.PathLike[str]]) -> None:
    """Raise an InputError if an output cannot be written, or would replace an input or another output.

    An output that was not asked for is None.
    """
    taken = list(inputs)
    for path in outputs:
        if path and path != STANDARD_OUTPUT:
            require_writable(path, taken)
            taken.append(Path(path).expanduser())


def write_each(writers: Mapping[str | None, Callable[[str], None]]) -> None:
    """Call each writer with its path, and only then raise one InputError for all that failed.

    The estimate may have taken hours, so one bad path must not lose the other outputs.
    """
    failures = []
    for path, write in writers.items():
        if not path or path == STANDARD_OUTPUT:
            continue
        try:
            write(path)
        except InputError as error:
            failures.append(str(error))
    if failures:
        raise InputError(" ".join([*failures, "Any other outputs were written."]))


def as_json(content: dict[str, Any]) -> str:
    """Return strict JSON, which has no NaN or infinity."""
    return json.dumps(content, indent=2, allow_nan=False)


def write_text(text: str, path: str) -> None:
    """Write text to a file in UTF-8, with a final line break."""
    with atomically(path) as file:
        file.write(f"{text}\n".encode())
