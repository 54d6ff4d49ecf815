"""A factor regression as its first-order conditions, for the algebraic formulation.

They hold at every local minimum, so the estimator checks the branch after each solve.
"""

from typing import Any

import numpy as np
from pyomo.core import Block, ConstraintList, Var, quicksum
from scipy.linalg import qr

from mpecdemand.common.arrays import Array
from mpecdemand.estimators.lsmd.panel import Panel
from mpecdemand.estimators.lsmd.regression import FactorFit
from mpecdemand.solver.components.expressions import linear_sum, objects
from mpecdemand.solver.components.variables import set_values

CONDITIONS_DOC = "Least squares: `e = y - Q c - L F'` is orthogonal to `Q`, `L` and `F`."
VARIABLE_DOCS = {
    "mean0": "The additive effects of the panel's shorter side, which `y` is net of.",
    "mean1": "The additive effects of the panel's longer side, which `y` is net of.",
    "coefficient": "The coefficients, `c`, on an orthonormal basis `Q` of the regressors.",
    "error": "The regression's residuals, `e`.",
    "left": "The factor terms of the panel's longer side, `L`.",
    "right": "The factor terms of its shorter side, `F`, less the rows held to fix the rotation.",
}


class Conditions:
    """Adds a block to `parent`, whose variables `coefficients` are those of the factor regression of `residuals`.

    `residuals` has a Pyomo expression for each row of the products. `fit` is the same regression in numbers, which
    supplies the regressors and the rows that fix the factors' rotation.
    """

    def __init__(self, parent: Any, name: str, panel: Panel, fit: FactorFit, residuals: list[Any]) -> None:
        parent.add_component(name, block := Block(doc="One factor regression, as its first-order conditions."))
        block.conditions = conditions = ConstraintList(doc=CONDITIONS_DOC)

        def variables(label: str, shape: tuple[int, ...]) -> np.ndarray:
            block.add_component(label, Var(range(int(np.prod(shape))), doc=VARIABLE_DOCS[label]))
            return objects(block.component(label).values()).reshape(shape)

        y, self._rows, self._means = objects(residuals)[panel.rows], panel.rows, {}
        for axis in sorted(panel.demeaned_axes):
            means = self._means[axis] = variables(f"mean{axis + 2}", panel.rows.sum(axis, keepdims=True).shape)
            for mean, line in zip(means.ravel(), y if axis == -1 else y.T, strict=True):
                conditions.add(len(line) * mean == quicksum(line))
            y = y - means
        left_values, right_values = fit.spectrum.components
        # Factors are defined up to rotation. Holding R well-spread rows of one side removes that freedom.
        width, rank = right_values.shape
        self._held = qr(right_values.T, pivoting=True)[2][:rank] if rank else np.zeros(0, dtype=int)
        self._anchor, self._loose = right_values[self._held], np.setdiff1d(np.arange(width), self._held)
        self.coefficients, self._error = variables("coefficient", fit.coefficients.shape), variables("error", y.shape)
        self._left, self._right = variables("left", left_values.shape), variables("right", (width - rank, rank))
        left, right, error = self._left, right_values.astype(object), self._error
        right[self._loose] = self._right
        for (i, j), own in np.ndenumerate(error):
            fitted = linear_sum(fit.regressors[:, i, j], self.coefficients) + quicksum(left[i] * right[j])
            conditions.add(own == y[i, j] - fitted)
        for regressor in fit.regressors:
            conditions.add(linear_sum(regressor.ravel(), error.ravel()) == 0)
        for product in (*(error @ right).ravel(), *(error.T[self._loose] @ left).ravel()) if rank else ():
            conditions.add(product == 0)

    def meet(self, fit: FactorFit, xi: Array) -> None:
        """Give the variables their values at this fit, turning its factors to agree with the held rows."""
        numbers = xi[self._rows]
        for axis, means in self._means.items():
            set_values(means.ravel(), numbers.mean(axis=axis))
            numbers = numbers - numbers.mean(axis=axis, keepdims=True)
        left, right = fit.spectrum.components
        turn = np.linalg.pinv(right[self._held]) @ self._anchor
        pairs = (
            (self.coefficients, fit.coefficients),
            (self._error, fit.spectrum.residual),
            (self._left, left @ np.linalg.pinv(turn).T),
            (self._right, (right @ turn)[self._loose]),
        )
        for variables, values in pairs:
            set_values(variables.ravel(), values.ravel())
