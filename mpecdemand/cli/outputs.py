"""The files that a command writes: checked before the work, and each written whether or not another fails."""

import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

from mpecdemand.common.errors import InputError
from mpecdemand.common.writing import require_writable


def require_outputs(outputs: Iterable[str | None], inputs: Iterable[str | os.PathLike[str]]) -> None:
    taken = list(inputs)
    for path in (path for path in outputs if path and path != "-"):
        require_writable(path, taken)
        taken.append(Path(path).expanduser())


def write_each(writers: Mapping[str | None, Callable[[str], None]]) -> None:
    failures = []
    for path, write in writers.items():
        try:
            if path and path != "-":
                write(path)
        except InputError as error:
            failures.append(str(error))
    if failures:
        raise InputError(" ".join([*failures, "Any other outputs were written."]))
