"""What a rise in the criterion is worth as a chi-squared statistic, under the fit's own choice of covariance.

Where the weights are not that covariance's inverse, the weighted moments are noisier in some directions than in
others. So the rise is measured against the noise along the directions in which the restrictions move them.
"""

from typing import Any

import numpy as np
from pyomo.core.expr.visitor import identify_variables
from scipy.special import chdtri, fdtri

from mpecdemand.common.arrays import Array
from mpecdemand.common.linear_algebra import symmetric_power
from mpecdemand.estimators.demand_program import DemandProgram
from mpecdemand.estimators.estimator import Estimate
from mpecdemand.output.results.hypotheses import ChiSquaredTest
from mpecdemand.solver.components.variables import values_of
from mpecdemand.solver.open_model import OpenModel

# A move of the moments below this many standard deviations may be the solver's error, so its direction means nothing.
LEAST_MOVE = 1e-4
# Likewise for a move of the parameters, whose squared length in standard errors is below this.
LEAST_SQUARED_MOVE = 1e-6
# A column under this fraction of the longest is rounding error, and scaling it to length one would invent a direction.
NEGLIGIBLE_COLUMN = 1e-9
# Columns of length one span a direction if its singular value exceeds this, which is above the solver's tolerance.
LEAST_SINGULAR_VALUE = 1e-6


class ChiSquaredScale:
    """Converts a rise in the criterion, from one solution, into a chi-squared statistic.

    It reads the model when it is made, so make it while the model holds that solution. `rough_unit` is the rise that is
    worth one on average over all directions, and `caveat` says what that assumes.
    """

    def __init__(self, solution: Estimate) -> None:
        self._estimator, statistics = solution.model.program, solution.results.statistics
        self.rough_unit, self.caveat = self._estimator.chi_squared_unit()
        self._moments = None if np.isnan(self.rough_unit) else self._estimator.weighted_moments()
        self._report, self._clusters = solution.report, statistics.get("clusters")
        self._free = solution.report.restricted.directions

    def unit(self, restricted: Array | None = None) -> float:
        """Return the rise that is worth one, for the move from the solution to where the model is now.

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
        if not np.linalg.norm(along := move @ directions) > LEAST_MOVE * np.sqrt(self.rough_unit):
            return self.rough_unit * self._inflation()
        noise = directions.T @ self._moments.noise @ directions
        return float(along @ along / (along @ symmetric_power(noise, -1) @ along)) * self._inflation()

    def _inflation(self) -> float:
        """Return how much more variance the jackknife finds than the sandwich does, along the parameters' move."""
        inference, units = self._report.inference, self._report.problem.units
        if self._clusters is None or inference is None:
            return 1.0
        move = (values_of(self._estimator.parameters) - self._report.values) / units
        plain, jackknifed = (
            move @ symmetric_power(cov / np.outer(units, units), -1) @ move
            for cov in (inference.sandwich, inference.cov)
        )
        return float(plain / jackknifed) if jackknifed > LEAST_SQUARED_MOVE else 1.0

    def critical(self, level: float) -> float:
        """Return the critical value for one restriction: chi-squared, or F where there are clusters."""
        return float(chdtri(1, 1 - level) if self._clusters is None else fdtri(1, self._clusters - 1, level))

    def test(self, name: str, statistic: float, df: int, note: str) -> ChiSquaredTest:
        return ChiSquaredTest.of(name, statistic, df, note, self._clusters)


def tied_caveat(model: OpenModel[DemandProgram], expressions: list[Any]) -> str:
    """Return a caveat if any expression uses a coefficient of LS-MD's factor regression, and otherwise no text.

    LS-MD's criterion does not hold that regression's noise, so a rise in it overstates the evidence.
    """
    tied = {id(variable) for row in model.program.ties for variable in identify_variables(row.body)}
    if not any(id(variable) in tied for expression in expressions for variable in identify_variables(expression)):
        return ""
    return (
        "This leaves out the factor regression's own noise in its coefficients. For those, use conf_int or wald_test."
    )


def _span(columns: Array, sizes: Array | None = None) -> Array:
    """Return an orthonormal basis for the columns, each judged against its entry in `sizes` or its own length."""
    sizes = np.linalg.norm(columns, axis=0) if sizes is None else sizes
    vectors, lengths, _ = np.linalg.svd(
        columns / np.where(sizes > NEGLIGIBLE_COLUMN * sizes.max(initial=0), sizes, np.inf), False
    )
    return vectors[:, lengths > LEAST_SINGULAR_VALUE]
