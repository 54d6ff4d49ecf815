"""Writing a file whole or not at all."""

import os
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from mpecdemand.common.errors import InputError


def require_writable(path: str | os.PathLike[str], others: Iterable[str | os.PathLike[str]] = ()) -> None:
    """`others` are the inputs, and any other outputs."""
    target = Path(path).expanduser().resolve()
    for other in (Path(own).expanduser() for own in others):
        if target == other.resolve() or (target.exists() and other.exists() and target.samefile(other)):
            raise InputError(f"{path} is an input, or another output, so it will not be replaced. Give another name.")
    if not target.parent.is_dir() or (target.exists() and not target.is_file()):
        raise InputError(f"{path} cannot be written. Give the name of a file in a folder that exists.")
    try:
        with tempfile.TemporaryFile(dir=target.parent):
            if target.exists():
                target.open("ab").close()
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error.strerror}). Give a place that you may write to.") from None


@contextmanager
def atomically(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a new file that takes the place of `path` once it is complete."""
    target = Path(path).expanduser()
    if target.exists() and not target.is_file():
        raise InputError(f"{path} is not an ordinary file, so it cannot be replaced. Give a file's name.")
    target = target.resolve()
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error.strerror}). Check that its folder exists.") from None
    finally:
        draft.unlink(missing_ok=True)
