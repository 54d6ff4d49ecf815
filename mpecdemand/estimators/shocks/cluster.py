"""`Shocks` for a problem whose markets are on a Dask cluster.

Each shard holds the ordinary `Shocks` of its own run of markets, so no formula is written twice.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError
from mpecdemand.common.parallel.shards import Each, Hosted
from mpecdemand.common.smooth import Smooth
from mpecdemand.data.formulas.expansion import Polynomial
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.substitution import price_slopes_at
from mpecdemand.demand.surveys.design import SurveyDesign
from mpecdemand.estimators.shocks.shards import OnShards, ShardInversions, SplitMarkets
from mpecdemand.estimators.shocks.shocks import Shocks
from mpecdemand.supply.margins import Margins


class ClusterShocks(Shocks):
    """Sums over markets are taken on the workers. Rows come back only for weights, errors and results."""

    def __init__(self, problem: Problem, method: str, client: Any) -> None:
        if any("scores" in survey for survey in problem.spec.surveys.values()):
            raise InputError("Optimal survey moments need every market in one process. Leave out split_markets.")
        self.split = SplitMarkets(problem, client)
        self._host = self.split.shards.host
        self._parts = self.split.parts(problem)
        self._shocks = self._host(_shocks_of, self._parts, method)
        self._original = self._host(getattr, self._shocks, "inversion")
        super().__init__(problem, problem.shares, method)

    def another_inversion(
        self, problem: Problem, shares: Array, hasty: bool = False, consumers: int | None = None
    ) -> ShardInversions:
        actual = self._original
        if problem is not self.problem or hasty or consumers is not None:
            actual = self._host(_inversion_of, self._shocks, self.split.parts(problem), hasty, consumers)
        return ShardInversions(self.split, shares, self._original, actual)

    @cached_property
    def delta(self) -> Smooth:
        theta = range(self.problem.theta.start, self.problem.theta.stop)
        return OnShards(self.inversion, self._original, len(self.problem.table), theta, theta, summed=False)

    @cached_property
    def margins(self) -> Smooth:
        inputs = Margins(self.problem, self.delta, self.price_effect).inputs
        hosted = self._host(getattr, self._shocks, "margins")
        return OnShards(self.inversion, hosted, len(self.problem.table), inputs, inputs, summed=False)

    def sums(self, basis: Array, shock: Smooth, names: Sequence[str] | None = None) -> Smooth:
        """A shock that links markets, by lags or by absorbed effects, is summed here from its rows."""
        supply = self.problem.supply
        within_markets = ["gross_xi"]
        if supply is not None:
            within_markets += ["gross_omega"] if supply.effects or self.problem.effects else ["gross_omega", "product"]
        name = next((name for name in within_markets if shock is getattr(self, name)), None)
        if name is None:
            return super().sums(basis, shock, names)
        hosted = self._host(_sums, self._shocks, self.split.keep(basis), name)
        return OnShards(self.inversion, hosted, basis.shape[1], shock.inputs, shock.nonlinear_inputs, True, names)

    def expectations(self, design: SurveyDesign, polynomials: list[Polynomial]) -> Smooth:
        hosted = self._host(Shocks.expectations, self._shocks, self._design_on_shards(design), polynomials)
        return OnShards(self.inversion, hosted, len(polynomials), self.delta.inputs, self.delta.inputs, summed=True)

    def survey_ranges(self, design: SurveyDesign) -> Array:
        ranges = np.array(self.split.run(SurveyDesign.ranges, self._design_on_shards(design)))
        return np.stack([ranges[..., 0].min(axis=0), ranges[..., 1].max(axis=0)], axis=-1)

    def price_slopes(self, problem: Problem, parameters: Array, delta: Array) -> Array:
        parts = self.split.parts(problem)
        return np.concatenate(self.split.run(price_slopes_at, parts, parameters, self.split.by_row(delta)))

    def describe(self) -> dict[str, str]:
        shards = self.split.shards
        rebuilt = f"; {shards.rebuilt} rebuilt after a worker was lost" if shards.rebuilt else ""
        return {"Cluster": f"markets in {shards.count} part(s), on {shards.n_threads} worker thread(s){rebuilt}"}

    def _design_on_shards(self, design: SurveyDesign) -> Hosted:
        """Return the survey as it samples each shard's markets."""
        split = self.split
        cut = Each(lambda k: design.cut(split.cuts[k], split.cuts[k + 1], split.rows_of(k)))
        return self._host(SurveyDesign.on, cut, self._parts)


# These run on the workers.


def _shocks_of(part: Any, method: str) -> Shocks:
    return Shocks(part, part.shares, method)


def _inversion_of(shocks: Shocks, part: Any, hasty: bool, consumers: int | None) -> Smooth:
    inversion = shocks.another_inversion(part, part.shares, hasty, consumers)
    inversion.markets.limit_cache(part.markets.cache_fraction)
    return inversion


def _sums(shocks: Shocks, basis: Array, name: str) -> Smooth:
    return shocks.sums(basis, getattr(shocks, name))
