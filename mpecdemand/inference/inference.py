"""Standard errors and the J test, both under the one choice of covariance, `se`."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.data.problem.problem import Problem
from mpecdemand.inference.covariance import Sensitivity
from mpecdemand.inference.jackknife import jackknife
from mpecdemand.inference.kinds import CLUSTERED, CovarianceKind
from mpecdemand.inference.moments import Moments
from mpecdemand.inference.weighting import ErrorOptions, Weighting

# These four counts decide only what a fit says of its errors, and never the errors themselves. They are judgements, in
# round numbers. The figures quoted are from docs/coverage.md, which scripts/coverage.py measures.

# Under this many clusters the fit warns. With 20, a 95% interval covered 82.5%.
FEW_CLUSTERS = 50

# Under this many the summary has a note. With 150, a joint test held a level of 89.5%, and with 400 one of 94.2%.
AMPLE_CLUSTERS = 200

# Weights by cluster invert a covariance of all the moments, estimated with one observation for each cluster, so the
# need grows with the moments. With such weights from 25 clusters, a 95% interval covered 76%.
CLUSTERS_PER_MOMENT = 10

# The J test inverts such a covariance too, with a row for each degree of freedom. Its noise reaches only that test and
# not the estimates, so by judgement fewer clusters are asked for.
CLUSTERS_PER_TESTED_MOMENT = 4


@dataclass(frozen=True)
class Inference:
    """The sampling error of estimates that minimise weighted moments.

    Attributes
    ----------
    cov
        The estimates' covariance, (parameters, parameters), as the options ask for it.
    sandwich
        Their covariance by the sandwich formula, without any jackknife or small-sample factor.
    response
        (parameters, moments). To first order, the estimates' errors are this times the moments at the true values.
    basis
        The instruments of the first block of moments, (rows, instruments).
    unidentified
        The indices of the parameters that the moments do not determine.
    statistics
        "j_statistic" and "j_df" where there is a J test, and for the jackknife the number of "clusters".
    caution
        A reason to distrust the errors that deserves a warning, if there is one.
    remarks
        Lesser reasons, which deserve only a note in the summary.
    """

    cov: Array
    sandwich: Array
    response: Array
    basis: Array
    unidentified: Indices
    statistics: dict[str, float]
    caution: str | None
    remarks: list[str]

    @classmethod
    def of(
        cls,
        problem: Problem,
        options: ErrorOptions,
        moments: Moments,
        jacobian: Array,
        directions: Array,
        weighting: Weighting,
        moment_covariance: Array | None = None,
    ) -> "Inference":
        """Compute the errors and the J test at the estimates.

        Without restrictions the sandwich is (G'WG)^-1 G'WSWG (G'WG)^-1, for weights W and the moments' covariance S.

        Parameters
        ----------
        problem
            The problem, for its rows, clusters and absorbed effects.
        options
            The choice of `se` and `small_sample`.
        moments
            The unweighted moments at the estimates.
        jacobian
            Their Jacobian G, (moments, parameters).
        directions
            The moves that the restrictions allow, (parameters, directions), as `Sensitivity.of` takes them.
        weighting
            The weights that gave the estimates.
        moment_covariance
            A matrix to use as S, in place of the uncentred covariance of the kind that `se` names.
        """
        kind = options.error_kind
        if moment_covariance is None:
            moment_covariance = moments.covariance(kind, problem.clusters)
        root = weighting.root_for(len(jacobian))
        weighted = root @ moments.values
        weighted_covariance = root @ moment_covariance @ root.T
        sensitivity = Sensitivity.of(root @ jacobian, directions)
        response = -sensitivity.response @ root
        sandwich = sensitivity.covariance(weighted_covariance)

        if weighting.efficient_for is kind:  # Then J is the objective itself.
            j_statistic, j_df = float(weighted @ weighted), len(weighted) - sensitivity.rank
        else:
            j_statistic, j_df = sensitivity.overidentification(weighted, weighted_covariance)
        statistics = {"j_statistic": j_statistic, "j_df": j_df} if j_df > 0 and np.isfinite(j_statistic) else {}

        n_clusters = int(problem.clusters.max()) + 1
        if kind.leaves_clusters_out:
            cov = jackknife(moments, problem.clusters, directions, weighting) + _from_surveys(moments, response)
            statistics["clusters"] = n_clusters
        elif options.small_sample:
            cov = sandwich * _small_sample_factor(problem, sensitivity.rank)
        else:
            cov = sandwich

        caution = _few_clusters_warning(kind, weighting, n_clusters, len(weighted), j_df)
        return cls(
            cov=cov,
            sandwich=sandwich,
            response=response,
            basis=moments.rows[0].basis,
            unidentified=sensitivity.unidentified,
            statistics=statistics,
            caution=caution,
            remarks=[] if caution else _modest_clusters_notes(kind, n_clusters),
        )

    @property
    def influence(self) -> Array:
        """Each row's influence, (rows, parameters): the first block's part of the errors is influence'residuals."""
        return self.basis @ self.response.T[: self.basis.shape[1]]

    def times(self, matrix: Array) -> "Inference":
        """Return a copy with the `cov` and `response` of estimates whose errors are `matrix` times these ones'."""
        return replace(self, cov=matrix @ self.cov @ matrix.T, response=matrix @ self.response)


def _from_surveys(moments: Moments, response: Array) -> Array:
    """Return the part of the estimates' covariance that the surveys' sampling error causes, by the sandwich formula."""
    to_surveys = response[:, ~moments.on_rows]
    covariance = block_diag(np.empty((0, 0)), *(survey.covariance for survey in moments.surveys))
    return to_surveys @ covariance @ to_surveys.T


def _small_sample_factor(problem: Problem, n_estimated: int) -> float:
    """Return N / (N - k), where k counts the estimated parameters and the absorbed effects, or NaN if k reaches N."""
    n_rows = len(problem.table)
    residual_df = n_rows - n_estimated - problem.effects.count
    return n_rows / residual_df if residual_df > 0 else np.nan


def _few_clusters_warning(
    kind: CovarianceKind, weighting: Weighting, n_clusters: int, n_moments: int, j_df: int
) -> str | None:
    """Return a warning if the clusters are far too few for the weights or for the errors, and otherwise None."""
    if kind.leaves_clusters_out:
        return None
    if weighting.efficient_for is CLUSTERED and n_clusters < max(FEW_CLUSTERS, CLUSTERS_PER_MOMENT * n_moments):
        purpose = f"to weight {n_moments} moments by, so the errors run low"
    elif kind.clustered and n_clusters < max(FEW_CLUSTERS, CLUSTERS_PER_TESTED_MOMENT * j_df):
        purpose = "for clustered errors and tests to hold their level"
    else:
        return None
    return f"{n_clusters} clusters are too few {purpose}. Use se='jackknife', which allows for that."


def _modest_clusters_notes(kind: CovarianceKind, n_clusters: int) -> list[str]:
    """Return a note if clustered errors without the jackknife are likely to run a little low."""
    if kind is not CLUSTERED or n_clusters >= AMPLE_CLUSTERS:
        return []
    return [
        f"With {n_clusters} clusters, 95% intervals and joint tests can cover as little as 90%. Try se='jackknife'."
    ]
