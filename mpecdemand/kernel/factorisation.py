"""Factorised Jacobians of log shares in mean utilities, one for each market of a block."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from mpecdemand.common.arrays import Array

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


def solve_once(matrices: Array, sides: Array) -> Array:
    """For one right-hand side in each market, as (markets, products)."""
    try:
        return np.linalg.solve(matrices, sides[..., None])[..., 0]
    except np.linalg.LinAlgError:
        return factorise(matrices)(sides[..., None])[..., 0]


def factorise_logit(probabilities: Array, weights: Array, shares: Array) -> Solve:
    """Solve with I - P W P' / shares in the smaller dimension: products, or (by Woodbury's identity) consumers."""
    _, n_products, n_consumers = probabilities.shape
    if n_products > 1.25 * n_consumers:
        left = probabilities * weights
        left *= 1 / shares[..., None]
        solve = _identity_less(probabilities.mT @ left, 1.0)
        return lambda sides: sides + left @ solve(probabilities.mT @ sides)
    # A matrix times its own transpose takes half the work, and equal weights need no pass over it at all.
    if (weights == weights[..., :1]).all():
        matrices = probabilities @ probabilities.mT
        matrices *= -weights[..., :1]
    else:
        matrices = (probabilities * -weights) @ probabilities.mT
    diagonal(matrices)[:] += shares
    try:
        symmetric = _cholesky(matrices)
    except np.linalg.LinAlgError:  # As with negative weights.
        return factorise(matrices / shares[..., None])
    return lambda sides: symmetric(sides * shares[..., None])


def _cholesky(matrices: Array) -> Solve:
    lower = np.linalg.cholesky(matrices)
    if matrices.shape[1] > LARGEST_INVERSE:
        return lambda sides: np.stack([lapack.dpotrs(own.T, side)[0] for own, side in zip(lower, sides, strict=True)])
    for own in lower:
        own.T[:] = lapack.dtrtri(own.T, overwrite_c=True)[0]
    return lambda sides: lower.mT @ (lower @ sides)


def _identity_less(matrices: Array, scale: Array | float) -> Solve:
    matrices *= -scale
    diagonal(matrices)[:] += 1
    return factorise(matrices)


def diagonal(matrices: Array) -> Array:
    """A writable view of each matrix's diagonal."""
    return np.einsum("tjj->tj", matrices)
