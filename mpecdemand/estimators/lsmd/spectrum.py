"""The criterion of a factor regression, with three exact derivatives.

F(E) is half the sum of squares that is left of a matrix E after its best approximation of rank R.
The derivatives come from perturbing the eigenvalues of E'E. Directions are stacked along a leading axis.
"""

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import NumericalError


class Spectrum:
    """F at one matrix E, which should be at least as tall as it is wide. `value` is F(E).

    Matrices are rotated by the eigenvectors of E'E and then cut in two. A name that ends in 1 is the part along the R
    leading eigenvectors, and one that ends in 2 is the part along the rest.
    """

    def __init__(self, matrix: Array, rank: int) -> None:
        values, vectors = np.linalg.eigh(matrix.T @ matrix)
        values, self.vectors, self.rank = values[::-1], np.ascontiguousarray(vectors[:, ::-1]), rank
        self._e1, self._e2 = self._split(matrix)
        self._gaps = values[:rank] - values[rank:, None]
        self.value = float(np.vdot(self._e2, self._e2)) / 2

    @property
    def residual(self) -> Array:
        """E less its rank-R fit, which is F's gradient."""
        return self._e2 @ self.vectors[:, self.rank :].T

    @property
    def components(self) -> tuple[Array, Array]:
        """The approximation of rank R, as `left` times the transpose of an orthonormal `right`."""
        return self._e1, self.vectors[:, : self.rank]

    def _split(self, directions: Array) -> tuple[Array, Array]:
        rotated = directions @ self.vectors
        return rotated[..., : self.rank], rotated[..., self.rank :]

    def _turn(self, a1: Array, a2: Array) -> Array:
        """Return how fast the leading eigenvectors turn toward the others, as E moves in the direction a."""
        if not (self._gaps > 0).all():
            raise NumericalError("The last factor's eigenvalue is tied with the next one.")
        return (a2.mT @ self._e1 + self._e2.T @ a1) / self._gaps

    def hessian_times(self, directions: Array) -> Array:
        """Return the derivative of `residual` along each direction."""
        a1, a2 = self._split(directions)
        turn = self._turn(a1, a2)
        return np.concatenate([-self._e2 @ turn, a2 - self._e1 @ turn.mT], axis=-1) @ self.vectors.T

    def third(self, fixed: Array, directions: Array) -> Array:
        """Return F's third derivative in one fixed direction and each pair of the others."""
        e1, e2 = self._e1, self._e2
        (a1, a2), (c1, c2) = self._split(directions), self._split(fixed)
        turn, fixed_turn = self._turn(a1, a2), self._turn(c1, c2)
        against_turn = (
            a2.mT @ (c1 + e2 @ fixed_turn)
            + c2.T @ (a1 + e2 @ turn / 2)
            + e2.T @ (a2 @ fixed_turn + c2 @ turn / 2)
            - turn @ (c1.T @ e1 + e1.T @ c1) / 2
            - fixed_turn @ (a1.mT @ e1 + e1.T @ a1)
        )
        half = inner(a2 @ fixed_turn, a1) + inner(against_turn, turn)
        return -half - half.T

    def projected(self, directions: Array) -> Array:
        """Return the directions with the loadings projected out on one side and the factors on the other."""
        left, right = np.linalg.qr(self._e1)[0], self.vectors[:, : self.rank]
        directions = directions - left @ (left.T @ directions)
        return directions - (directions @ right) @ right.T


def inner(left: Array, right: Array) -> Array:
    """Return the inner product of each pair from two stacks of matrices."""
    return np.tensordot(left, right, axes=([1, 2], [1, 2]))
