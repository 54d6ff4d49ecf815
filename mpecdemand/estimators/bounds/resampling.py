"""The bootstrap over markets (footnote 16) or clusters. Replications keep the sample's cubes and its last iota."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.estimators.reporting.replication import replicate, solve_again
from mpecdemand.estimators.reporting.report import Report
from mpecdemand.inference.inference import FEW_CLUSTERS
from mpecdemand.solver.open_model import OpenModel


@dataclass(frozen=True)
class _Replication:
    model: OpenModel[Any]
    start: Array
    iota: float

    def __call__(self, number: int) -> Array | None:
        estimator = self.model.program
        clusters = estimator.problem.clusters
        count = int(clusters.max()) + 1
        drawn = np.random.default_rng([estimator.options.seed, number]).integers(count, size=count)
        estimator.load(estimator.stage_at(self.iota, np.bincount(drawn, minlength=count)[clusters].astype(float)))
        return solve_again(self.model, self.start)


def bootstrap(report: Report, iota: float, count: int) -> Array:
    problem = report.problem
    cov = replicate(
        report,
        _Replication(report.model.clone(), report.model.values(), iota),
        count,
        f"over {problem.spec.cluster or 'markets'}",
    )
    if (clusters := int(problem.clusters.max()) + 1) < FEW_CLUSTERS:
        report.notes.append(f"{clusters} markets or clusters are few to resample, so the errors may run low.")
    report.notes.append(
        "With zeros the estimator has a bias that the bootstrap misses, so these intervals cover less often than they "
        "say. md.confidence_set holds its level."
    )
    return cov
