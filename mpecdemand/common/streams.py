"""Redirecting what compiled code, such as IPOPT, prints.

Such code writes to the operating system's standard output, and never sees Python's `sys.stdout`. So the file descriptor
itself must be redirected.
"""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

# The file descriptor of standard output.
STANDARD_OUTPUT = 1


@contextmanager
def native_output_to(descriptor: int | None) -> Iterator[None]:
    """Send the whole process's standard output to another file descriptor, or discard it if that is None."""
    _flush()
    try:
        saved = os.dup(STANDARD_OUTPUT)
    except OSError:  # A windowed program has no standard output.
        yield
        return
    target = os.open(os.devnull, os.O_WRONLY) if descriptor is None else os.dup(descriptor)
    try:
        os.dup2(target, STANDARD_OUTPUT)
        yield
    finally:
        _flush()
        os.dup2(saved, STANDARD_OUTPUT)
        os.close(saved)
        os.close(target)


def _flush() -> None:
    """Empty Python's buffer and the C library's, so that text goes where the output pointed when it was printed."""
    with suppress(AttributeError, OSError, ValueError):  # `sys.stdout` may be None, or closed.
        sys.stdout.flush()
    with suppress(AttributeError, OSError, TypeError):  # The C library may not be found.
        ctypes.CDLL("msvcrt" if os.name == "nt" else None).fflush(None)
