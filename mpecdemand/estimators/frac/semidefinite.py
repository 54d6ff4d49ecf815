"""Least squares subject to a matrix of the parameters being positive semidefinite, by a log-determinant barrier.

The problem is convex this way. Written with a Cholesky factor for IPOPT, it is degenerate exactly where it binds.
"""

from collections.abc import Callable

import numpy as np

from mpecdemand.common.arrays import Array

LAST_WEIGHT = 1e-10  # The barrier's, relative to the objective.
MOST_STEPS = 60


def least_squares_in_cone(
    gaps: Callable[[Array], Array], slopes: Callable[[Array], Array], offset: Array, cells: Array, start: Array
) -> tuple[Array, bool]:
    """Minimise |gaps(x)|^2, keeping offset + x @ cells definite as it is at `start`. Also says if it settled."""

    def merit(x: Array, weight: float) -> float:
        roots = np.linalg.eigvalsh(offset + np.tensordot(x, cells, axes=1))
        return float(np.sum(gaps(x) ** 2) - weight * np.log(roots).sum()) if roots[0] > 0 else np.inf

    x, weight, settled = start, float(np.sum(gaps(start) ** 2)), False
    for _ in range(MOST_STEPS):
        if not weight > LAST_WEIGHT * (np.sum(gaps(x) ** 2) + 1e-6):
            break
        weight /= 5
        for _ in range(MOST_STEPS):
            root = np.linalg.inv(np.linalg.cholesky(offset + np.tensordot(x, cells, axes=1)))
            # Newton's equations as least squares, which keeps its accuracy as the matrix nears singularity.
            barrier = (root @ cells @ root.T).reshape(len(x), -1).T
            design = np.vstack([slopes(x), np.sqrt(weight / 2) * barrier])
            step = np.linalg.lstsq(design, np.append(-gaps(x), np.sqrt(weight / 2) * np.eye(len(root))))[0]
            if settled := bool(np.sum((design @ step) ** 2) < 1e-2 * weight):
                break
            current = merit(x, weight)
            x = next((x + step / 2**k for k in range(40) if merit(x + step / 2**k, weight) < current), x)
    return x, settled
