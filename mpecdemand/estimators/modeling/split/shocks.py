"""Shocks and survey totals whose sums are taken on the workers."""

from functools import cached_property
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.parallel.shards import Each, Hosted
from mpecdemand.data.formulas.expansion import Polynomial
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.surveys.design import Design
from mpecdemand.demand.surveys.totals import Totals
from mpecdemand.demand.system import Effect
from mpecdemand.estimators.modeling.shocks.levels import Shocks
from mpecdemand.estimators.modeling.shocks.shock import Shock
from mpecdemand.estimators.modeling.split.markets import SplitMarkets
from mpecdemand.estimators.modeling.split.utilities import SplitUtilities
from mpecdemand.estimators.modeling.supply.old_margins import Margins


class SplitShocks(Shocks):
    utilities: SplitUtilities

    @cached_property
    def margins(self) -> Margins:
        problem = self.problem
        return SplitMargins(problem, self.utilities, Effect.of(problem, problem.table, problem.spec.price))

    def summed(self, shock: Shock, basis: Array) -> Shock:
        """A shock that links markets, by lags or by absorbed effects, is summed here from its rows."""
        supply = self.problem.supply
        names = ["gross_xi", *(["gross_omega"] if supply else [])]
        names += ["product"] if supply and not supply.effects and not self.problem.effects else []
        for name in (name for name in names if shock is getattr(self, name)):
            return SplitSums(self.utilities, name, basis)
        return super().summed(shock, basis)

    def totals(self, design: Design, polynomials: list[Polynomial]) -> Totals:
        return SplitTotals(design, polynomials, self.utilities)


class SplitSums(Shock):
    """basis'shock. The basis is sent once, and from then on only parameters and sums travel."""

    def __init__(self, utilities: SplitUtilities, name: str, basis: Array) -> None:
        self._utilities, self._arguments, split = utilities, (name, basis), utilities.split
        self._hosted = split.shards.host(_sums, utilities.hosted_shocks, name, split.keep(basis))

    def __reduce__(self) -> tuple[Any, ...]:
        return SplitSums, (self._utilities, *self._arguments)

    def _total(self, method: str, *arguments: Array) -> Array:
        return self._utilities.counting(lambda: self._utilities.split.total(self._hosted, method, *arguments))

    def values(self, parameters: Array) -> Array:
        return self._total("values", parameters)

    def slopes(self, parameters: Array) -> Array:
        return self._total("slopes", parameters)

    def curvature(self, parameters: Array, weights: Array) -> Array:
        return self._total("curvature", parameters, weights)


class SplitMargins(Margins):
    def __init__(self, problem: Problem, utilities: SplitUtilities, effect: Effect) -> None:
        super().__init__(problem, utilities, effect)
        self._split, self._hosted = (
            utilities.split,
            utilities.split.shards.host(getattr, utilities.hosted_shocks, "margins"),
        )

    def values(self, parameters: Array) -> Array:
        return self._split.rows(self._hosted, "values", parameters)

    def slopes(self, parameters: Array) -> Array:
        return self._split.rows(self._hosted, "slopes", parameters)

    def curvature(self, parameters: Array, weights: Array) -> Array:
        return self._split.total(self._hosted, "curvature", parameters, self._split.by_row(weights))


class SplitTotals(Totals):
    def __init__(self, design: Design, polynomials: list[Polynomial], utilities: SplitUtilities) -> None:
        super().__init__(design, polynomials, utilities)
        self._split = split = utilities.split
        self._hosted = split.shards.host(Totals, design_on(split, design), polynomials, utilities.hosted)

    def at(self, theta: Array, order: int = 1) -> tuple[Array, Array]:
        values, slopes = zip(*filter(None, self._split.run(_if_sampled, self._hosted, "at", theta, order)), strict=True)
        return np.sum(values, axis=0), np.sum([own[:, : len(theta) * order] for own in slopes], axis=0)

    def curvature(self, theta: Array, weights: Array) -> Array:
        hessians = self._split.run(_if_sampled, self._hosted, "curvature", theta, weights)
        return np.sum([own for own in hessians if own is not None], axis=0)


def design_on(split: SplitMarkets, design: Design) -> Hosted:
    """The survey as it samples each run's markets."""
    cut = Each(lambda k: design.cut(split.cuts[k], split.cuts[k + 1], split.rows_of(k)))
    return split.shards.host(Design.on, cut, split.part)


def _sums(shocks: Shocks, name: str, basis: Array) -> Shock:
    return shocks.summed(getattr(shocks, name), basis)


def _if_sampled(totals: Totals, method: str, *arguments: Any) -> Any:
    return getattr(totals, method)(*arguments) if len(totals.design.markets) else None
