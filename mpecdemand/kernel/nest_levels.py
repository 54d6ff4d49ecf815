"""The levels, or tiers, of a choice tree. With them, one formula gives the derivatives of any nested logit.

A tier divides the products into groups. The outermost tier has one group, the whole market, and each level of nests
adds a tier inside it. For one consumer,

    dP[j]/du[k] = P[k] * ([j = k] / scale - sum over tiers of strength * [j and k share a group] * within[j]).

A tier's scale is 1 - rho, and the scale in the formula is the innermost tier's. `within[j]` is the probability of j
given that the choice is in j's group. The mixed logit has only the whole market, whose scale and strength are one, so
the formula becomes the familiar P[k] * ([j = k] - P[j]).
"""

import numpy as np

from mpecdemand.common.arrays import Array, Indices


def pick_rows(stacked: Array, rows: Indices | None) -> Array:
    """Return the given rows, (markets, some products), of each market's matrix; or all of them if `rows` is None."""
    if rows is None:
        return stacked
    return stacked[np.arange(len(rows))[:, None], rows]


class Tier:
    """The outermost tier, whose one group is the whole market with the outside good. `Nest` is any other tier.

    `within` holds the probabilities given the group, as (markets, products, consumers). Here they are simply P.
    """

    scale: Array = np.ones(1)  # 1 - rho
    strength: Array = np.ones(1)  # The weight of this tier's term in dP/du.

    def __init__(self, within: Array) -> None:
        self.within = within

    def mean(self, values: Array) -> Array:
        """Return each consumer's mean of `values`, which are (markets, products), over the group.

        The mean is under the probabilities `within`, and the outside good's value is zero. The result broadcasts to
        (markets, products, consumers).
        """
        return values[:, None] @ self.within

    def confine(self, matrices: Array, rows: Indices | None = None) -> Array:
        """Multiply (markets, products, products) matrices by the strength, and zero the entries between groups.

        If the matrices have only some rows, as from `pick_rows`, then `rows` says which.
        """
        return matrices


class Nest(Tier):
    """One level of nests. A result for a nest is repeated for each of its products, so that shapes do not change.

    `codes` is (markets, products), with each nest's products adjacent. `scale` is this level's 1 - rho, as
    (markets, products, 1), and `outer_scale` is that of the next tier out. The strength is 1 / scale - 1 / outer_scale.
    The caller sets `within`, since it needs `reduce` to compute it.
    """

    def __init__(self, codes: Indices, scale: Array, outer_scale: Array) -> None:
        opens_nest = np.ones(codes.shape, dtype=bool)
        opens_nest[:, 1:] = codes[:, 1:] != codes[:, :-1]
        # The nests are numbered through the whole block, so that one `reduceat` serves all its markets.
        self._starts = np.flatnonzero(opens_nest)
        self._nest_of = np.cumsum(opens_nest).reshape(codes.shape) - 1
        self.scale = scale
        self.strength = 1 / scale - 1 / outer_scale

    def reduce(self, values: Array, operation: np.ufunc = np.add) -> Array:
        """Return the sum (or other reduction) of (markets, products, consumers) over each product's nest."""
        by_nest = operation.reduceat(values.reshape(self._nest_of.size, -1), self._starts)
        return by_nest[self._nest_of]

    def mean(self, values: Array) -> Array:
        return self.reduce(self.within * values[..., None])

    def confine(self, matrices: Array, rows: Indices | None = None) -> Array:
        nest_of_row = self._nest_of if rows is None else np.take_along_axis(self._nest_of, rows, axis=1)
        same_nest = nest_of_row[..., None] == self._nest_of[:, None]
        return same_nest * self.strength.mT * matrices
