"""Factorised Jacobians of log shares in mean utilities, one for each market of a block."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from mpecdemand.arrays import Array

# Takes right-hand sides as (markets, products, columns). A singular market gets non-finite answers.
Solve = Callable[[Array], Array]

LARGEST_INVERSE = 40  # Past this size, a Python loop over LU factors beats batched inverses.


def factorise(matrices: Array) -> Solve:
    if matrices.shape[1] <= LARGEST_INVERSE:
        try:
            return np.linalg.inv(matrices).__matmul__
        except np.linalg.LinAlgError:
            pass
    # The transposes are in Fortran order already, so LAPACK works in place.
    factors = [lapack.dgetrf(matrix.T, overwrite_a=True)[:2] for matrix in matrices]

    def solve(sides: Array) -> Array:
        return np.stack([lapack.dgetrs(*lu, side, trans=1)[0] for lu, side in zip(factors, sides, strict=True)])

    return solve


def factorise_low_rank(left: Array, right: Array) -> Solve:
    """Solve with I - left right' in the smaller dimension: products, or (by Woodbury's identity) consumers."""
    wide = left.shape[1] > 1.25 * left.shape[2]
    core = right.mT @ left if wide else left @ right.mT
    np.negative(core, out=core)
    diagonal(core)[:] += 1
    solve = factorise(core)
    return (lambda sides: sides + left @ solve(right.mT @ sides)) if wide else solve


def diagonal(matrices: Array) -> Array:
    """A writable view of each matrix's diagonal."""
    return np.einsum("tjj->tj", matrices)
