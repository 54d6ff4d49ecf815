"""Least squares subject to a matrix of the parameters being positive semidefinite, by a log-determinant barrier.

The constraint is convex this way. Written with a Cholesky factor for IPOPT, it is degenerate exactly where it binds.

The method minimises |r(x)|^2 - w log det M(x) for a falling sequence of weights w, each time from the last minimum.
Where r is linear, the minimum for w is within n w of the constrained optimum, for an n by n matrix M.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.linear_algebra import inverse_cholesky

# The last weight, as a fraction of the objective, and so about the objective's relative error. The matrix's smallest
# eigenvalue falls in proportion, and must stay well above rounding error for its Cholesky factor to exist.
LAST_WEIGHT = 1e-10

# This is added to the objective in that test, so that the method also ends where the fit is exact.
SMALLEST_OBJECTIVE = 1e-6

# Each weight is the last divided by this. A larger factor means fewer weights, and more Newton steps for each.
WEIGHT_REDUCTION = 5

# The minimum for a weight is reached when Newton's step promises to gain less than this fraction of the weight. The
# barrier itself costs a multiple of the weight, so more accuracy would be wasted.
CENTRED = 1e-2

# Safeguards against running forever. The weights may fall by 5^60, or 1e42, and a step may shrink by 2^40, or 1e12.
# If the last weight's Newton steps run out, the result is reported as not converged.
MOST_WEIGHTS = 60
MOST_NEWTON_STEPS = 60
MOST_HALVINGS = 40


def least_squares_in_cone(
    residuals: Callable[[Array], Array],
    jacobian: Callable[[Array], Array],
    offset: Array,
    matrices: Array,
    start: Array,
) -> tuple[Array, bool]:
    """Minimise |residuals(x)|^2, keeping M(x) = offset + sum_p x_p matrices[p] positive definite.

    `offset` is (n, n) and `matrices` is (parameters, n, n), all symmetric, and M must be definite at `start`. Returns
    the minimum, and whether Newton's method converged for the last weight.
    """
    barrier = _BarrierProblem(residuals, jacobian, offset, matrices)
    x = start
    weight = barrier.sum_of_squares(start)
    converged = False
    for _ in range(MOST_WEIGHTS):
        if not weight > LAST_WEIGHT * (barrier.sum_of_squares(x) + SMALLEST_OBJECTIVE):
            break
        weight /= WEIGHT_REDUCTION
        x, converged = barrier.minimise(x, weight)
    return x, converged


@dataclass(frozen=True)
class _BarrierProblem:
    """The function |r(x)|^2 - w log det M(x), and Newton's method for it. See `least_squares_in_cone`."""

    residuals: Callable[[Array], Array]
    jacobian: Callable[[Array], Array]
    offset: Array
    matrices: Array

    def matrix(self, x: Array) -> Array:
        """Return M(x)."""
        return self.offset + np.tensordot(x, self.matrices, axes=1)

    def sum_of_squares(self, x: Array) -> float:
        """Return |r(x)|^2."""
        return float(np.sum(self.residuals(x) ** 2))

    def objective(self, x: Array, weight: float) -> float:
        """Return the function's value, which is infinite where M(x) is not positive definite."""
        eigenvalues = np.linalg.eigvalsh(self.matrix(x))
        if not eigenvalues[0] > 0:
            return np.inf
        return self.sum_of_squares(x) - weight * float(np.log(eigenvalues).sum())

    def minimise(self, x: Array, weight: float) -> tuple[Array, bool]:
        """Return the minimum for this weight, from x, and whether it was reached."""
        for _ in range(MOST_NEWTON_STEPS):
            step, promised_gain = self._newton_step(x, weight)
            if promised_gain < CENTRED * weight:
                return x, True
            x = self._backtrack(x, step, weight)
        return x, False

    def _newton_step(self, x: Array, weight: float) -> tuple[Array, float]:
        """Return the Gauss-Newton step, and the fall in the objective that its quadratic model predicts.

        Let A M A' = I, and let E = A dM A' for a step's change dM. To second order the barrier then changes by
        w |E - I|^2 / 2, plus a constant. So the whole step is one least-squares problem, which keeps its accuracy as M
        nears singularity, where Newton's equations would lose it.
        """
        root = inverse_cholesky(self.matrix(x))
        scale = np.sqrt(weight / 2)
        barrier_rows = (root @ self.matrices @ root.T).reshape(len(x), -1).T
        design = np.vstack([self.jacobian(x), scale * barrier_rows])
        target = np.append(-self.residuals(x), scale * np.eye(len(root)))
        step = np.linalg.lstsq(design, target)[0]
        return step, float(np.sum((design @ step) ** 2))

    def _backtrack(self, x: Array, step: Array, weight: float) -> Array:
        """Return the first of x + step, x + step / 2, ... that lowers the objective, or x if none does."""
        current = self.objective(x, weight)
        for halvings in range(MOST_HALVINGS):
            trial = x + step / 2**halvings
            if self.objective(trial, weight) < current:
                return trial
        return x
