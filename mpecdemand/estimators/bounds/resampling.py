"""The bootstrap over markets (footnote 16) or clusters. Replications keep the sample's cubes and its last iota."""

from dataclasses import dataclass

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.estimators.bounds.program import BoundsProgram
from mpecdemand.estimators.reporting.replication import replicate, solve_again
from mpecdemand.estimators.reporting.report import Report
from mpecdemand.inference.inference import FEW_CLUSTERS
from mpecdemand.solver.open_model import OpenModel


@dataclass(frozen=True)
class _ClusterReplication:
    """Estimates again on clusters drawn with replacement. `model` is a copy, and `start` holds the estimate.

    A resample changes only how often each row counts in its cubes, so the model and its share equations are kept.
    """

    model: OpenModel[BoundsProgram]
    start: Array
    iota: float

    def __call__(self, number: int) -> Array | None:
        """Return the parameters in the replication of this number, or None if its solve fails."""
        program = self.model.program
        clusters = program.problem.clusters
        n_clusters = int(clusters.max()) + 1
        drawn = np.random.default_rng([program.options.seed, number]).integers(n_clusters, size=n_clusters)
        frequencies = np.bincount(drawn, minlength=n_clusters)[clusters].astype(float)
        program.load(program.stage_at(self.iota, frequencies))
        return solve_again(self.model, self.start)


def bootstrap(report: Report, model: OpenModel[BoundsProgram]) -> Array:
    """Run the bootstrap of a solved model, record it in the report, and return the parameters' covariance."""
    program = model.program
    replication = _ClusterReplication(model.clone(), model.values(), program.stage.iota)
    resampled = f"over {report.problem.spec.cluster or 'markets'}"
    covariance = replicate(report, replication, program.options.bootstrap, resampled)
    n_clusters = int(report.problem.clusters.max()) + 1
    if n_clusters < FEW_CLUSTERS:
        report.notes.append(f"{n_clusters} markets or clusters are few to resample, so the errors may run low.")
    report.notes.append(
        "With zeros the estimator has a bias that the bootstrap misses, so these intervals cover less often than they "
        "say. md.confidence_set holds its level."
    )
    return covariance
