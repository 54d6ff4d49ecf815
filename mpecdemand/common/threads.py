"""Threads over blocks of markets.

NumPy's linear algebra library, BLAS, can use several threads for one matrix product, but our matrices are too small for
that to pay. So BLAS is held to one thread, and the threads that it was allowed are spent on blocks. Whatever limits
BLAS (OMP_NUM_THREADS, threadpoolctl) therefore limits the package, and no result depends on the number of threads.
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

# Fewer blocks than this run in the calling thread, since they have too little work to repay starting a pool.
FEWEST_THREADED_ITEMS = 4

# On Linux, glibc asks the system for fresh memory for each large array, which is slow. Once it has freed such an array,
# it reuses its own memory for any smaller one, provided that the freed array was under 32 MB. This is just under.
ALLOCATOR_PRIMER_BYTES = 31 * 2**20

# The number of threads that BLAS had before `block_threads` limited it, or zero outside that context.
_allowance: ContextVar[int] = ContextVar("allowance", default=0)


@cache
def _blas() -> ThreadpoolController:
    """Return the controller of the loaded BLAS libraries. The first call also primes the memory allocator."""
    np.empty(ALLOCATOR_PRIMER_BYTES, dtype=np.uint8)
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def block_threads() -> Iterator[int]:
    """Hold BLAS to one thread, and yield the number of threads that it was allowed.

    The context may be nested. An inner one changes nothing, and yields the same number as the outer one.
    """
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
    """Apply `function` to each item, perhaps on several threads, and return the results in the items' order.

    NumPy's floating-point warnings are off meanwhile. A solver's trial points often overflow, and callers check their
    results for that.
    """

    def quietly(item: Item) -> Value:
        with np.errstate(all="ignore"):  # This setting does not pass to a pool's threads, so each call makes it.
            return function(item)

    with block_threads() as threads:
        if threads == 1 or len(items) < FEWEST_THREADED_ITEMS:
            return [quietly(item) for item in items]
        pool = ThreadPoolExecutor(threads)
        try:
            return list(pool.map(quietly, items))
        finally:
            pool.shutdown(cancel_futures=True)  # After an error or Ctrl-C, the items not yet begun are dropped.
