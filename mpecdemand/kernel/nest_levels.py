"""Levels of a choice tree. A consumer's probabilities respond to utilities by diag(P) / scale, less one term a tier."""

import numpy as np

from mpecdemand.common.arrays import Array, Indices


def pick_rows(stacked: Array, rows: Indices | None) -> Array:
    return stacked if rows is None else stacked[np.arange(len(rows))[:, None], rows]


class Tier:
    """The whole market, outside good included. `within` holds the probabilities given the tier's group."""

    scale: Array = np.ones(1)  # 1 - rho
    strength: Array = np.ones(1)

    def __init__(self, within: Array) -> None:
        self.within = within

    def mean(self, values: Array) -> Array:
        """Each consumer's mean, over the group, of one value for each product."""
        return values[:, None] @ self.within

    def confine(self, matrices: Array, rows: Indices | None = None) -> Array:
        """Weigh a matrix over pairs of products by the tier's strength, and zero it between groups."""
        return matrices


class Nest(Tier):
    """One level of nests, whose products lie together. Results over a nest repeat for each of its products."""

    def __init__(self, codes: Indices, scale: Array, outer_scale: Array) -> None:
        first = np.ones(codes.shape, dtype=bool)
        first[:, 1:] = codes[:, 1:] != codes[:, :-1]
        self._starts = np.flatnonzero(first)
        self._members = np.cumsum(first).reshape(codes.shape) - 1
        self.scale, self.strength = scale, 1 / scale - 1 / outer_scale

    def reduce(self, values: Array, operation: np.ufunc = np.add) -> Array:
        return operation.reduceat(values.reshape(self._members.size, -1), self._starts)[self._members]

    def mean(self, values: Array) -> Array:
        return self.reduce(self.within * values[..., None])

    def confine(self, matrices: Array, rows: Indices | None = None) -> Array:
        members = self._members if rows is None else np.take_along_axis(self._members, rows, axis=1)
        return (members[..., None] == self._members[:, None]) * self.strength.mT * matrices
