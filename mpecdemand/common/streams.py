"""Redirecting what compiled code prints."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress


@contextmanager
def native_output_to(descriptor: int | None) -> Iterator[None]:
    """Send file descriptor 1 to another one, or nowhere."""
    _flush()
    try:
        saved = os.dup(1)
    except OSError:  # A windowed program has no standard output.
        yield
        return
    target = os.open(os.devnull, os.O_WRONLY) if descriptor is None else os.dup(descriptor)
    try:
        os.dup2(target, 1)
        yield
    finally:
        _flush()
        os.dup2(saved, 1)
        os.close(saved)
        os.close(target)


def _flush() -> None:
    with suppress(AttributeError, OSError, ValueError):
        sys.stdout.flush()
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL("msvcrt" if os.name == "nt" else None).fflush(None)
