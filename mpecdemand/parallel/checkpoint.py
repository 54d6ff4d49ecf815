"""Finished tasks, one JSON line each, so that an interrupted run can resume."""

import json
import os
from pathlib import Path
from typing import Any

from mpecdemand.errors import InputError


class Checkpoint:
    """The first line holds `fingerprint`, which keeps one study's results out of another."""

    def __init__(self, path: str | os.PathLike[str] | None, fingerprint: str) -> None:
        self.done: dict[str, Any] = {}
        self._path = None if path is None else Path(path)
        if self._path is None:
            return
        header = json.dumps({"mpecdemand_checkpoint": 1, "study": fingerprint}) + "\n"
        try:
            text = self._path.read_bytes().decode() if self._path.exists() else ""
            if header.startswith(text):
                self._path.write_bytes(header.encode())
                return
            if not text.startswith(header):
                raise ValueError
            # A line without its end was cut off by the interruption.
            whole = text[: text.rindex("\n") + 1]
            self.done = dict(json.loads(line) for line in whole.splitlines()[1:])
            os.truncate(self._path, len(whole.encode()))
        except OSError as error:
            raise InputError(
                f"The checkpoint {self._path} cannot be used ({error.strerror}). Check its folder."
            ) from None
        except (ValueError, TypeError):
            raise InputError(
                f"{self._path} is not a checkpoint of this study: the data, options or function differ, or it is "
                "damaged. Give another path, or delete the file to start over."
            ) from None

    def record(self, key: str, result: Any) -> None:
        self.done[key] = result
        if self._path is not None:
            with self._path.open("ab") as file:
                file.write((json.dumps([key, result]) + "\n").encode())
