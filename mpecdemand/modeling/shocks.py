"""Residuals, one for each row of the products table, as twice-differentiable functions of all the parameters."""

from abc import ABC, abstractmethod

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.kernel.implicit import MeanUtilities
from mpecdemand.problem.problem import Problem


class Shock(ABC):
    """Any absorbed effects are taken out."""

    @abstractmethod
    def values(self, parameters: Array) -> Array: ...

    @abstractmethod
    def slopes(self, parameters: Array) -> Array:
        """As (rows, parameters)."""

    @abstractmethod
    def curvature(self, parameters: Array, weights: Array) -> Array:
        """The Hessian of weights'values."""


class DemandShock(Shock):
    def __init__(self, problem: Problem, utilities: MeanUtilities) -> None:
        self.problem, self.utilities = problem, utilities
        self._theta = slice(problem.n_beta, problem.n_beta + problem.tastes.n_theta)

    def values(self, parameters: Array) -> Array:
        problem, theta = self.problem, parameters[self._theta]
        self.utilities.require_near(theta)
        return problem.effects.absorb(self.utilities(theta)) - problem.absorbed_x @ parameters[: problem.n_beta]

    def slopes(self, parameters: Array) -> Array:
        problem, slopes = self.problem, np.zeros((len(self.problem.table), len(parameters)))
        slopes[:, : problem.n_beta] = -problem.absorbed_x
        slopes[:, self._theta] = problem.effects.absorb(self.utilities.jacobian(parameters[self._theta]))
        return slopes

    def curvature(self, parameters: Array, weights: Array) -> Array:
        hessian, weights = np.zeros((len(parameters),) * 2), self.problem.effects.absorb(weights)
        if self.problem.tastes.n_theta:
            hessian[self._theta, self._theta] = self.utilities.hessian(parameters[self._theta], weights)
        return hessian
