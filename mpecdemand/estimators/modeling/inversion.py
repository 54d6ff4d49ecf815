"""Mean utilities and demand shocks at the values that a model's parameters hold now."""

from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.data.problem.coarse import coarse_markets
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.substitution import price_slopes_at
from mpecdemand.demand.surveys.design import Design
from mpecdemand.estimators.modeling.shocks.levels import Shocks
from mpecdemand.estimators.modeling.variables import values_of
from mpecdemand.kernel.implicit import MeanUtilities


class Inversion:
    """Everything that an estimator asks of its markets passes through here, so they may be anywhere."""

    def __init__(self, problem: Problem, parameters: list[Any], utilities: MeanUtilities) -> None:
        self.problem, self.parameters, self.theta = problem, parameters, parameters[problem.theta]
        self.utilities, self.shocks = utilities, self.shocks_under(utilities)

    def another(self, hasty: bool = False, consumers: int | None = None) -> MeanUtilities:
        """An inverse of the same shares with its own warm start, and perhaps with fewer `consumers` in each market."""
        markets = self.problem.markets if consumers is None else coarse_markets(self.problem, consumers)
        return MeanUtilities(markets, self.utilities.shares, hasty=hasty)

    def shocks_under(self, utilities: MeanUtilities) -> Shocks:
        return Shocks(self.problem, utilities)

    def integrate_as(self, problem: Problem) -> None:
        """Take up the same problem under another integration rule."""
        self.problem, self.utilities.markets = problem, problem.markets
        self.utilities.aim_at(self.utilities.shares)

    def survey_ranges(self, design: Design) -> Array:
        return design.ranges()

    def price_slopes(self, values: Array, delta: Array) -> Array:
        return price_slopes_at(self.problem, values, delta)

    def describe(self) -> dict[str, str]:
        """Any lines for the summary."""
        return {}

    def beta(self, places: list[int]) -> list[Any]:
        return [self.parameters[k] for k in places]

    def delta(self) -> Array:
        return self.utilities(values_of(self.theta))

    def xi(self, places: list[int]) -> Array:
        """delta less the linear terms at `places`."""
        return self.delta() - self.problem.x[:, places] @ values_of(self.beta(places))

    def xi_slopes(self) -> Array:
        """The derivative of delta - x beta in every parameter, as (rows, parameters)."""
        others = np.zeros((len(self.problem.x), len(self.parameters) - self.problem.theta.stop))
        return np.hstack([-self.problem.x, self.utilities.jacobian(values_of(self.theta)), others])
