"""Mean utilities and demand shocks at the values that a model's parameters hold now."""

from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.kernel.implicit import MeanUtilities
from mpecdemand.modeling.variables import values_of
from mpecdemand.problem.problem import Problem


class Inversion:
    def __init__(self, problem: Problem, parameters: list[Any], shares: Array, method: str) -> None:
        self.problem, self.parameters, self.theta = problem, parameters, parameters[problem.theta]
        self.utilities = MeanUtilities(problem.markets, shares, method)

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
