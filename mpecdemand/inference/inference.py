"""Standard errors and the J test, both under the one choice of covariance, `se`."""

from dataclasses import dataclass, replace

import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.data.problem.problem import Problem
from mpecdemand.inference.covariance import Sensitivity
from mpecdemand.inference.jackknife import jackknife
from mpecdemand.inference.moments import Moments
from mpecdemand.inference.weighting import ErrorOptions, Weighting

# Under these counts the coverage that scripts/coverage.py measures falls far short, and a little short.
FEW_CLUSTERS, CLUSTERS_PER_MOMENT = 50, 10
AMPLE_CLUSTERS = 200


@dataclass(frozen=True)
class Inference:
    """To first order, the estimates' errors are `response` times the moments."""

    cov: Array
    sandwich: Array  # Before any jackknife.
    response: Array
    basis: Array  # The first block's instruments.
    unidentified: Indices
    statistics: dict[str, float]
    caution: str | None  # Worth a warning.
    remarks: list[str]  # Worth only a note.

    @classmethod
    def of(
        cls,
        problem: Problem,
        options: ErrorOptions,
        moments: Moments,
        slopes: Array,
        directions: Array,
        weighting: Weighting,
        spread: Array | None = None,
    ) -> "Inference":
        """`slopes` are the moments' in the parameters. `spread` stands in for their covariance of the kind `se`."""
        root, n = np.eye(len(slopes)) if weighting.root is None else weighting.root, len(problem.table)
        sensitivity, values = Sensitivity.of(root @ slopes, directions), root @ moments.values
        spread = root @ (moments.covariance(options.kind, problem.clusters) if spread is None else spread) @ root.T
        cov, rank = sensitivity.covariance(spread), sensitivity.span.shape[1]
        statistic, df = float(values @ values), len(values) - rank
        if weighting.kind != options.se:
            statistic, df = sensitivity.overidentification(values, spread)
        statistics = {"j_statistic": statistic, "j_df": df} if df > 0 and np.isfinite(statistic) else {}
        count = int(problem.clusters.max()) + 1
        sandwich = cov
        if options.se == "jackknife":
            cov = jackknife(moments, problem.clusters, directions, weighting)
            own = np.ix_(*[~moments.on_rows] * 2)
            from_surveys = (sensitivity.response @ root)[:, ~moments.on_rows]
            cov += from_surveys @ moments.covariance("cluster", problem.clusters)[own] @ from_surveys.T
            statistics["clusters"] = count
        elif options.small_sample:
            spare = n - rank - problem.effects.count
            cov = cov * (n / spare if spare > 0 else np.nan)
        caution = _few_clusters(options, weighting, count, len(values), df)
        return cls(
            cov,
            sandwich,
            -sensitivity.response @ root,
            moments.rows[0].basis,
            sensitivity.unidentified,
            statistics,
            caution,
            [] if caution else _modest_clusters(options, count),
        )

    @property
    def influence(self) -> Array:
        """The estimates' errors from the first block are influence'residuals."""
        return self.basis @ self.response.T[: self.basis.shape[1]]

    def times(self, matrix: Array) -> "Inference":
        """For estimates that move by `matrix` times the move in these."""
        return replace(self, cov=matrix @ self.cov @ matrix.T, response=matrix @ self.response)


def _few_clusters(options: ErrorOptions, weighting: Weighting, count: int, n_moments: int, df: int) -> str | None:
    if options.se == "jackknife":
        return None
    if weighting.kind == "cluster" and count < max(FEW_CLUSTERS, CLUSTERS_PER_MOMENT * n_moments):
        what = f"to weight {n_moments} moments by, so the errors run low"
    elif options.se == "cluster" and count < max(FEW_CLUSTERS, 4 * df):
        what = "for clustered errors and tests to hold their level"
    else:
        return None
    return f"{count} clusters are too few {what}. Use se='jackknife', which allows for that."


def _modest_clusters(options: ErrorOptions, count: int) -> list[str]:
    if options.se != "cluster" or count >= AMPLE_CLUSTERS:
        return []
    return [f"With {count} clusters, 95% intervals and joint tests can cover as little as 90%. Try se='jackknife'."]
