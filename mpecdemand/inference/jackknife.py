"""The cluster jackknife: estimate again without each cluster, in the model made linear at the estimates.

With few clusters the sandwich formula runs low, because each cluster pulls the estimates toward itself and so shrinks
its own residuals, and because weights estimated from the same clusters are noisy. Leaving a cluster out, and finding
the weights anew, measures both. In the linear model each such estimate is one small regression, and needs no solver.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.linear_algebra import Eigensystem, regress
from mpecdemand.inference.kinds import CLUSTERED, ROBUST
from mpecdemand.inference.moments import Moments
from mpecdemand.inference.parts import summing_matrix
from mpecdemand.inference.weighting import Weighting

# The next three limits trade faithfulness for time. Past the last two the weights are held as they are, which leaves
# their noise out of the errors.

# Iterated GMM is repeated with at most this many updates of the weights. Where it converges, the first few updates
# make most of the change.
MOST_REWEIGHTINGS = 10

# Past this many clusters the weights' own noise is small, and measuring it costs the square of their number.
MOST_REWEIGHTED_CLUSTERS = 500

# Robust weights take a pass over all the rows for each cluster left out. This limits the multiplications in one update
# of them all, clusters times rows times the squared number of moments, to some seconds' work.
MOST_ROBUST_WORK = 1e10


def jackknife(moments: Moments, clusters: Indices, directions: Array, weighting: Weighting) -> Array:
    """Return the estimates' covariance from the products table's noise, as (parameters, parameters).

    It is the sum over clusters of d d', where d is the move in the estimates when that cluster is left out. The moves
    are not centred on their mean, which would bias the sum downward. They lie in the span of `directions`,
    (parameters, directions). A survey is another sample, which stays whole, so its own noise is not counted here.
    """
    model = _LinearisedGmm(moments, clusters, directions, weighting)
    moves = np.array([model.move_without(cluster) for cluster in range(model.n_clusters)])
    deviations = moves @ directions.T
    return deviations.T @ deviations


class _LinearisedGmm:
    """GMM with the moments g + G d, where d is a move from the estimates, and g and G are kept cluster by cluster."""

    def __init__(self, moments: Moments, clusters: Indices, directions: Array, weighting: Weighting) -> None:
        self.moments = moments
        self.clusters = clusters
        self.weighting = weighting
        self.on_rows = moments.on_rows
        self.cluster_sizes = np.bincount(clusters)
        self.n_clusters = len(self.cluster_sizes)

        # For each block of rows, the Jacobian of its residuals along the directions, (rows, directions).
        self.residual_jacobians = [block.jacobian() @ directions for block in moments.rows]
        # Each cluster's part of g, (clusters, moments on rows), and of G, (clusters, moments on rows, directions).
        self.cluster_values = np.hstack([block.cluster_sums(clusters) for block in moments.rows])
        self.cluster_jacobians = self._jacobians_by_cluster(directions.shape[1])

        self.values = moments.values
        self.jacobian = np.zeros((len(self.values), directions.shape[1]))
        self.jacobian[self.on_rows] = self.cluster_jacobians.sum(axis=0)
        if moments.surveys:
            self.jacobian[~self.on_rows] = np.vstack([survey.jacobian() for survey in moments.surveys]) @ directions

        self.given_root = weighting.root_for(len(self.values))
        self.survey_root = block_diag(np.empty((0, 0)), *(_inverse_root(part.covariance) for part in moments.surveys))
        # Blocks may be in very different units, and none must look like rounding error beside another.
        self.moment_sizes = moments.sizes(moments.covariance(ROBUST, clusters))[self.on_rows]

        few_clusters = self.n_clusters <= MOST_REWEIGHTED_CLUSTERS
        self.reweightings = self._count_reweightings(len(clusters)) if few_clusters else 0
        began_with_2sls = weighting.root is None or (self.reweightings > 0 and weighting.after_2sls)
        self.repeats_2sls = few_clusters and began_with_2sls

    @cached_property
    def cluster_rows(self) -> list[Indices]:
        """The indices of each cluster's rows."""
        return np.split(np.argsort(self.clusters, kind="stable"), np.cumsum(self.cluster_sizes)[:-1])

    def _jacobians_by_cluster(self, n_directions: int) -> Array:
        """Return each cluster's part of the moments' Jacobian, as (clusters, moments on rows, directions)."""
        jacobians = np.zeros((*self.cluster_values.shape, n_directions))
        moment = 0
        for block, residual_jacobian in zip(self.moments.rows, self.residual_jacobians, strict=True):
            for instrument in block.basis.T:
                jacobians[:, moment] = summing_matrix(instrument, self.clusters) @ residual_jacobian
                moment += 1
        return jacobians

    def _count_reweightings(self, n_rows: int) -> int:
        """Return how often to update the weights without a cluster: as often as the estimates did, within limits."""
        kind = self.weighting.efficient_for
        # Homoskedastic weights rest on one variance for each pair of blocks, which has little noise to measure.
        if kind is None or kind.homoskedastic:
            return 0
        if not kind.clustered and self.n_clusters * n_rows * len(self.values) ** 2 > MOST_ROBUST_WORK:
            return 0
        return min(self.weighting.steps - 1, MOST_REWEIGHTINGS)

    def move_without(self, cluster: int) -> Array:
        """Return the move d, (directions,), that GMM's steps make when this cluster's rows are left out."""
        values = self.values.copy()
        values[self.on_rows] -= self.cluster_values[cluster]
        jacobian = self.jacobian.copy()
        jacobian[self.on_rows] -= self.cluster_jacobians[cluster]

        root = self._2sls_root_without(cluster) if self.repeats_2sls else self.given_root
        move = -regress(root @ jacobian, root @ values)
        for _ in range(self.reweightings):
            root = self._efficient_root_without(cluster, move)
            move = -regress(root @ jacobian, root @ values)
        return move

    def _2sls_root_without(self, cluster: int) -> Array:
        """Return a root of 2SLS's weights, (Z'Z)^-1, on the other clusters' rows. On all the rows Z'Z is I."""
        instruments = [block.basis[self.cluster_rows[cluster]] for block in self.moments.rows]
        left_out = block_diag(*(z.T @ z for z in instruments))
        return self.moments.interleave(_inverse_root(np.eye(len(left_out)) - left_out), self.survey_root)

    def _efficient_root_without(self, cluster: int, move: Array) -> Array:
        """Return a root of the inverse of the other clusters' centred covariance, at the estimates plus `move`."""
        terms, row_counts = self._independent_terms_without(cluster, move)
        centred = terms - np.outer(row_counts, terms.sum(axis=0) / row_counts.sum())
        sizes = self.moment_sizes
        root = _inverse_root(centred.T @ centred / np.outer(sizes, sizes)) / sizes
        return self.moments.interleave(root, self.survey_root)

    def _independent_terms_without(self, cluster: int, move: Array) -> tuple[Array, Array]:
        """Return the terms of the moments that the weights take as independent, and the number of rows in each.

        There is a term for each other cluster if the weights are clustered, and otherwise for each of their rows.
        """
        if self.weighting.efficient_for is CLUSTERED:
            by_cluster = self.cluster_values + self.cluster_jacobians @ move
            return np.delete(by_cluster, cluster, axis=0), np.delete(self.cluster_sizes, cluster)
        by_row = [
            block.basis * (block.residuals + residual_jacobian @ move)[:, None]
            for block, residual_jacobian in zip(self.moments.rows, self.residual_jacobians, strict=True)
        ]
        terms = np.delete(np.hstack(by_row), self.cluster_rows[cluster], axis=0)
        return terms, np.ones(len(terms))


def _inverse_root(covariance: Array) -> Array:
    """Return a root of the inverse of a covariance, with an average weight for any combination that has no variance.

    Such a combination arises when the cluster left out is the only one in which some instrument is not zero.
    """
    system = Eigensystem.of(covariance)
    return system.with_zeros_replaced(system.eigenvalues.mean()).power(-0.5)
