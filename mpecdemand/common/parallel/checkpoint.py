"""Finished tasks, one JSON line each, so that an interrupted run can resume."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

from mpecdemand.common.errors import InputError

HEADER = b'{"mpecdemand_checkpoint": 1}\n'


class Checkpoint:
    """Each line carries its run's fingerprint, so one file can serve several runs and never mixes them up."""

    def __init__(self, path: str | os.PathLike[str] | None, identity: str) -> None:
        self.done: dict[str, Any] = {}
        self._path = None if path is None else Path(path)
        self._run = hashlib.sha256(identity.encode()).hexdigest()[:16]
        if self._path is None:
            return
        try:
            content = self._path.read_bytes() if self._path.exists() else b""
            if HEADER.startswith(content):
                self._path.write_bytes(HEADER)
                return
            if not content.startswith(HEADER):
                raise ValueError
            # A line without its end was cut off by the interruption.
            whole = content[: content.rindex(b"\n") + 1]
            lines = map(json.loads, whole.splitlines()[1:])
            self.done = {key: result for run, key, result in lines if run == self._run}
            os.truncate(self._path, len(whole))
        except OSError as error:
            raise InputError(f"The checkpoint {path} cannot be used ({error.strerror}). Check its folder.") from None
        except (ValueError, TypeError):
            raise InputError(f"{path} is not a checkpoint, or is damaged. Give another path, or delete it.") from None

    def record(self, key: str, result: Any) -> None:
        self.done[key] = result
        if self._path is not None:
            with self._path.open("ab") as file:
                file.write((json.dumps([self._run, key, result]) + "\n").encode())
