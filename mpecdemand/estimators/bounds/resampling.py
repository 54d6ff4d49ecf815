"""The bootstrap over markets (footnote 16 of the paper). Replications keep the sample's cubes and its last iota."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.modeling.estimator import Estimator
from mpecdemand.modeling.variables import values_of
from mpecdemand.solving.replication import replicate, solve_again
from mpecdemand.solving.reporting import Report


@dataclass(frozen=True)
class _Replication:
    estimator: Any
    start: Array

    def __call__(self, number: int) -> Array | None:
        estimator, markets = self.estimator, self.estimator.problem.table.markets
        count = len(markets.levels)
        drawn = np.random.default_rng([estimator.options.seed, number]).integers(count, size=count)
        estimator.restate(
            estimator.iota, np.bincount(drawn, minlength=count)[markets.codes].astype(float), reweigh=True
        )
        return solve_again(estimator, self.start)


def bootstrap(estimator: Estimator, report: Report, count: int) -> Array:
    replication = _Replication(estimator.model.clone().estimator, values_of(estimator.decision_variables()))
    return replicate(report, replication, count, "over markets")
