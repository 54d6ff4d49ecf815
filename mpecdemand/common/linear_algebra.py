"""Orthonormal bases, and finding the columns that add nothing to one."""

from typing import Any

import numpy as np
from scipy.linalg import blas, solve_triangular

from mpecdemand.common.arrays import Array

DEPENDENT = 1e-8
CHUNK_ROWS = 4096


def lengths(matrix: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->j", matrix, matrix))


def triangle(matrix: Array) -> Array:
    """The R of a QR decomposition, in chunks that fit in cache."""
    pieces: list[Any] = [np.linalg.qr(matrix[a : a + CHUNK_ROWS], mode="r") for a in range(0, len(matrix), CHUNK_ROWS)]
    return np.asarray(pieces[0] if len(pieces) == 1 else np.linalg.qr(np.vstack(pieces), mode="r"))


def dependent_columns(matrix: Array, sizes: Array | None = None, tolerance: float = DEPENDENT) -> dict[int, list[int]]:
    """Map each column that earlier ones span to the columns that span it.

    A column counts as spanned when what remains of it is small beside `sizes`, by default its own length.
    """
    sizes = lengths(matrix) if sizes is None else sizes
    unit = matrix / np.where(sizes > 0, sizes, 1)
    if len(unit) >= unit.shape[1] and (np.abs(np.diag(np.linalg.qr(unit, mode="r"))) > tolerance).all():
        return {}
    # Gram and Schmidt's method, twice over for accuracy. The kept columns are basis' @ upper.
    kept: list[int] = []
    dependent, room = {}, min(unit.shape)
    basis, upper = np.empty((room, len(unit))), np.zeros((room, room))
    for k, column in enumerate(unit.T):
        earlier, count = basis[: len(kept)], len(kept)
        rest = column - (parts := earlier @ column) @ earlier
        rest -= (again := earlier @ rest) @ earlier
        if (length := np.linalg.norm(rest)) > tolerance and count < room:
            basis[count], upper[:count, count], upper[count, count] = rest / length, parts + again, length
            kept.append(k)
        else:
            weights = solve_triangular(upper[:count, :count], parts + again, check_finite=False)
            dependent[k] = [kept[j] for j in np.flatnonzero(np.abs(weights) > 1e-6)]
    return dependent


def independent_columns(matrix: Array, sizes: Array | None = None) -> list[int]:
    dependent = dependent_columns(triangle(matrix), sizes)
    return [k for k in range(matrix.shape[1]) if k not in dependent]


def orthonormalise(matrix: Array, upper: Array) -> Array:
    """Q in matrix = Q upper. A matrix in Fortran order is overwritten."""
    return blas.dtrsm(1.0, upper, matrix, side=1, overwrite_b=True) if matrix.size else matrix


def basis_of(matrix: Array, sizes: Array | None = None) -> Array:
    """An orthonormal basis for the independent columns."""
    independent = matrix[:, independent_columns(matrix, sizes)]
    return orthonormalise(independent, triangle(independent))


def regress(x: Array, y: Array) -> Array:
    """Least squares that does not depend on the columns' units."""
    sizes = lengths(x)
    sizes[sizes == 0] = 1
    return (np.linalg.lstsq(x / sizes, y)[0].T / sizes).T
