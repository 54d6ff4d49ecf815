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
from mpecdemand.modeling.formulations.algebraic import linear_sum, objects
from mpecdemand.modeling.variables import set_values


def declare_conditions(parent: Any, name: str, panel: Panel, fit: FactorFit, xi: Array, residuals: list[Any]) -> Any:
    """Add a block that holds at `fit`, and return the variables for its coefficients."""
    parent.add_component(name, block := Block())
    block.conditions = conditions = ConstraintList()

    def variables(label: str, values: Array) -> np.ndarray:
        block.add_component(label, Var(range(values.size)))
        own = objects(block.component(label).values())
        set_values(own, values.ravel())
        return own.reshape(values.shape)

    y, numbers = objects(residuals)[panel.rows], xi[panel.rows]
    for axis in sorted(panel.demeaned_axes):
        means = variables(f"mean{axis + 2}", numbers.mean(axis=axis, keepdims=True))
        for mean, line in zip(means.ravel(), y if axis == -1 else y.T, strict=True):
            conditions.add(len(line) * mean == quicksum(line))
        y, numbers = y - means, numbers - numbers.mean(axis=axis, keepdims=True)
    left_values, right_values = fit.spectrum.components
    coefficients, error = variables("coefficient", fit.coefficients), variables("error", fit.spectrum.residual)
    left, right = variables("left", left_values), variables("right", right_values)
    # Factors are defined up to rotation. Holding R well-spread rows of one side removes that freedom.
    held = qr(right_values.T, pivoting=True)[2][: right.shape[1]] if right.size else []
    for variable in right[held].ravel():
        variable.fix()
    for (i, j), own in np.ndenumerate(error):
        conditions.add(
            own == y[i, j] - linear_sum(fit.regressors[:, i, j], coefficients) - quicksum(left[i] * right[j])
        )
    for regressor in fit.regressors:
        conditions.add(linear_sum(regressor.ravel(), error.ravel()) == 0)
    for product in (*(error @ right).ravel(), *(np.delete(error.T, held, axis=0) @ left).ravel()):
        conditions.add(product == 0)
    return coefficients
