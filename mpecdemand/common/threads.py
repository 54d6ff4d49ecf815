"""Threads over blocks of markets.

The matrices are too small for BLAS threads to pay, so BLAS is held to one thread and its allowance is spent on
blocks. Whatever limits BLAS (OMP_NUM_THREADS, threadpoolctl) therefore limits us, and no result depends on the count.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the controller lists the libraries)
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Value = TypeVar("Value")

_allowance: ContextVar[int] = ContextVar("allowance", default=0)


@cache
def _blas() -> ThreadpoolController:
    # Once an array this large has been freed, glibc reuses the memory of smaller ones, and stops asking the system.
    np.empty(31 * 2**17)
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def block_threads() -> Iterator[int]:
    """Hold BLAS to one thread, and yield the number of threads that it was allowed."""
    if _allowance.get():
        yield _allowance.get()
        return
    token = _allowance.set(max((library.num_threads for library in _blas().lib_controllers), default=1))
    try:
        with _blas().limit(limits=1):
            yield _allowance.get()
    finally:
        _allowance.reset(token)


def map_blocks(function: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
    """Apply `function` to each item, in order. Callers check their results, so floating-point warnings are off."""

    def quietly(item: Item) -> Value:
        with np.errstate(all="ignore"):
            return function(item)

    with block_threads() as threads:
        if threads == 1 or len(items) < 4:
            return [quietly(item) for item in items]
        pool = ThreadPoolExecutor(threads)
        try:
            return list(pool.map(quietly, items))
        finally:
            pool.shutdown(cancel_futures=True)
