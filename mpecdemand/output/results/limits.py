"""Where a fit's restrictions let its parameters lie, for draws and corrections that would otherwise stray."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array

CHEAP = 1e4  # A move in one of the user's own variables costs this much less than one in a parameter.


@dataclass(frozen=True)
class Limits:
    """Each row of `table` says lower <= slopes @ values <= upper. The first rows are the parameters' own.

    The columns after `lower` and `upper` are the parameters, then any ways that the user's variables can move alone.
    """

    table: pd.DataFrame

    @classmethod
    def of_parameters(cls, names: list[str], lower: Array, upper: Array) -> "Limits":
        return cls(pd.DataFrame(np.column_stack([lower, upper, np.eye(len(names))]), names, ["lower", "upper", *names]))

    def with_rows(self, names: list[str], slopes: Array, ends: Array) -> "Limits":
        extra = [f"free move {k + 1}" for k in range(slopes.shape[1] + 2 - self.table.shape[1])]
        rows = pd.DataFrame(np.hstack([ends, slopes]), names, [*self.table.columns, *extra])
        return Limits(pd.concat([self.table, rows]).fillna(0.0))

    def nearest(self, values: Array, directions: Array) -> Array:
        """The nearest allowed point along `directions`, whose columns each count as one unit of distance."""
        numbers, count = self.table.to_numpy(), len(values)
        lower, upper, slopes = numbers[:, 0], numbers[:, 1], numbers[:, 2:]
        heights = slopes[:, :count] @ values
        if ((lower <= heights) & (heights <= upper)).all():
            return values
        moves = np.hstack([slopes[:, :count] @ directions, CHEAP * slopes[:, count:]])
        step = _least_distance(np.vstack([moves, -moves]), np.concatenate([lower - heights, heights - upper]))
        return np.clip(values + directions @ step[: directions.shape[1]], lower[:count], upper[:count])


def _least_distance(matrix: Array, floors: Array) -> Array:
    """The shortest x with matrix @ x >= floors, through the non-negative least-squares problem that is its dual."""
    from scipy.optimize import nnls

    lengths = np.linalg.norm(matrix, axis=1)
    kept = np.isfinite(floors) & (lengths > 1e-12)
    if not kept.any():
        return np.zeros(matrix.shape[1])
    stacked = (np.column_stack([matrix, floors])[kept] / lengths[kept, None]).T
    target = np.eye(len(stacked))[-1]
    gaps = stacked @ nnls(stacked, target, maxiter=30 * stacked.shape[1] + 100)[0] - target
    return -gaps[:-1] / gaps[-1] if gaps[-1] < -1e-14 else np.zeros(matrix.shape[1])


def directions_of(cov: Array, units: Array) -> Array:
    """The moves that a covariance allows, orthonormal when each parameter is measured in its unit."""
    known = np.nan_to_num(cov)
    sizes = np.sqrt(np.diag(known).clip(0))
    divisor = np.where(sizes > 0, sizes, 1)
    roots, vectors = np.linalg.eigh(known / np.outer(divisor, divisor))
    return np.linalg.qr(vectors[:, roots > 1e-12] * (sizes / units)[:, None])[0] * units[:, None]
