"""Steps 1 and 3 of LS-MD as a smooth function of the demand shock: gamma, then the exogenous terms' coefficients."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core import Constraint
from scipy.linalg import solve_triangular

from mpecdemand.common.arrays import Array
from mpecdemand.common.linear_algebra import triangle
from mpecdemand.common.smooth import Evaluation, EvaluationPoint, HessianSweep, Smooth
from mpecdemand.estimators.lsmd.conditions import Conditions
from mpecdemand.estimators.lsmd.panel import Panel
from mpecdemand.estimators.lsmd.regression import SAME_VALUE, FactorFit, FactorRegression
from mpecdemand.estimators.shocks.residuals import Residual
from mpecdemand.solver.components.definitions import Definition
from mpecdemand.solver.components.evaluator import Evaluator
from mpecdemand.solver.components.expressions import linear_sum

STEP_NAMES = ("first_step", "third_step")
# A gain below this fraction of the shock's sum of squares is rounding error, as when the factors fit exactly.
ROUNDING = 1e-20


class FactorFits(Evaluation):
    """Both regressions at one demand shock.

    A factor regression has local minima, and each evaluation follows the branch of the last. `anchors` holds the
    coefficients that the next one starts from. They move only to a point that is differentiated, since the trial
    points of a line search may jump to another branch.
    """

    def __init__(
        self, smooth: "FactorCoefficients", xi: Evaluation, fits: list[FactorFit], anchors: list[Array] | None = None
    ) -> None:
        super().__init__(smooth, xi.x, [xi])
        self.fits = fits
        self.anchors = anchors or [fit.coefficients for fit in fits]
        self.value = np.concatenate([r @ fit.coefficients for r, fit in zip(smooth.readings, fits, strict=True)])


class FactorCoefficients(Smooth):
    """The coefficients when xi is regressed on `columns` and `rank` factors.

    `columns` holds any dummies, then the `n_beta` exogenous terms, then the `n_gamma` excluded instruments. The outputs
    are the instruments' coefficients in the regression on all of them (step 1), and then the exogenous terms'
    coefficients in the regression without the instruments (step 3).
    """

    uses_earlier_evaluation = True

    def __init__(self, xi: Residual, panel: Panel, columns: Array, n_beta: int, n_gamma: int, rank: int) -> None:
        super().__init__(n_gamma + n_beta, [xi])
        self.xi = xi
        self.panel = panel
        self.n_gamma = n_gamma
        self.columns = panel.unfold(panel.fold(columns))
        n_all, n_exogenous = columns.shape[1], columns.shape[1] - n_gamma
        inverse = solve_triangular(triangle(self.columns), np.eye(n_all)) if n_all else np.eye(0)
        self.basis = panel.fold(self.columns @ inverse)
        self.regressions = FactorRegression(self.basis, rank), FactorRegression(self.basis[:n_exogenous], rank)
        # These take each regression's coefficients on the orthonormal basis to its outputs.
        self.readings = inverse[n_exogenous:], inverse[n_exogenous - n_beta : n_exogenous, :n_exogenous]

    def evaluate(self, point: EvaluationPoint) -> FactorFits:
        xi, near = point.of(self.xi), point.near(self)
        if near is None:
            return FactorFits(self, xi, [regression.search(self._folded(xi)) for regression in self.regressions])
        if np.array_equal(xi.value, near.arguments[0].value):
            return FactorFits(self, xi, near.fits, near.anchors)
        starts = zip(self.regressions, near.anchors, strict=True)
        return FactorFits(self, xi, [regression.fit(self._folded(xi), a) for regression, a in starts], near.anchors)

    def jacobian(self, at: Any) -> Array:
        at.anchors = [fit.coefficients for fit in at.fits]
        return at.arguments[0].jacobian_of_sums(self._in_xi(at))

    def backward(self, at: Any, weights: Array, sweep: HessianSweep) -> None:
        xi, inputs = at.arguments[0], np.flatnonzero(at.arguments[0].jacobian.any(axis=0))
        directions, parts = self.panel.fold(xi.jacobian[:, inputs]), np.split(weights, [self.n_gamma])
        for fit, reading, part in zip(at.fits, self.readings, parts, strict=True):
            sweep.add_block(inputs.tolist(), fit.curvature(part @ reading, directions))
        sweep.add(xi, weights @ self._in_xi(at))

    def on_lowest_branch(self, at: FactorFits) -> FactorFits | None:
        """Search both regressions afresh. Returns the evaluation at their lowest minima, or None if `at` is there."""
        y = self._folded(at.arguments[0])
        floor = ROUNDING * np.vdot(y, y)
        fits = []
        for regression, current in zip(self.regressions, at.fits, strict=True):
            found = regression.search(y)
            fits.append(found if found.spectrum.value < current.spectrum.value * (1 - SAME_VALUE) - floor else current)
        unchanged = all(fit is current for fit, current in zip(fits, at.fits, strict=True))
        return None if unchanged else FactorFits(self, at.arguments[0], fits)

    def declare_conditions(
        self, block: Any, evaluator: Evaluator, variables: Sequence[Any], delta: list[Any]
    ) -> Definition:
        """Define the variables by the regressions' first-order conditions, for the algebraic formulation."""
        return _ConditionRows(block, evaluator, variables, self, delta)

    def _folded(self, xi: Evaluation) -> Array:
        return self.panel.fold(xi.value[:, None])[0]

    def _in_xi(self, at: FactorFits) -> Array:
        """Return the outputs' derivatives in xi, as (outputs, rows)."""
        pairs = zip(self.readings, at.fits, strict=True)
        return np.vstack([reading @ self.panel.unfold(fit.sensitivity).T for reading, fit in pairs])


class _ConditionRows(Definition):
    """Declares a block of conditions for each regression, and the rows `definition` that read the outputs off them."""

    def __init__(
        self, block: Any, evaluator: Evaluator, variables: Sequence[Any], smooth: FactorCoefficients, delta: list[Any]
    ) -> None:
        super().__init__(evaluator, variables, smooth)
        beta = [evaluator.variables[p] for p in smooth.xi.indices]
        residuals = [d - linear_sum(row, beta) for d, row in zip(delta, smooth.xi.x, strict=True)]
        self._conditions: dict[int, Conditions] = {}
        expressions = []
        for k, (fit, reading) in enumerate(zip(evaluator.at(smooth).fits, smooth.readings, strict=True)):
            if len(reading):
                self._conditions[k] = Conditions(block, STEP_NAMES[k], smooth.panel, fit, residuals)
                expressions += [linear_sum(row, self._conditions[k].coefficients) for row in reading]
        block.definition = Constraint(range(len(variables)), doc=block.doc)
        for r, (variable, expression) in enumerate(zip(variables, expressions, strict=True)):
            block.definition[r] = variable == expression

    def settle(self) -> None:
        super().settle()
        at = self.evaluator.at(self.smooth)
        for k, conditions in self._conditions.items():
            conditions.meet(at.fits[k], at.arguments[0].value)
