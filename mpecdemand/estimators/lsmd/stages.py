"""Steps 1 and 3 of LS-MD as a statistic of the residual: gamma, then the exogenous terms' coefficients."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from pyomo.core import Constraint
from scipy.linalg import solve_triangular

from mpecdemand.common.arrays import Array
from mpecdemand.common.linear_algebra import triangle
from mpecdemand.estimators.lsmd.conditions import Conditions
from mpecdemand.estimators.lsmd.panel import Panel
from mpecdemand.estimators.lsmd.regression import SAME_VALUE, FactorFit, FactorRegression
from mpecdemand.estimators.modeling.expressions import linear_sum
from mpecdemand.estimators.modeling.statistic import NonlinearStatistic

MOST_BRANCH_CHANGES = 5
STEP_NAMES = ("first_step", "third_step")


class Stages(NonlinearStatistic):
    """`columns` holds any dummies, then the `n_beta` exogenous terms, then the `n_gamma` excluded instruments."""

    def __init__(self, places: list[int], panel: Panel, columns: Array, n_beta: int, n_gamma: int, rank: int) -> None:
        self.places, self.panel, self.n_gamma = places, panel, n_gamma
        self.columns = panel.unfold(panel.fold(columns))
        n_all, n_exogenous = columns.shape[1], columns.shape[1] - n_gamma
        inverse = solve_triangular(triangle(self.columns), np.eye(n_all)) if n_all else np.eye(0)
        self.basis = panel.fold(self.columns @ inverse)
        self.regressions = FactorRegression(self.basis, rank), FactorRegression(self.basis[:n_exogenous], rank)
        # From each regression's coefficients on the orthonormal basis to its outputs.
        self._readings = inverse[n_exogenous:], inverse[n_exogenous - n_beta : n_exogenous, :n_exogenous]
        self._xi: Array | None = None

    def copy(self) -> "Stages":
        """One that follows its own branches."""
        other = copy.copy(self)
        other.regressions = copy.copy(self.regressions[0]), copy.copy(self.regressions[1])
        return other

    def forget(self) -> None:
        self._xi = None
        for regression in self.regressions:
            regression.anchor = None

    def fits(self, xi: Array) -> list[FactorFit]:
        if self._xi is None or not np.array_equal(xi, self._xi):
            y = self.panel.fold(xi[:, None])[0]
            self._fits, self._xi = [regression.fit(y) for regression in self.regressions], xi.copy()
            if self.regressions[0].anchor is None:
                self._hold()
        return self._fits

    def _hold(self) -> None:
        """Start later regressions from here. Trial points of a line search must not do this: they may jump branch."""
        for regression, fit in zip(self.regressions, self._fits, strict=True):
            regression.anchor = fit.coefficients

    def improve(self, xi: Array) -> bool:
        """Search afresh, and move to a lower minimum of either regression if there is one."""
        y, current = self.panel.fold(xi[:, None])[0], self.fits(xi)
        found = [regression.search(y) for regression in self.regressions]
        floor = 1e-20 * np.vdot(y, y)
        lower = [
            new.spectrum.value < old.spectrum.value * (1 - SAME_VALUE) - floor
            for new, old in zip(found, current, strict=True)
        ]
        self._fits = [new if better else old for new, old, better in zip(found, current, lower, strict=True)]
        self._hold()
        return any(lower)

    def value(self, xi: Array) -> Array:
        return np.concatenate(
            [reading @ fit.coefficients for reading, fit in zip(self._readings, self.fits(xi), strict=True)]
        )

    def matrix(self, xi: Array) -> Array:
        fits = self.fits(xi)
        self._hold()
        return np.vstack(
            [reading @ self.panel.unfold(fit.sensitivity).T for reading, fit in zip(self._readings, fits, strict=True)]
        )

    def push(self, xi: Array, directions: Array) -> Array:
        return self.matrix(xi) @ directions

    def pull(self, xi: Array, weights: Array) -> Array:
        return weights @ self.matrix(xi)

    def curvature(self, xi: Array, weights: Array, directions: Array) -> Array:
        folded, parts = self.panel.fold(directions), np.split(weights, [self.n_gamma])
        stages = zip(self.fits(xi), self._readings, parts, strict=True)
        return np.sum([fit.curvature(own @ reading, folded) for fit, reading, own in stages], axis=0)

    def declare(self, block: Any, xi: Array, residuals: list[Any], outputs: list[Any]) -> Callable[[Array], None]:
        expressions, conditions = [], {}
        for k, (name, fit, reading) in enumerate(zip(STEP_NAMES, self.fits(xi), self._readings, strict=True)):
            if len(reading):
                conditions[k] = Conditions(block, name, self.panel, fit, residuals)
                expressions += [linear_sum(row, conditions[k].coefficients) for row in reading]
        block.definition = Constraint(range(len(outputs)))
        for r, (output, expression) in enumerate(zip(outputs, expressions, strict=True)):
            block.definition[r] = output == expression
        return partial(self._meet, conditions)

    def _meet(self, conditions: dict[int, Conditions], xi: Array) -> None:
        for k, own in conditions.items():
            own.meet(self.fits(xi)[k], xi)
