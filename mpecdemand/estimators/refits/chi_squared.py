"""What a rise in the criterion is worth as a chi-squared statistic, under the fit's own choice of covariance.

Where the weights are not that covariance's inverse, the weighted moments are noisier in some directions than in
others. So the rise is measured against the noise along the directions in which the restrictions move them.
"""

from typing import Any

import numpy as np
from pyomo.core.expr.visitor import identify_variables
from scipy.special import chdtri, fdtri

from mpecdemand.common.arrays import Array
from mpecdemand.estimators.demand_program import DemandProgram
from mpecdemand.estimators.estimator import Estimate
from mpecdemand.output.results.hypotheses import ChiSquaredTest
from mpecdemand.solver.components.variables import values_of
from mpecdemand.solver.open_model import OpenModel


class ChiSquaredScale:
    """Make it while the model holds the solution."""

    def __init__(self, solution: Estimate) -> None:
        self._estimator, statistics = solution.model.program, solution.results.statistics
        self.rough_unit, self.caveat = self._estimator.chi_squared_unit()
        self._moments = None if np.isnan(self.rough_unit) else self._estimator.weighted_moments()
        self._report, self._clusters = solution.report, statistics.get("clusters")
        self._free = solution.report.restricted.directions

    def unit(self, restricted: Array | None = None) -> float:
        """For the move from the solution to where the model is now.

        With several restrictions, `restricted` spans the moves of the parameters that they leave.
        """
        if self._moments is None or self._moments.noise is None:
            return self.rough_unit * self._inflation()
        move = self._estimator.weighted_values() - self._moments.values
        directions = _span(move[:, None])
        if restricted is not None:
            held, free = _span(self._moments.jacobian @ restricted), self._moments.jacobian @ self._free
            tested = _span(free - held @ (held.T @ free), np.linalg.norm(free, axis=0))
            directions = tested if tested.shape[1] > 1 else directions
        if not np.linalg.norm(along := move @ directions) > 1e-4 * np.sqrt(self.rough_unit):
            return self.rough_unit * self._inflation()
        noise = directions.T @ self._moments.noise @ directions
        return float(along @ along / (along @ np.linalg.pinv(noise, hermitian=True) @ along)) * self._inflation()

    def _inflation(self) -> float:
        """How much more variance the jackknife finds than the sandwich does, along the parameters' move."""
        inference, units = self._report.inference, self._report.problem.units
        if self._clusters is None or inference is None:
            return 1.0
        move = (values_of(self._estimator.parameters) - self._report.values) / units
        plain, jackknifed = (
            move @ np.linalg.pinv(cov / np.outer(units, units), hermitian=True) @ move
            for cov in (inference.sandwich, inference.cov)
        )
        return float(plain / jackknifed) if jackknifed > 1e-6 else 1.0

    def critical(self, level: float) -> float:
        return float(chdtri(1, 1 - level) if self._clusters is None else fdtri(1, self._clusters - 1, level))

    def test(self, name: str, statistic: float, df: int, note: str) -> ChiSquaredTest:
        return ChiSquaredTest.of(name, statistic, df, note, self._clusters)


def tied_caveat(model: OpenModel[DemandProgram], expressions: list[Any]) -> str:
    """LS-MD's criterion does not hold the noise of the regression that gives the exogenous terms' coefficients."""
    tied = {id(variable) for row in model.program.ties for variable in identify_variables(row.body)}
    if not any(id(variable) in tied for expression in expressions for variable in identify_variables(expression)):
        return ""
    return (
        "This leaves out the factor regression's own noise in its coefficients. For those, use conf_int or wald_test."
    )


def _span(columns: Array, sizes: Array | None = None) -> Array:
    sizes = np.linalg.norm(columns, axis=0) if sizes is None else sizes
    vectors, lengths, _ = np.linalg.svd(columns / np.where(sizes > 1e-9 * sizes.max(initial=0), sizes, np.inf), False)
    return vectors[:, lengths > 1e-6]
