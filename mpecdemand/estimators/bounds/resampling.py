"""The bootstrap over markets (footnote 16 of the paper). Replications keep the sample's cubes and its last iota."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.modeling.open_model import OpenModel
from mpecdemand.solving.replication import replicate, solve_again
from mpecdemand.solving.reporting import Report


@dataclass(frozen=True)
class _Replication:
    model: OpenModel[Any]
    start: Array
    iota: float

    def __call__(self, number: int) -> Array | None:
        estimator = self.model.estimator
        markets = estimator.problem.table.markets
        count = len(markets.levels)
        drawn = np.random.default_rng([estimator.options.seed, number]).integers(count, size=count)
        estimator.restate(self.iota, np.bincount(drawn, minlength=count)[markets.codes].astype(float))
        return solve_again(self.model, self.start)


def bootstrap(report: Report, iota: float, count: int) -> Array:
    return replicate(report, _Replication(report.model.clone(), report.model.values(), iota), count, "over markets")
