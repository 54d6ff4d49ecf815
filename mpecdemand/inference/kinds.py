"""The kinds of covariance: what the options `se` and `weighting` assume about the errors.

A user names a kind with a string, and `covariance_kind` looks up the object that knows its formulas. In those, z_i is
row i's instruments and e_i its residual, the moments are g = sum_i z_i e_i over N rows, and S estimates their
covariance. With several blocks of moments, z_i e_i stacks each block's instruments times its own residual.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.linear_algebra import CHUNK_ROWS
from mpecdemand.inference.parts import RowMoments, summing_matrix


class CovarianceKind(ABC):
    """An assumption about how the errors of different rows are distributed.

    Attributes
    ----------
    name
        The string by which a user chooses it.
    homoskedastic
        Whether all rows are taken to have the same variance.
    clustered
        Whether rows in one cluster may be correlated.
    leaves_clusters_out
        Whether the estimates' covariance comes from the jackknife, in place of the sandwich formula.
    fewest_clusters
        The number of clusters below which it cannot be computed.
    requirement
        What S needs if it is to be invertible, in words that complete an error message.
    """

    name: str
    homoskedastic = False
    clustered = False
    leaves_clusters_out = False
    fewest_clusters = 1
    requirement = "needs residuals that are not zero"

    @abstractmethod
    def covariance(self, blocks: Sequence[RowMoments], clusters: Indices, centred: bool) -> Array:
        """Return S, (moments, moments), for the stacked blocks. `clusters` numbers each row's cluster from zero.

        If `centred`, the mean g / N is first taken from each row's term, so that S is a covariance even where the
        moments are not zero in the population.
        """

    @abstractmethod
    def mean_moment_covariance(self, basis: Array, errors: Array, clusters: Indices) -> Array:
        """Return the covariance of the vector errors'z, averaged over the columns z of an orthonormal `basis`.

        `errors` is (rows, equations), and the result (equations, equations). Entry (a, b) is the trace of the
        covariance between two equations' moments, over the number of instruments: the denominator of an effective F.
        """

    @abstractmethod
    def describe_weights(self, cluster_column: str) -> str:
        """Return the words by which a summary says what weights of this kind allow for."""


class UnadjustedCovariance(CovarianceKind):
    """Errors that are independent between rows, and all of one variance.

        S = (e'e / N) Z'Z

    Between blocks a and b it is (e_a'e_b / N) Z_a'Z_b, as in three-stage least squares. It is never centred.
    """

    name = "unadjusted"
    homoskedastic = True

    def covariance(self, blocks: Sequence[RowMoments], clusters: Indices, centred: bool) -> Array:
        # Blocks may have residuals on different numbers of rows. Dividing each residual by the root of its own count,
        # and not each product by a count in common, keeps the matrix positive semidefinite.
        scaled = [(block.basis, block.residuals / np.sqrt(block.n_rows or len(clusters))) for block in blocks]
        return np.block([[z_a.T @ z_b * (e_a @ e_b) for z_b, e_b in scaled] for z_a, e_a in scaled])

    def mean_moment_covariance(self, basis: Array, errors: Array, clusters: Indices) -> Array:
        return errors.T @ errors / len(errors)

    def describe_weights(self, cluster_column: str) -> str:
        return "homoskedastic"


class RobustCovariance(CovarianceKind):
    """Errors that are independent between rows, with any variances: White's estimator.

        S = sum_i (z_i e_i - m)(z_i e_i - m)'

    Here m is g / N if it is centred, and otherwise zero.
    """

    name = "robust"

    def covariance(self, blocks: Sequence[RowMoments], clusters: Indices, centred: bool) -> Array:
        n_rows = len(clusters)
        mean = _row_mean(blocks, centred)
        covariance = -n_rows * np.outer(mean, mean)
        # Summing in chunks avoids a second array as large as the instruments.
        for start in range(0, n_rows, CHUNK_ROWS):
            rows = slice(start, start + CHUNK_ROWS)
            terms = np.hstack([block.basis[rows] * block.residuals[rows, None] for block in blocks])
            covariance += terms.T @ terms
        return covariance

    def mean_moment_covariance(self, basis: Array, errors: Array, clusters: Indices) -> Array:
        leverages = np.einsum("ij,ij->i", basis, basis)
        return errors.T @ (errors * leverages[:, None]) / basis.shape[1]

    def describe_weights(self, cluster_column: str) -> str:
        return "robust to heteroskedasticity"


class ClusteredCovariance(CovarianceKind):
    """Errors that are independent between clusters, with any variances and correlations within one.

        S = sum_c (g_c - n_c m)(g_c - n_c m)'

    Here g_c sums z_i e_i over the n_c rows of cluster c, and m is g / N if it is centred, and otherwise zero. There is
    no factor for degrees of freedom. The rank of S is at most the number of clusters.
    """

    name = "cluster"
    clustered = True
    fewest_clusters = 2  # A lone cluster's sum is g itself, which estimation has pushed to zero.
    requirement = "needs more clusters than instruments"

    def covariance(self, blocks: Sequence[RowMoments], clusters: Indices, centred: bool) -> Array:
        sums = np.hstack([block.cluster_sums(clusters) for block in blocks])
        sums -= np.outer(np.bincount(clusters), _row_mean(blocks, centred))
        return sums.T @ sums

    def mean_moment_covariance(self, basis: Array, errors: Array, clusters: Indices) -> Array:
        by_instrument = (summing_matrix(instrument, clusters) @ errors for instrument in basis.T)
        return np.mean([sums.T @ sums for sums in by_instrument], axis=0)

    def describe_weights(self, cluster_column: str) -> str:
        return f"robust within {cluster_column}"


class JackknifeCovariance(ClusteredCovariance):
    """Clustered errors where the clusters are few. It is a kind of standard error, and not of weights.

    S is the clustered one, and serves the J test and the first stage. But the estimates' covariance is

        V = sum_c (theta_c - theta)(theta_c - theta)'

    where theta_c is the estimate without cluster c. `mpecdemand.inference.jackknife` computes it.
    """

    name = "jackknife"
    leaves_clusters_out = True
    fewest_clusters = 3  # The two that a clustered covariance needs must remain when one is left out.


UNADJUSTED = UnadjustedCovariance()
ROBUST = RobustCovariance()
CLUSTERED = ClusteredCovariance()
JACKKNIFE = JackknifeCovariance()

_BY_NAME = {kind.name: kind for kind in (ROBUST, UNADJUSTED, CLUSTERED, JACKKNIFE)}

# The strings that the options `se` and `weighting` accept.
ERROR_KINDS = tuple(_BY_NAME)
WEIGHT_KINDS = tuple(name for name, kind in _BY_NAME.items() if not kind.leaves_clusters_out)


def covariance_kind(kind: str | CovarianceKind) -> CovarianceKind:
    """Return the kind that a string from `ERROR_KINDS` names. A kind is returned as it is."""
    return kind if isinstance(kind, CovarianceKind) else _BY_NAME[kind]


def _row_mean(blocks: Sequence[RowMoments], centred: bool) -> Array:
    """Return what centring takes from each row's term: the stacked moments over the number of rows, or zeros."""
    if not centred:
        return np.zeros(sum(block.size for block in blocks))
    return np.concatenate([block.values / len(block.residuals) for block in blocks])
