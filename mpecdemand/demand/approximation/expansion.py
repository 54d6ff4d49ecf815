"""FRAC's artificial regressors: the terms of the inverse demand's expansion in the spread of tastes.

Suppose that each consumer's coefficients differ a little from their means. Then product j's share S_j, the outside
good's S_0 and the mean utility delta_j satisfy

    log(S_j / S_0) = delta_j + sum over the moments of tastes of (moment * its regressor)

Each regressor depends only on the observed shares and characteristics in j's market, and on no parameter. The second
order is Theorem 2 of Salanié and Wolak, the higher orders are their section 6.2, and nests are their section 6.4.
"""

from dataclasses import dataclass

import numpy as np

from mpecdemand.common.arrays import Array, Indices


@dataclass(frozen=True)
class Expansion:
    """The expansion at some observed `shares`, where `markets` numbers each row's market from zero.

    Those two, the characteristics that the public methods take, and the regressors that they return are all (rows,).
    """

    shares: Array
    markets: Indices

    def expected(self, values: Array) -> Array:
        """Return the paper's e_S: for each row, the sum of S_k * values_k over the products k of its market.

        This is the mean of the value over consumers' choices, if the outside good's value is zero.
        """
        return np.bincount(self.markets, self.shares * values)[self.markets]

    @property
    def inside_share(self) -> Array:
        """The total share of the products in each row's market, 1 - S_0."""
        return np.bincount(self.markets, self.shares)[self.markets]

    @property
    def log_odds(self) -> Array:
        """The dependent variable, log(S_j / S_0)."""
        return np.log(self.shares) - np.log1p(-self.inside_share)

    def second_order(self, a: Array, b: Array) -> Array:
        """Return (a b - a e_S(b) - b e_S(a)) / 2, for two characteristics a and b.

        With b = a it is the regressor of the variance of a's coefficient. Otherwise twice it is the regressor of the
        covariance of the two coefficients, which stands twice in their covariance matrix.
        """
        return (a * b - a * self.expected(b) - b * self.expected(a)) / 2

    def nested_second_order(self, a: Array, b: Array, nests: Indices) -> Array:
        """Return what nesting adds to `second_order`, for each unit of rho / (1 - rho).

        It is half the product of a's and b's deviations from their share-weighted means in the nest. `nests` numbers
        each row's nest, with different numbers in different markets. This follows from the a_2 of section 6.4, and is
        not the regressor printed in Algorithm 2, which disagrees with it (see docs/frac.md).
        """
        nest_shares = np.bincount(nests, self.shares)

        def deviation(x: Array) -> Array:
            return x - (np.bincount(nests, self.shares * x) / nest_shares)[nests]

        return deviation(a) * deviation(b) / 2

    # The higher orders are simplest with the outside good as one more product. In what follows a characteristic is
    # measured from its mean over all choices, and is held as (2, rows): the row's value, and its market's outside
    # good's. Write m(.) for that mean. A consumer whose taste for x deviates by t chooses j with probability
    # S_j exp(t x_j) / m(exp(t x)), and the formulas are terms of that ratio's series in t. Parts that are the same for
    # every choice are left out, since they cancel in log(S_j / S_0).

    def third_order(self, x: Array) -> Array:
        """Return the regressor of the third central moment of x's coefficient: the paper's T."""
        x = self._centred(x)
        return self._less_outside(x**3 / 6 - x * self._mean(x**2) / 2)

    def fourth_order(self, x: Array) -> Array:
        """Return the regressor of the fourth central moment of x's coefficient: the paper's Q."""
        x = self._centred(x)
        # The term in t^4 is a sixth of the one in s^2 t^2 for two copies of x, and that is twice `_quartic`.
        return self._less_outside(self._quartic(x, x)) / 3

    def variance_product(self, a: Array, b: Array | None = None) -> Array:
        """Return the regressor of the squared variance of a's coefficient, or of that variance times b's.

        These are the paper's W. The two tastes are independent, so that E[s^2 t^2] is the product of their variances.
        """
        a = self._centred(a)
        if b is None:
            return self._less_outside(self._feedback(a, a))
        b = self._centred(b)
        one_way = self._feedback(a, b) + self._quartic(a, b)
        other_way = self._feedback(b, a) + self._quartic(b, a)
        return self._less_outside(one_way + other_way)

    def _centred(self, x: Array) -> Array:
        """Return a characteristic and the outside good's zero, each less their mean over all choices, as (2, rows)."""
        return np.stack([x, np.zeros_like(x)]) - self.expected(x)

    def _mean(self, x: Array) -> Array:
        """Return m(x), (rows,): the share-weighted mean over all the choices in each row's market."""
        inside, outside = x
        return self.expected(inside) + (1 - self.inside_share) * outside

    def _less_outside(self, x: Array) -> Array:
        """Return each row's value less its market's outside good's, as (rows,)."""
        inside, outside = x
        return inside - outside

    def _quartic(self, a: Array, b: Array) -> Array:
        """Return half of the term in s^2 t^2, for deviations s and t in the tastes for a and b.

        The other half is the same with a and b exchanged.
        """
        mean = self._mean
        return a**2 * b**2 / 8 - a * mean(a * b**2) / 2 - a**2 * mean(b**2) / 4 - a * b * mean(a * b) / 2

    def _feedback(self, a: Array, b: Array) -> Array:
        """Return how the change in delta that b's variance causes acts on the second-order term of a's variance.

        To hold the shares as observed, each unit of variance in the taste for x shifts delta by (m(x^2) - x^2) / 2.
        """
        shift_a = (self._mean(a**2) - a**2) / 2
        shift_b = (self._mean(b**2) - b**2) / 2
        return -shift_a * shift_b / 2 - a * self._mean(a * shift_b)
