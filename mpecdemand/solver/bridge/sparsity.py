"""Sparse derivatives as IPOPT takes them: a pattern that is fixed for a whole solve, and a value for each entry."""

import copy
from typing import Any, Protocol

import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError

# The row and the column of each entry of a sparse matrix.
Pattern = tuple[Indices, Indices]

# IPOPT counts entries in signed 32-bit integers.
MOST_ENTRIES = 2**31 - 1


class RowPart(Protocol):
    """Some terms of a model's rows. The rows are the sum of their parts.

    Row 0 is the objective, and `x` has an unscaled value for every column, held ones included. A pattern may repeat an
    entry, and the values are then added. The Hessian's pattern gives each symmetric pair once, in either order.
    """

    jacobian_pattern: Pattern
    hessian_pattern: Pattern

    def add_values(self, x: Array, rows: Array) -> None:
        """Add the part's terms to `rows`, which has a number for each row of the model."""

    def add_sizes(self, x: Array, sizes: Array) -> None:
        """Add the magnitudes of each row's terms to `sizes`. They set the row's rounding error."""

    def jacobian(self, x: Array) -> Array:
        """Return the first derivatives, in the order of `jacobian_pattern`."""

    def hessian(self, x: Array, multipliers: Array) -> Array:
        """Return the second derivatives of multipliers'rows, in the order of `hessian_pattern`."""


def indices(values: Any) -> Indices:
    """Return the values as 64-bit integers, in which a row times a width cannot overflow."""
    return np.asarray(values, dtype=np.int64)


def summed(groups: Indices, numbers: Array, size: int) -> Array:
    """Return the total of the numbers in each of `size` groups, as floats even when there is nothing to add."""
    return np.bincount(groups, numbers, size).astype(float, copy=False)


def largest(groups: Indices, numbers: Array, size: int) -> Array:
    """Return the greatest magnitude among the numbers in each of `size` groups, or zero for an empty group."""
    result = np.zeros(size)
    np.maximum.at(result, groups, np.abs(numbers))
    return result


def concatenated(patterns: list[Pattern]) -> Pattern:
    """Return the entries of several patterns, one after another."""
    nothing = indices([])
    rows = np.concatenate([nothing, *(rows for rows, _ in patterns)])
    columns = np.concatenate([nothing, *(columns for _, columns in patterns)])
    return rows, columns


def runs(firsts: Indices, counts: Indices) -> Indices:
    """Return `counts[k]` consecutive integers from `firsts[k]`, for each k in turn."""
    preceding = np.cumsum(counts) - counts
    return np.repeat(firsts - preceding, counts) + np.arange(counts.sum())


def entry_rows(matrix: Any) -> Indices:
    """Return the row of each stored entry of a CSR matrix."""
    return np.repeat(np.arange(len(matrix.indptr) - 1), np.diff(matrix.indptr))


def with_entries(matrix: Any, entries: Array) -> Any:
    """Return a CSR matrix that shares this one's indices and has other values, without SciPy's costly checks.

    Unless the indices are sorted, neither matrix may then be given to a function that sorts them in place.
    """
    result = copy.copy(matrix)
    result.data = entries
    return result


def _same(first: Indices, second: Indices) -> bool:
    """Return whether two arrays of indices are equal. One array given twice is not read at all."""
    return first is second or (len(first) == len(second) and bool((first == second).all()))


def values_on(pattern: Pattern, matrix: Any, owner: str) -> Array:
    """Return a sparse matrix's values in the order of `pattern`. A value outside it is refused in `owner`'s name."""
    matrix = matrix.tocoo()
    rows, columns = matrix.coords
    if _same(rows, pattern[0]) and _same(columns, pattern[1]):
        return matrix.data
    width = matrix.shape[1]
    nonzero = matrix.data != 0
    keys = indices(pattern[0]) * width + pattern[1]
    wanted = indices(rows[nonzero]) * width + columns[nonzero]
    order = np.argsort(keys, kind="stable")
    found = np.searchsorted(keys[order], wanted)
    if (found == len(keys)).any() or (keys[order[found]] != wanted).any():
        raise InputError(
            f"{owner} returned a derivative outside the sparsity pattern of its first call. "
            "Always return the same entries, with explicit zeros."
        )
    return summed(order[found], matrix.data[nonzero], len(keys))


class MergedPattern:
    """The distinct entries of a pattern, sorted by row and then by column, without those in a negative column."""

    def __init__(self, rows: Indices, columns: Indices, width: int) -> None:
        kept = np.flatnonzero(columns >= 0)
        keys = (rows * width + columns)[kept]
        # A pattern is usually a few sorted runs, which the stable sort merges, where `np.unique` would start afresh.
        order = keys.argsort(kind="stable")
        keys = keys[order]
        sources = kept[order]
        is_first = np.ones(len(keys), dtype=bool)
        is_first[1:] = keys[1:] != keys[:-1]
        self._firsts = sources[is_first]
        if len(self._firsts) > MOST_ENTRIES:
            raise InputError(
                f"The derivatives have {len(self._firsts):,} entries, more than IPOPT's 32-bit indices can count."
            )
        self.pattern: Pattern = (rows[self._firsts], columns[self._firsts])

        repeats = np.flatnonzero(~is_first)
        self._repeats = sources[repeats]
        self._repeat_targets = repeats - np.arange(1, len(repeats) + 1)  # How many distinct entries precede, less one.

    def entries(self, values: Array) -> Array:
        """Return the total for each distinct entry, given a value for each entry of the original pattern."""
        merged = values[self._firsts]
        if len(self._repeats):
            np.add.at(merged, self._repeat_targets, values[self._repeats])
        return merged


class ProductPattern:
    """Reads the results of one sparse product, at point after point, in one fixed order.

    SciPy leaves a product's entries unsorted and drops those that happen to be zero. `widest` is the product with
    every entry that it can ever have, as a CSR matrix. A symmetric one may also be CSC, and only its lower triangle is
    read.
    """

    def __init__(self, widest: Any, symmetric: bool = False) -> None:
        self._symmetric = symmetric
        self._width = widest.shape[1]
        rows = entry_rows(widest)
        columns = indices(widest.indices)
        wanted = np.flatnonzero(columns <= rows) if symmetric else np.arange(len(rows))
        keys = (rows * self._width + columns)[wanted]
        order = keys.argsort()
        self._keys = keys[order]
        sources = wanted[order]
        self.pattern: Pattern = (rows[sources], columns[sources])
        # The last layout that was seen: its index arrays, the entries to take from it, and where each of them goes.
        self._layout: tuple[Indices, Indices, Indices, Indices | slice]
        self._layout = (widest.indptr, widest.indices, sources, slice(None))

    def entries(self, product: Any) -> Array:
        """Return the product's values in the order of `pattern`. A search is needed only if its layout has changed."""
        starts, columns, sources, targets = self._layout
        if not (_same(product.indptr, starts) and _same(product.indices, columns)):
            rows = entry_rows(product)
            sources = np.flatnonzero(product.indices <= rows) if self._symmetric else np.arange(len(rows))
            targets = np.searchsorted(self._keys, (rows * self._width + product.indices)[sources])
            self._layout = (product.indptr, product.indices, sources, targets)
        values = np.zeros(len(self._keys))
        values[targets] = product.data[sources]
        return values
