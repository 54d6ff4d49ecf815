"""FRAC's artificial regressors: the terms of the inverse demand's expansion in the spread of tastes.

With small spreads, log(S_j / S_0) = delta_j + sum over moments of tastes of (moment * its regressor).
"""

from dataclasses import dataclass

import numpy as np

from mpecdemand.common.arrays import Array, Indices


@dataclass(frozen=True)
class Expansion:
    """Observed shares, with each row's market."""

    shares: Array
    markets: Indices

    def expected(self, values: Array) -> Array:
        """The share-weighted sum over the row's market, in which the outside good counts as zero."""
        return np.bincount(self.markets, self.shares * values)[self.markets]

    @property
    def log_odds(self) -> Array:
        return np.log(self.shares) - np.log1p(-self.expected(np.ones(1)))

    def second_order(self, a: Array, b: Array) -> Array:
        """The regressor of a's variance, given a twice. Twice this is the regressor of a's covariance with b."""
        return (a * b - a * self.expected(b) - b * self.expected(a)) / 2

    def nested_second_order(self, a: Array, b: Array, nests: Indices) -> Array:
        """What nesting adds to `second_order`, for each unit of rho / (1 - rho)."""
        totals = np.bincount(nests, self.shares)
        a, b = (x - (np.bincount(nests, self.shares * x) / totals)[nests] for x in (a, b))
        return a * b / 2

    def third_order(self, x: Array) -> Array:
        """The regressor of a third central moment."""
        x = self._centred(x)
        return self._against_outside(x**3 / 6 - x * self._mean(x**2) / 2)

    def fourth_order(self, x: Array) -> Array:
        """The regressor of a fourth central moment."""
        x = self._centred(x)
        return self._against_outside(self._quartic(x, x)) / 3

    def variance_product(self, a: Array, b: Array | None = None) -> Array:
        """The regressor of a's variance squared, or of its variance times b's, for independent tastes."""
        a = self._centred(a)
        if b is None:
            return self._against_outside(self._feedback(a, a))
        b = self._centred(b)
        pairs = ((a, b), (b, a))
        return self._against_outside(np.sum([self._feedback(*pair) + self._quartic(*pair) for pair in pairs], axis=0))

    # The higher orders are simplest with the outside good as a product. Arrays below are (2, rows): each row's own
    # value, and its market's outside good's.

    def _mean(self, x: Array) -> Array:
        return self.expected(x[0]) + (1 - self.expected(np.ones(1))) * x[1]

    def _centred(self, x: Array) -> Array:
        return np.stack([x, np.zeros_like(x)]) - self.expected(x)

    def _against_outside(self, x: Array) -> Array:
        return x[0] - x[1]

    def _quartic(self, a: Array, b: Array) -> Array:
        mean = self._mean
        return a**2 * b**2 / 8 - a * mean(a * b**2) / 2 - a**2 * mean(b**2) / 4 - a * b * mean(a * b) / 2

    def _feedback(self, a: Array, b: Array) -> Array:
        """How the second-order change in delta from b's variance acts on a's second-order term."""
        shift_a, shift_b = ((self._mean(x**2) - x**2) / 2 for x in (a, b))
        return -shift_a * shift_b / 2 - a * self._mean(a * shift_b)
