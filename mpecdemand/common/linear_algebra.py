"""Dense linear algebra that the whole package shares.

The first half works on tall matrices: orthonormal bases, columns that add nothing to a basis, and least squares. The
second half is the one home for roots and inverses of symmetric matrices, such as covariances, which may be singular.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import blas, solve_triangular

from mpecdemand.common.arrays import Array, Mask

# A column is dependent when less than this fraction of it lies outside the span of the earlier ones. It is about the
# square root of the machine's precision, below which the columns' cross-product matrix is singular in floating point.
DEPENDENT = 1e-8

# An earlier column is named as a cause of a dependence when its weight, with all columns of unit length, exceeds this.
# It is a hundred times `DEPENDENT`, so that the remainder which that tolerance ignores names no innocent column.
SMALLEST_PARTNER_WEIGHT = 1e-6

# Tall matrices are processed this many rows at a time: few enough that some tens of columns stay in the processor's
# cache, and enough that Python's loop costs little. It affects only speed and rounding.
CHUNK_ROWS = 4096

# An eigenvalue counts as zero unless it exceeds this fraction of the largest. Forming a symmetric matrix and
# decomposing it each leave errors of a modest multiple of 2.2e-16 times the largest eigenvalue, so an exact zero comes
# out as noise of that size and of either sign. This allows a multiple of about 450. A smaller cut-off risks inverting
# the noise, and a larger one discards real directions: this one keeps standard deviations down to 3e-7 of the largest.
ZERO_EIGENVALUE = 1e-13


def lengths(matrix: Array) -> Array:
    """Return the Euclidean length of each column, without a temporary copy of the matrix."""
    return np.sqrt(np.einsum("ij,ij->j", matrix, matrix))


def triangle(matrix: Array) -> Array:
    """Return the upper triangular R of the decomposition matrix = QR, so that R'R = matrix'matrix.

    Each chunk of rows is reduced to its own triangle, and the stacked triangles are reduced once more.
    """
    starts = range(0, len(matrix), CHUNK_ROWS)
    pieces: list[Any] = [np.linalg.qr(matrix[start : start + CHUNK_ROWS], mode="r") for start in starts]
    return np.asarray(pieces[0] if len(pieces) == 1 else np.linalg.qr(np.vstack(pieces), mode="r"))


def dependent_columns(matrix: Array, sizes: Array | None = None, tolerance: float = DEPENDENT) -> dict[int, list[int]]:
    """Map the index of each column that earlier ones span to the indices of the columns that span it.

    A column counts as spanned when what remains of it, after projection on the earlier ones, is at most `tolerance`
    times its entry in `sizes`. By default that is its own length. Pass the lengths from before a projection, such as
    absorbing fixed effects, to recognise a column that the projection has reduced to rounding error.
    """
    sizes = lengths(matrix) if sizes is None else sizes
    scaled = matrix / np.where(sizes > 0, sizes, 1)
    n_rows, n_columns = scaled.shape
    # R's diagonal holds the length of each column's remainder, so one factorisation settles the usual case.
    if n_rows >= n_columns and (np.abs(np.diag(np.linalg.qr(scaled, mode="r"))) > tolerance).all():
        return {}

    # Gram and Schmidt's method, which can skip a column as QR cannot. The kept columns equal basis' @ upper.
    largest_rank = min(n_rows, n_columns)
    basis = np.empty((largest_rank, n_rows))
    upper = np.zeros((largest_rank, largest_rank))
    kept: list[int] = []
    dependent = {}
    for k, column in enumerate(scaled.T):
        rank = len(kept)
        coordinates, remainder = _project_out(basis[:rank], column)
        length = np.linalg.norm(remainder)
        if length > tolerance and rank < largest_rank:
            basis[rank] = remainder / length
            upper[:rank, rank] = coordinates
            upper[rank, rank] = length
            kept.append(k)
        else:
            weights = solve_triangular(upper[:rank, :rank], coordinates, check_finite=False)
            dependent[k] = [kept[j] for j in np.flatnonzero(np.abs(weights) > SMALLEST_PARTNER_WEIGHT)]
    return dependent


def _project_out(orthonormal_rows: Array, vector: Array) -> tuple[Array, Array]:
    """Return a vector's coordinates on some orthonormal rows, and the remainder that is orthogonal to them.

    It projects twice, because one pass leaves rounding error that is large beside a small remainder.
    """
    coordinates = orthonormal_rows @ vector
    remainder = vector - coordinates @ orthonormal_rows
    correction = orthonormal_rows @ remainder
    remainder -= correction @ orthonormal_rows
    return coordinates + correction, remainder


def independent_columns(matrix: Array, sizes: Array | None = None) -> list[int]:
    """Return the indices of the columns that earlier ones do not span. `sizes` is as in `dependent_columns`."""
    dependent = dependent_columns(triangle(matrix), sizes)
    return [k for k in range(matrix.shape[1]) if k not in dependent]


def orthonormalise(matrix: Array, upper: Array) -> Array:
    """Return the Q of matrix = Q @ upper, where `upper` is the matrix's `triangle`.

    A matrix in Fortran order is overwritten, which saves a copy of the instruments.
    """
    return blas.dtrsm(1.0, upper, matrix, side=1, overwrite_b=True) if matrix.size else matrix


def basis_of(matrix: Array, sizes: Array | None = None) -> Array:
    """Return an orthonormal basis, (rows, rank), for the columns. `sizes` is as in `dependent_columns`.

    The order is kept: the first k columns of the basis span the first k independent columns of the matrix.
    """
    independent = matrix[:, independent_columns(matrix, sizes)]
    return orthonormalise(independent, triangle(independent))


def regress(x: Array, y: Array) -> Array:
    """Return the b that minimises |y - x b|, for a vector y or for each column of a matrix y.

    The columns of x are first scaled to unit length, so that whether one counts as collinear does not depend on its
    units. Where some are collinear, b is the solution of least length in those scaled terms.
    """
    sizes = lengths(x)
    sizes[sizes == 0] = 1
    return (np.linalg.lstsq(x / sizes, y)[0].T / sizes).T


@dataclass(frozen=True)
class Eigensystem:
    """The decomposition V diag(eigenvalues) V' of a positive semidefinite matrix, or of each in a stack of them.

    Every root, inverse root and pseudo-inverse of such a matrix comes from here, so that all agree on which
    eigenvalues are zero. That is judged against the largest, so first scale the rows and columns to comparable units.

    Attributes
    ----------
    eigenvalues
        (..., n), in ascending order as `of` returns them.
    eigenvectors
        (..., n, n), with one in each column.
    positive
        (..., n), which marks the eigenvalues that are more than rounding error. The others count as zero.
    """

    eigenvalues: Array
    eigenvectors: Array
    positive: Mask

    @classmethod
    def of(cls, matrix: Array, scale: float | None = None) -> "Eigensystem":
        """Decompose a symmetric matrix, (n, n), or a stack of them, (..., n, n).

        An eigenvalue is positive if it exceeds `ZERO_EIGENVALUE` times the largest of its matrix. Where a whole matrix
        may be rounding error, give the size of an ordinary eigenvalue as `scale`, to be used in place of the largest.
        """
        eigenvalues, eigenvectors = np.linalg.eigh(matrix)
        reference = eigenvalues[..., -1:].clip(0) if scale is None else scale
        return cls(eigenvalues, eigenvectors, eigenvalues > ZERO_EIGENVALUE * reference)

    @property
    def singular(self) -> bool:
        """Whether any eigenvalue counts as zero."""
        return not self.positive.all()

    @property
    def column_space(self) -> Array:
        """An orthonormal basis, (n, rank), for the span of a single matrix's columns."""
        return self.eigenvectors[:, self.positive]

    @property
    def null_space(self) -> Array:
        """An orthonormal basis, (n, n - rank), for the vectors that a single matrix sends to zero."""
        return self.eigenvectors[:, ~self.positive]

    def with_zeros_replaced(self, eigenvalue: float) -> "Eigensystem":
        """Return the decomposition of the definite matrix that has `eigenvalue` where this one has zeros."""
        filled = np.where(self.positive, self.eigenvalues, eigenvalue)
        return replace(self, eigenvalues=filled, positive=filled > 0)

    def power(self, exponent: float) -> Array:
        """Return the symmetric matrix V diag(eigenvalues ** exponent) V', in which zero eigenvalues stay zero.

        An exponent of 1/2 gives the square root, -1 the Moore-Penrose inverse, and -1/2 the root of that inverse.
        """
        powers = np.where(self.positive, self.eigenvalues, 1.0) ** exponent * self.positive
        return (self.eigenvectors * powers[..., None, :]) @ self.eigenvectors.mT


