"""`Shocks`: the functions of the parameters that every estimator's moments are built from."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

from mpecdemand.common.arrays import Array
from mpecdemand.common.smooth import Smooth
from mpecdemand.common.smooth_algebra import Inputs, Product, WeightedSums
from mpecdemand.data.formulas.expansion import Polynomial
from mpecdemand.data.problem.coarse import coarse_markets
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.effects import Effect
from mpecdemand.demand.substitution import price_slopes_at
from mpecdemand.demand.surveys.design import SurveyDesign
from mpecdemand.demand.surveys.expectations import Expectations
from mpecdemand.estimators.shocks.residuals import CostIndex, Residual
from mpecdemand.kernel.mean_utilities import MeanUtilities
from mpecdemand.supply.margins import Margins


class Shocks:
    """The mean utilities, the shocks and the margins of one problem, each a `Smooth` of all its parameters.

    An estimator reaches its markets only through this object, so a subclass can keep them on a cluster. Every function
    here rests on `inversion`. To evaluate one under other shares or consumers, substitute `another_inversion` for that.

    A gross shock leaves the fixed effects in. That is quicker, and gives the same moments with absorbed instruments.
    """

    def __init__(self, problem: Problem, shares: Array, method: str = "newton") -> None:
        self.problem = problem
        self.method = method
        self.parameters = Inputs(range(len(problem.parameters)))
        self.inversion = self.another_inversion(problem, shares)

    def __deepcopy__(self, memo: object) -> Self:
        """Share the functions between a model and its clones, since they never change."""
        return self

    def another_inversion(
        self, problem: Problem, shares: Array, hasty: bool = False, consumers: int | None = None
    ) -> Any:
        """Return an inversion of these shares under a problem's integration rule.

        A `hasty` one is for a search. `consumers` asks for only so many in each market, in place of them all.
        """
        markets = problem.markets if consumers is None else coarse_markets(problem, consumers)
        return MeanUtilities(markets, shares, "newton" if hasty else self.method, hasty, first=problem.n_beta)

    @cached_property
    def delta(self) -> Smooth:
        """The mean utilities."""
        return self.inversion

    @cached_property
    def xi(self) -> Smooth:
        """The demand shock, delta - X beta, with any fixed effects absorbed."""
        return Residual(self.delta, self.problem.absorbed_x, range(self.problem.n_beta), self.problem.effects)

    @cached_property
    def gross_xi(self) -> Residual:
        """The demand shock with any fixed effects left in."""
        return Residual(self.delta, self.problem.x, range(self.problem.n_beta))

    @cached_property
    def price_effect(self) -> Effect:
        """How the price enters utility."""
        return Effect.of(self.problem, self.problem.table, self.problem.spec.price)

    @cached_property
    def margins(self) -> Smooth:
        """Price less marginal cost, by the firms' first-order conditions."""
        return Margins(self.problem, self.delta, self.price_effect)

    @cached_property
    def omega(self) -> Smooth:
        """The cost shock, marginal cost or its logarithm less X gamma, with any fixed effects absorbed."""
        supply = self.problem.supply
        assert supply is not None
        return Residual(self._cost_index, supply.absorbed_x, self.problem.indices_of("gamma"), supply.effects)

    @cached_property
    def gross_omega(self) -> Smooth:
        """The cost shock with any fixed effects left in."""
        assert self.problem.supply is not None
        return Residual(self._cost_index, self.problem.supply.x, self.problem.indices_of("gamma"))

    @cached_property
    def product(self) -> Smooth:
        """xi * omega, whose moments are covariance restrictions."""
        return Product(self.xi, self.omega)

    @cached_property
    def _cost_index(self) -> Smooth:
        assert self.problem.supply is not None
        return CostIndex(self.margins, self.problem.table.numbers(self.problem.spec.price), self.problem.supply.is_log)

    def sums(self, basis: Array, shock: Smooth, names: Sequence[str] | None = None) -> Smooth:
        """Return basis'shock, with one output for each column of the basis."""
        return WeightedSums(basis.T, shock, names=names)

    def expectations(self, design: SurveyDesign, polynomials: list[Polynomial]) -> Smooth:
        """Return the expectations of polynomials in a survey's factors."""
        return Expectations(design, polynomials, self.delta)

    def survey_ranges(self, design: SurveyDesign) -> Array:
        """Return the least and the greatest value of each part of a survey's statistics, over all markets."""
        return design.ranges()

    def price_slopes(self, problem: Problem, parameters: Array, delta: Array) -> Array:
        """Return the slope of each product's demand in its own price, for the health check."""
        return price_slopes_at(problem, parameters, delta)

    def describe(self) -> dict[str, str]:
        """Return any lines that the summary should have about where the markets were."""
        return {}
