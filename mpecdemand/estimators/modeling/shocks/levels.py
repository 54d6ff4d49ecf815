"""The demand shock xi, the cost shock omega, and their product."""

from functools import cached_property

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.data.formulas.expansion import Polynomial
from mpecdemand.data.problem.effects import Effects
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.surveys.design import Design
from mpecdemand.demand.surveys.totals import Totals
from mpecdemand.demand.system import Effect
from mpecdemand.estimators.modeling.shocks.shock import Shock, Sums, Symbols
from mpecdemand.estimators.modeling.supply.old_margins import Margins, OutsideDomain
from mpecdemand.kernel.implicit import MeanUtilities


class Shocks:
    """The shocks under one inverse of the shares.

    The `gross` ones leave the effects in, which is quicker, and all the same to instruments that have been absorbed.
    """

    def __init__(self, problem: Problem, utilities: MeanUtilities) -> None:
        self.problem, self.utilities = problem, utilities
        self.xi, self.gross_xi = (DemandShock(problem, utilities, absorbed) for absorbed in (True, False))

    @cached_property
    def margins(self) -> Margins:
        problem = self.problem
        return Margins(problem, self.utilities, Effect.of(problem, problem.table, problem.spec.price))

    @cached_property
    def omega(self) -> "CostShock":
        return CostShock(self.problem, self.margins, absorbed=True)

    @cached_property
    def gross_omega(self) -> "CostShock":
        return CostShock(self.problem, self.margins, absorbed=False)

    @cached_property
    def product(self) -> "ShockProduct":
        return ShockProduct(self.xi, self.omega)

    def summed(self, shock: Shock, basis: Array) -> Shock:
        return Sums(shock, basis)

    def totals(self, design: Design, polynomials: list[Polynomial]) -> Totals:
        return Totals(design, polynomials, self.utilities)


class DemandShock(Shock):
    def __init__(self, problem: Problem, utilities: MeanUtilities, absorbed: bool) -> None:
        self.problem, self.utilities, self._absorbed = problem, utilities, absorbed

    @property
    def _terms(self) -> tuple[Effects, Array]:
        return (self.problem.effects, self.problem.absorbed_x) if self._absorbed else (Effects({}), self.problem.x)

    def values(self, parameters: Array) -> Array:
        (effects, x), theta = self._terms, parameters[self.problem.theta]
        self.utilities.require_near(theta)
        return effects.absorb(self.utilities(theta)) - x @ parameters[: x.shape[1]]

    def slopes(self, parameters: Array) -> Array:
        (effects, x), theta = self._terms, self.problem.theta
        slopes = np.zeros((len(x), len(parameters)), order="F")
        slopes[:, : x.shape[1]], slopes[:, theta] = -x, effects.absorb(self.utilities.jacobian(parameters[theta]))
        return slopes

    def curvature(self, parameters: Array, weights: Array) -> Array:
        hessian, theta = np.zeros((len(parameters),) * 2), self.problem.theta
        if self.problem.tastes.n_theta:
            hessian[theta, theta] = self.utilities.hessian(parameters[theta], self._terms[0].absorb(weights))
        return hessian

    def expressions(self, symbols: Symbols) -> np.ndarray:
        return symbols.xi


class MarginRows(Shock):
    """The margins themselves."""

    def __init__(self, margins: Margins) -> None:
        self.margins = margins

    def values(self, parameters: Array) -> Array:
        self.margins.utilities.require_near(parameters[self.margins.problem.theta])
        return self.margins.values(parameters)

    def slopes(self, parameters: Array) -> Array:
        slopes = np.zeros((len(self.margins.problem.table), len(parameters)), order="F")
        slopes[:, self.margins.places] = self.margins.slopes(parameters)
        return slopes

    def curvature(self, parameters: Array, weights: Array) -> Array:
        hessian = np.zeros((len(parameters),) * 2)
        hessian[np.ix_(*[self.margins.places] * 2)] = self.margins.curvature(parameters, weights)
        return hessian


class CostShock(MarginRows):
    """With log costs, its domain is where every cost is positive."""

    def __init__(self, problem: Problem, margins: Margins, absorbed: bool) -> None:
        super().__init__(margins)
        assert problem.supply is not None
        self.supply, self._gamma, self._absorbed = problem.supply, problem.places("gamma"), absorbed
        self._prices = problem.table.numbers(problem.spec.price)

    @property
    def _terms(self) -> tuple[Effects, Array]:
        return (self.supply.effects, self.supply.absorbed_x) if self._absorbed else (Effects({}), self.supply.x)

    def costs(self, parameters: Array) -> Array:
        costs = self._prices - super().values(parameters)
        if self.supply.is_log and (costs <= 0).any():
            raise OutsideDomain("marginal cost is not positive", costs <= 0)
        return costs

    def _index_slope(self, parameters: Array) -> Array:
        return 1 / self.costs(parameters) if self.supply.is_log else np.ones(len(self._prices))

    def values(self, parameters: Array) -> Array:
        effects, x = self._terms
        return effects.absorb(self.supply.index(self.costs(parameters))) - x @ parameters[self._gamma]

    def slopes(self, parameters: Array) -> Array:
        (effects, x), slopes = self._terms, np.zeros((len(self._prices), len(parameters)), order="F")
        moves = self.margins.slopes(parameters) * -self._index_slope(parameters)[:, None]
        slopes[:, self.margins.places], slopes[:, self._gamma] = effects.absorb(moves), -x
        return slopes

    def curvature(self, parameters: Array, weights: Array) -> Array:
        slope = self._index_slope(parameters)
        pull = -self._terms[0].absorb(weights) * slope
        hessian = super().curvature(parameters, pull)
        if self.supply.is_log:
            moves = self.margins.slopes(parameters)
            hessian[np.ix_(*[self.margins.places] * 2)] += moves.T @ (moves * (pull * slope)[:, None])
        return hessian

    def expressions(self, symbols: Symbols) -> np.ndarray:
        return symbols.omega


class ShockProduct(Shock):
    """xi * omega, whose moments are covariance restrictions."""

    def __init__(self, xi: Shock, omega: Shock) -> None:
        self.xi, self.omega = xi, omega

    def values(self, parameters: Array) -> Array:
        return self.xi.values(parameters) * self.omega.values(parameters)

    def slopes(self, parameters: Array) -> Array:
        xi, omega = self.xi.values(parameters)[:, None], self.omega.values(parameters)[:, None]
        return self.xi.slopes(parameters) * omega + self.omega.slopes(parameters) * xi

    def curvature(self, parameters: Array, weights: Array) -> Array:
        xi, omega = self.xi, self.omega
        half = xi.slopes(parameters).T @ (omega.slopes(parameters) * weights[:, None])
        own = xi.curvature(parameters, weights * omega.values(parameters))
        return half + half.T + own + omega.curvature(parameters, weights * xi.values(parameters))

    def expressions(self, symbols: Symbols) -> np.ndarray:
        return symbols.xi * symbols.omega
