"""Writing files safely: checking a path before the work begins, and writing a file whole or not at all."""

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
    """Raise an `InputError` unless `path` can be written without replacing any of `others`. No file is changed.

    A command calls this before it estimates, so that a long run is not lost to a mistyped path. `others` are its inputs
    and its other outputs.
    """
    target = Path(path).expanduser().resolve()
    if any(_is_same_file(target, Path(other).expanduser()) for other in others):
        raise InputError(f"{path} is an input, or another output, so it will not be replaced. Give another name.")
    if not target.parent.is_dir() or (target.exists() and not target.is_file()):
        raise InputError(f"{path} cannot be written. Give the name of a file in a folder that exists.")
    try:
        # `atomically` needs to make a file in the folder. A file that is there already must not be read-only.
        with tempfile.TemporaryFile(dir=target.parent):
            if target.exists():
                target.open("ab").close()
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error.strerror}). Give a place that you may write to.") from None


def _is_same_file(resolved: Path, other: Path) -> bool:
    """Return whether two paths lead to one file, which need not exist yet. Links are followed, hard ones included."""
    if resolved == other.resolve():
        return True
    return resolved.exists() and other.exists() and resolved.samefile(other)


@contextmanager
def atomically(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a new binary file, which takes the place of `path` only once the caller has finished writing it.

    If the writing fails or is interrupted, any old file is left as it was. The new one keeps its permissions.
    """
    target = Path(path).expanduser()
    if target.exists() and not target.is_file():
        raise InputError(f"{path} is not an ordinary file, so it cannot be replaced. Give a file's name.")
    target = target.resolve()  # This replaces the file that a link points to, and not the link.
    # The draft is in the same folder, because a rename is atomic only within one file system.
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
