"""What an estimator asks of its markets, when they are on a cluster."""

from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.substitution import price_slopes_at
from mpecdemand.demand.surveys.design import Design
from mpecdemand.estimators.modeling.inversion import Inversion
from mpecdemand.estimators.modeling.shocks.levels import Shocks
from mpecdemand.estimators.modeling.split.markets import SplitMarkets
from mpecdemand.estimators.modeling.split.shocks import SplitShocks, design_on
from mpecdemand.estimators.modeling.split.utilities import SplitUtilities
from mpecdemand.kernel.implicit import MeanUtilities


class SplitInversion(Inversion):
    utilities: SplitUtilities

    def __init__(self, problem: Problem, parameters: list[Any], method: str, client: Any) -> None:
        if any("scores" in survey for survey in problem.spec.surveys.values()):
            raise InputError("Optimal survey moments need every market in one process. Leave out split_markets.")
        self.split = SplitMarkets(problem, client)
        super().__init__(problem, parameters, SplitUtilities(self.split, method))

    def another(self, hasty: bool = False, consumers: int | None = None) -> MeanUtilities:
        return SplitUtilities(self.split, "newton", hasty, consumers)

    def shocks_under(self, utilities: MeanUtilities) -> Shocks:
        return SplitShocks(self.problem, utilities)

    def integrate_as(self, problem: Problem) -> None:
        self.problem = self.split.problem = problem
        self.utilities.rebuild()

    def survey_ranges(self, design: Design) -> Array:
        ranges = np.array(self.split.call(design_on(self.split, design), "ranges"))
        return np.stack([ranges[..., 0].min(axis=0), ranges[..., 1].max(axis=0)], axis=-1)

    def price_slopes(self, values: Array, delta: Array) -> Array:
        return np.concatenate(self.split.run(price_slopes_at, self.split.part, values, self.split.by_row(delta)))

    def describe(self) -> dict[str, str]:
        shards = self.split.shards
        rebuilt = f"; {shards.rebuilt} rebuilt after a worker was lost" if shards.rebuilt else ""
        return {"Cluster": f"markets in {shards.count} part(s), on {shards.n_workers} worker thread(s){rebuilt}"}
