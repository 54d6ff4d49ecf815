"""The pieces that a nonlinear program is summed from.

Row 0 is the objective and the other rows are constraints. Columns are all the variables met, fixed ones included.
"""

from typing import Any, Protocol

import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError

Pattern = tuple[Indices, Indices]


class Part(Protocol):
    """Derivatives are values on fixed patterns, which may repeat an entry. A Hessian gives each pair once."""

    jacobian_pattern: Pattern
    hessian_pattern: Pattern

    def add_values(self, x: Array, rows: Array) -> None: ...

    def add_sizes(self, x: Array, sizes: Array) -> None:
        """Add the magnitudes of each row's terms, which set its rounding error."""

    def jacobian(self, x: Array) -> Array: ...

    def hessian(self, x: Array, multipliers: Array) -> Array: ...


def indices(values: Any) -> Indices:
    return np.asarray(values, dtype=np.int64)


def summed(places: Indices, numbers: Array, size: int) -> Array:
    """The total at each place. NumPy would give integers when there is nothing to add."""
    return np.bincount(places, numbers, size).astype(float, copy=False)


def largest(places: Indices, numbers: Array, size: int) -> Array:
    """The greatest magnitude at each place."""
    result = np.zeros(size)
    np.maximum.at(result, places, np.abs(numbers))
    return result


def values_on(pattern: Pattern, matrix: Any, owner: str) -> Array:
    """The entries of a sparse matrix, in the order of `pattern`."""
    matrix = matrix.tocoo()
    if np.array_equal(matrix.row, pattern[0]) and np.array_equal(matrix.col, pattern[1]):
        return matrix.data
    width, used = matrix.shape[1], matrix.data != 0
    keys, wanted = indices(pattern[0]) * width + pattern[1], indices(matrix.row[used]) * width + matrix.col[used]
    order = np.argsort(keys, kind="stable")
    places = np.searchsorted(keys[order], wanted)
    if (places == len(keys)).any() or (keys[order[places]] != wanted).any():
        raise InputError(
            f"{owner} returned a derivative outside the sparsity pattern of its first call. "
            "Always return the same entries, with explicit zeros."
        )
    return summed(order[places], matrix.data[used], len(keys))
