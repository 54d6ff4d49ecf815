"""A criterion as a plain function of the parameters, without Pyomo, for the many quick descents of a search."""

from abc import ABC, abstractmethod

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.linear_algebra import regress
from mpecdemand.data.problem.problem import Problem
from mpecdemand.estimators.modeling.formulations.reduced import ReducedBox
from mpecdemand.estimators.modeling.statistic import NonlinearStatistic, Statistic
from mpecdemand.kernel.implicit import MeanUtilities


class LeastSquares(ABC):
    """The criterion is the sum of squared residuals. They depend on the parameters at `places` alone.

    They are linear, with constant slopes, in those at `linear`.
    """

    places: list[int]
    linear: list[int]

    @abstractmethod
    def residuals(self, values: Array) -> Array:
        """At a value for every parameter. What follows is at the same point."""

    @abstractmethod
    def slopes(self) -> Array:
        """With a column for each of `places`."""

    @abstractmethod
    def curvature(self, weights: Array) -> Array:
        """The Hessian of weights'residuals in `places`."""

    def fit(self, values: Array, places: list[int]) -> Array:
        """A move of some parameters toward their best values, given the others."""
        residuals = self.residuals(values)
        return -regress(self.slopes()[:, [self.places.index(p) for p in places]], residuals)

    @abstractmethod
    def forget(self) -> None:
        """Drop any warm start."""


class WeightedStatistic(LeastSquares):
    """residuals = weights @ a statistic of xi."""

    def __init__(self, problem: Problem, utilities: MeanUtilities, statistic: Statistic, weights: Array) -> None:
        self._box, self._weights = ReducedBox(utilities, problem.x[:, statistic.places], statistic, 0), weights
        self.places = [*statistic.places, *range(problem.n_beta, problem.theta.stop)]
        self.linear = [] if isinstance(statistic, NonlinearStatistic) else statistic.places

    def residuals(self, values: Array) -> Array:
        self._box.set_input_values(values[self.places])
        return self._weights @ self._box.evaluate_outputs()

    def slopes(self) -> Array:
        return self._weights @ self._box.jacobian()

    def curvature(self, weights: Array) -> Array:
        self._box.set_output_constraint_multipliers(np.asarray(weights @ self._weights))
        return self._box.hessian()

    def forget(self) -> None:
        self._box.utilities.forget()
        self._box.statistic.forget()
