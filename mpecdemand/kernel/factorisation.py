"""Linear systems in the Jacobian of log shares in mean utilities, one for each market of a block.

The inversion, the derivative of delta in theta and its Hessian all solve systems in the same matrices. So the matrices
are factorised once, and what is passed around is a function that solves with the factors.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from mpecdemand.common.arrays import Array

# A function from right-hand sides to solutions, both (markets, products, columns). A market whose matrix is singular
# gets non-finite solutions and raises nothing, so that it does not stop the rest of its block.
Solve = Callable[[Array], Array]

# Matrices up to this size are inverted, so that a solve is one batched product. An inverse takes more arithmetic than
# a factorisation, and past this size that outweighs a Python loop over the markets' factors.
LARGEST_INVERSE = 40

# The logit's systems are solved in the consumers' dimension when products outnumber consumers by this factor. It is
# above one because the matrix in the products' dimension is symmetric, and so is cheaper to form and to factorise.
WOODBURY_RATIO = 1.25


def factorise(matrices: Array) -> Solve:
    """Return a function that solves systems in these matrices, which are (markets, n, n) and may be overwritten."""
    if matrices.shape[1] <= LARGEST_INVERSE:
        try:
            return np.linalg.inv(matrices).__matmul__
        except np.linalg.LinAlgError:
            pass  # One singular matrix fails the whole batch, whereas the LU factors below fail only that market.
    # The transposes are in Fortran order already, so LAPACK works in place. `trans=1` undoes the transposition.
    factors = [lapack.dgetrf(matrix.T, overwrite_a=True)[:2] for matrix in matrices]

    def solve(sides: Array) -> Array:
        return np.stack([lapack.dgetrs(*lu, side, trans=1)[0] for lu, side in zip(factors, sides, strict=True)])

    return solve


def solve_once(matrices: Array, sides: Array) -> Array:
    """Solve one system in each market, and keep no factors. `sides` and the result are (markets, products)."""
    try:
        return np.linalg.solve(matrices, sides[..., None])[..., 0]
    except np.linalg.LinAlgError:
        return factorise(matrices)(sides[..., None])[..., 0]


def factorise_logit(probabilities: Array, weights: Array, shares: Array) -> Solve:
    """Return a function that solves systems in I - diag(1 / s) P W P', the mixed logit's Jacobian of log shares.

    P is (markets, products, consumers), the diagonal of W is `weights`, as (markets or 1, 1, consumers), and s is
    (markets, products), with ones in the padding. The matrix that is factorised has the size of the products or of the
    consumers, whichever is cheaper.
    """
    _, n_products, n_consumers = probabilities.shape
    if n_products > WOODBURY_RATIO * n_consumers:
        return _factorise_by_consumers(probabilities, weights, shares)
    return _factorise_by_products(probabilities, weights, shares)


def _factorise_by_consumers(probabilities: Array, weights: Array, shares: Array) -> Solve:
    """Use Woodbury's identity: with L = diag(1 / s) P W, the inverse of I - L P' is I + L (I - P'L)^-1 P'."""
    left = probabilities * weights
    left *= 1 / shares[..., None]
    matrices = probabilities.mT @ left  # (markets, consumers, consumers)
    matrices *= -1.0
    diagonal(matrices)[:] += 1
    solve = factorise(matrices)
    return lambda sides: sides + left @ solve(probabilities.mT @ sides)


def _factorise_by_products(probabilities: Array, weights: Array, shares: Array) -> Solve:
    """Multiply each system through by s, which gives the symmetric matrix diag(s) - P W P', and use Cholesky's method.

    That matrix is the Jacobian of shares, which is positive definite when the weights are positive.
    """
    # A matrix times its own transpose takes half the work, and equal weights need no pass over the large array.
    if (weights == weights[..., :1]).all():
        matrices = probabilities @ probabilities.mT
        matrices *= -weights[..., :1]
    else:
        matrices = (probabilities * -weights) @ probabilities.mT
    diagonal(matrices)[:] += shares
    try:
        solve = _cholesky(matrices)
    except np.linalg.LinAlgError:  # Negative weights, as in a sparse grid, can make the matrix indefinite.
        return factorise(matrices / shares[..., None])
    return lambda sides: solve(sides * shares[..., None])


def _cholesky(matrices: Array) -> Solve:
    """Factorise symmetric matrices as L L'. Raise `LinAlgError` if any is not positive definite."""
    factors = np.linalg.cholesky(matrices)
    if matrices.shape[1] > LARGEST_INVERSE:

        def solve(sides: Array) -> Array:
            return np.stack([lapack.dpotrs(lower.T, side)[0] for lower, side in zip(factors, sides, strict=True)])

        return solve
    # Each L is overwritten by its inverse, so that a solve is two batched products.
    for lower in factors:
        lower.T[:] = lapack.dtrtri(lower.T, overwrite_c=True)[0]
    return lambda sides: factors.mT @ (factors @ sides)


def diagonal(matrices: Array) -> Array:
    """Return a writable view of the diagonals of (markets, n, n) matrices, as (markets, n)."""
    return np.einsum("tjj->tj", matrices)