def symmetric_power(matrix: Array, exponent: float, scale: float | None = None) -> Array:
    """Return a power of a positive semidefinite matrix, or of each in a stack. See `Eigensystem.of` and `power`."""
    return Eigensystem.of(matrix, scale).power(exponent)


def inverse_cholesky(matrix: Array) -> Array:
    """Return the lower triangular A with A'A the inverse of a positive definite matrix, so that A matrix A' = I.

    Use it where a singular matrix is an error, for which it raises `numpy.linalg.LinAlgError`. It needs no cut-off,
    is smooth in the matrix, and is accurate whatever the units of the rows.
    """
    lower = np.linalg.cholesky(matrix)
    return solve_triangular(lower, np.eye(len(lower)), lower=True, check_finite=False)


def semidefinite_cholesky(matrix: Array, smallest_eigenvalue: float = 0.0) -> Array:
    """Return a lower triangular L, with LL' the nearest matrix that has no eigenvalue below `smallest_eigenvalue`.

    The symmetric matrix given may be indefinite. LL' may be singular, which NumPy's factorisation refuses: L then has
    a column of zeros for each variable that the earlier ones determine.
    """
    system = Eigensystem.of(matrix)
    eigenvalues = np.maximum(system.eigenvalues, smallest_eigenvalue)
    remainder = (system.eigenvectors * eigenvalues) @ system.eigenvectors.T
    rounding_error = ZERO_EIGENVALUE * eigenvalues.max(initial=0.0)
    lower = np.zeros_like(remainder)
    for k in range(len(remainder)):
        if remainder[k, k] > rounding_error:
            lower[k:, k] = remainder[k:, k] / np.sqrt(remainder[k, k])
            remainder -= np.outer(lower[:, k], lower[:, k])
    return lower
