"""The cluster jackknife: estimate again without each cluster, in the model made linear at the estimates."""

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.inference.moments import Moments
from mpecdemand.regression.rank import regress

MOST_REWEIGHTED = 500  # Past this many clusters, the weights' own noise is small and dear to measure.


def jackknife(
    moments: Moments, clusters: Indices, directions: Array, weights: Array | None, reweightings: int
) -> Array:
    """The estimates' covariance. 2SLS weights are found anew, and those by cluster `reweightings` times over."""
    sums, sizes = moments.cluster_sums(clusters), np.bincount(clusters)
    count, rows = len(sizes), np.arange(len(clusters))
    slopes = np.stack(
        [
            sparse.csr_array((column, (clusters, rows))) @ along
            for part in moments.parts
            for along in [part.slopes() @ directions]
            for column in part.basis.T
        ],
        axis=1,
    )
    total, total_slopes, moves = moments.values, slopes.sum(axis=0), np.empty((count, directions.shape[1]))
    reweightings *= count <= MOST_REWEIGHTED
    for c in range(count):
        root, own, own_slopes = (
            np.eye(len(total)) if weights is None else weights,
            total - sums[c],
            total_slopes - slopes[c],
        )
        if (weights is None or reweightings) and count <= MOST_REWEIGHTED:
            left_out = block_diag(*(part.basis[clusters == c].T @ part.basis[clusters == c] for part in moments.parts))
            root = _inverse_root(np.eye(len(total)) - left_out)
        moves[c] = -regress(root @ own_slopes, root @ own)
        for _ in range(reweightings):
            others, others_sizes = np.delete(sums + slopes @ moves[c], c, axis=0), np.delete(sizes, c)
            centred = others - np.outer(others_sizes, others.sum(axis=0) / others_sizes.sum())
            root = _inverse_root(centred.T @ centred)
            moves[c] = -regress(root @ own_slopes, root @ own)
    deviations = (moves - moves.mean(axis=0)) @ directions.T
    return deviations.T @ deviations * (count - 1) / count


def _inverse_root(matrix: Array) -> Array:
    """A moment that is left with no variance gets an ordinary weight."""
    roots, vectors = np.linalg.eigh(matrix)
    return (vectors / np.sqrt(np.where(roots > 1e-12 * roots[-1], roots, roots.mean()))).T
