"""A file of finished tasks, from which an interrupted run can resume.

The file is `HEADER`, and then a line of JSON for each task: [run, key, result]. Lines are only ever appended, so an
interruption can damage at most the last.
"""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

from mpecdemand.common.errors import InputError

# The first line, with the version of the format. A file that does not start with it is never written to.
HEADER = b'{"mpecdemand_checkpoint": 1}\n'

# A run is known by this many hexadecimal digits of a hash. At 64 bits, two runs in one file will not share them.
RUN_DIGITS = 16


class Checkpoint:
    """The results of one run's finished tasks, which `done` holds by key. With a `path`, they are also kept on disk.

    `identity` is text that differs whenever the results could. Each line carries its hash, so one file can serve
    several runs and never mixes them up.
    """

    def __init__(self, path: str | os.PathLike[str] | None, identity: str) -> None:
        self.done: dict[str, Any] = {}
        self._path = None if path is None else Path(path)
        self._run = hashlib.sha256(identity.encode()).hexdigest()[:RUN_DIGITS]
        if self._path is None:
            return
        try:
            self.done = _resume(self._path, self._run)
        except OSError as error:
            raise InputError(f"The checkpoint {path} cannot be used ({error.strerror}). Check its folder.") from None
        except (ValueError, TypeError):
            raise InputError(f"{path} is not a checkpoint, or is damaged. Give another path, or delete it.") from None

    def record(self, key: str, result: Any) -> None:
        """Keep one task's result, and append it to the file at once."""
        self.done[key] = result
        if self._path is not None:
            with self._path.open("ab") as file:
                file.write((json.dumps([self._run, key, result]) + "\n").encode())


def _resume(path: Path, run: str) -> dict[str, Any]:
    """Return the file's results for this run, by key, and leave it ready to append to. Make the file if need be.

    A file that is not a checkpoint is left as it is, and raises a `ValueError` or a `TypeError`.
    """
    content = path.read_bytes() if path.exists() else b""
    if HEADER.startswith(content):  # The file is new, or holds no more than its header.
        path.write_bytes(HEADER)
        return {}
    if not content.startswith(HEADER):
        raise ValueError("The file has no checkpoint's header.")
    complete = content[: content.rindex(b"\n") + 1]  # A line without its end was cut off by the interruption.
    records = [json.loads(line) for line in complete.splitlines()[1:]]
    done = {key: result for its_run, key, result in records if its_run == run}
    os.truncate(path, len(complete))
    return done
