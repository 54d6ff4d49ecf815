"""The cluster jackknife: estimate again without each cluster, in the model made linear at the estimates."""

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.linear_algebra import regress
from mpecdemand.inference.moments import Moments
from mpecdemand.inference.weighting import Weighting

MOST_STEPS, MOST_WORK = 10, 1e10  # The work is that of robust weights: clusters, rows and pairs of moments.
MOST_REWEIGHTED = 500  # Past this many clusters, the weights' own noise is small and dear to measure.


def jackknife(moments: Moments, clusters: Indices, directions: Array, weighting: Weighting) -> Array:
    """The estimates' covariance, as the sum of squared moves with no centring, which would bias it downward.

    Without each cluster the weights are found anew, in as many steps as the estimates took.
    """
    weights, kind = weighting.root, weighting.kind
    sums, sizes, on_rows = moments.cluster_sums(clusters), np.bincount(clusters), moments.on_rows
    count, rows = len(sizes), np.arange(len(clusters))
    slopes = np.zeros((count, sums.shape[1], directions.shape[1]))
    pairs = [(part, part.slopes() @ directions) for part in moments.rows]
    for m, (column, along) in enumerate((column, along) for part, along in pairs for column in part.basis.T):
        slopes[:, m] = sparse.csr_array((column, (clusters, rows))) @ along
    # A survey is another sample, which stays whole. Its own noise is not counted here.
    total, total_slopes = moments.values, np.zeros((len(on_rows), directions.shape[1]))
    total_slopes[on_rows], both = slopes.sum(axis=0), np.ix_(on_rows, on_rows)
    if moments.surveys:
        total_slopes[~on_rows] = np.vstack([part.slopes() for part in moments.surveys]) @ directions
    moves, few = np.empty((count, directions.shape[1])), count <= MOST_REWEIGHTED
    affordable = kind == "cluster" or (kind == "robust" and count * len(rows) * len(total) ** 2 <= MOST_WORK)
    reweightings = min(weighting.steps - 1, MOST_STEPS) * (few and affordable)
    members = np.split(np.argsort(clusters, kind="stable"), np.cumsum(sizes)[:-1]) if few else []
    whole = np.eye(len(total)) if weights is None else weights
    apart = block_diag(np.empty((0, 0)), *(_inverse_root(part.covariance) for part in moments.surveys))

    # Blocks may be in very different units, and none must look like rounding error beside another.
    noise = moments.sizes(moments.covariance("robust", clusters))[on_rows]

    def weighted(covariance: Array, units: Array) -> Array:
        root = np.zeros((len(total),) * 2)
        root[both] = _inverse_root(covariance / np.outer(units, units)) / units
        root[np.ix_(~on_rows, ~on_rows)] = apart
        return root

    def covariance_without(c: int) -> Array:
        """At the estimates that leave the cluster out."""
        if kind == "cluster":
            others, rows_each = np.delete(sums + slopes @ moves[c], c, axis=0), np.delete(sizes, c)
        else:
            terms = [part.basis * (part.residuals + along @ moves[c])[:, None] for part, along in pairs]
            others, rows_each = np.delete(np.hstack(terms), members[c], axis=0), np.ones(len(rows) - sizes[c])
        centred = others - np.outer(rows_each, others.sum(axis=0) / rows_each.sum())
        return centred.T @ centred

    for c in range(count):
        root, own, own_slopes = whole, total.copy(), total_slopes.copy()
        own[on_rows] -= sums[c]
        own_slopes[on_rows] -= slopes[c]
        if few and (weights is None or (reweightings and weighting.after_2sls)):
            left_out = block_diag(*(part.basis[members[c]].T @ part.basis[members[c]] for part in moments.rows))
            root = weighted(np.eye(len(left_out)) - left_out, np.ones(len(left_out)))
        moves[c] = -regress(root @ own_slopes, root @ own)
        for _ in range(reweightings):
            root = weighted(covariance_without(c), noise)
            moves[c] = -regress(root @ own_slopes, root @ own)
    deviations = moves @ directions.T
    return deviations.T @ deviations


def _inverse_root(matrix: Array) -> Array:
    """A moment that is left with no variance gets an ordinary weight."""
    roots, vectors = np.linalg.eigh(matrix)
    return (vectors / np.sqrt(np.where(roots > 1e-12 * roots[-1], roots, roots.mean()))).T
