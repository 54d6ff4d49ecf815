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
    sums, sizes, on_rows = moments.cluster_sums(clusters), np.bincount(clusters), moments.on_rows
    count, rows = len(sizes), np.arange(len(clusters))
    slopes = np.zeros((count, sums.shape[1], directions.shape[1]))
    columns = (
        (column, along) for part in moments.rows for along in [part.slopes() @ directions] for column in part.basis.T
    )
    for m, (column, along) in enumerate(columns):
        slopes[:, m] = sparse.csr_array((column, (clusters, rows))) @ along
    # A survey is another sample, which stays whole. Its own noise is not counted here.
    total, total_slopes = moments.values, np.zeros((len(on_rows), directions.shape[1]))
    total_slopes[on_rows], both = slopes.sum(axis=0), np.ix_(on_rows, on_rows)
    if moments.surveys:
        total_slopes[~on_rows] = np.vstack([part.slopes() for part in moments.surveys]) @ directions
    moves, reweightings = np.empty((count, directions.shape[1])), reweightings * (count <= MOST_REWEIGHTED)
    whole = np.eye(len(total)) if weights is None else weights
    apart = block_diag(np.empty((0, 0)), *(_inverse_root(part.covariance) for part in moments.surveys))

    def weighted(covariance: Array) -> Array:
        root = np.zeros((len(total),) * 2)
        root[both], root[np.ix_(~on_rows, ~on_rows)] = _inverse_root(covariance), apart
        return root

    for c in range(count):
        root, own, own_slopes = whole, total.copy(), total_slopes.copy()
        own[on_rows] -= sums[c]
        own_slopes[on_rows] -= slopes[c]
        if (weights is None or reweightings) and count <= MOST_REWEIGHTED:
            left_out = block_diag(*(part.basis[clusters == c].T @ part.basis[clusters == c] for part in moments.rows))
            root = weighted(np.eye(len(left_out)) - left_out)
        moves[c] = -regress(root @ own_slopes, root @ own)
        for _ in range(reweightings):
            others, others_sizes = np.delete(sums + slopes @ moves[c], c, axis=0), np.delete(sizes, c)
            centred = others - np.outer(others_sizes, others.sum(axis=0) / others_sizes.sum())
            root = weighted(centred.T @ centred)
            moves[c] = -regress(root @ own_slopes, root @ own)
    deviations = (moves - moves.mean(axis=0)) @ directions.T
    return deviations.T @ deviations * (count - 1) / count


def _inverse_root(matrix: Array) -> Array:
    """A moment that is left with no variance gets an ordinary weight."""
    roots, vectors = np.linalg.eigh(matrix)
    return (vectors / np.sqrt(np.where(roots > 1e-12 * roots[-1], roots, roots.mean()))).T
