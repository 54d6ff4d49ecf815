"""Laplace shares, and how far the upper and lower mean utilities lie from their inversion (4.10 to 4.12)."""

from dataclasses import dataclass

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError
from mpecdemand.data.problem.problem import Problem

# Positive sales below this would round to none, so they cannot be a count. Shares that were rounded stay above it.
LEAST_SALES = 0.5


@dataclass(frozen=True)
class Laplace:
    """The counts behind Laplace's rule of succession, which adds one sale to every option so that no share is zero.

    Each attribute has shape (rows,). `sales` are the row's, and `outside_sales` its market's. `total` is n + J + 1,
    for a market of n consumers and J products.
    """

    sales: Array
    outside_sales: Array
    total: Array

    @classmethod
    def of(cls, problem: Problem) -> "Laplace":
        """Return a problem's counts, or raise an `InputError` if its shares do not come from counting buyers."""
        if problem.spec.demand == "expenditure":
            raise InputError("bounds counts the buyers of each product, and a budget has none. Use demand='unit'.")
        if problem.sizes is None:
            raise InputError(
                "bounds needs each market's number of consumers: a zero among 100 buyers says far less than a zero "
                "among a million. Give Problem size=, the column that holds it, with share= or quantity=."
            )
        sales = problem.shares * problem.sizes
        problem.table.refuse(
            (sales > 0) & (sales < LEAST_SALES),
            "Share times size is a fraction of one sale",
            "size must count consumers one by one, not in thousands or millions.",
        )
        markets = problem.table.markets.codes
        outside_sales = problem.sizes - np.bincount(markets, sales)[markets]
        n_products = np.bincount(markets)[markets]
        return cls(sales, outside_sales, problem.sizes + n_products + 1)

    @property
    def shares(self) -> Array:
        """The Laplace shares, (sales + 1) / (n + J + 1)."""
        return (self.sales + 1) / self.total

    def gaps(self, iota: float) -> tuple[Array, Array]:
        """Return each row's distances from delta up to the upper bound on mean utility, and down to the lower one.

        delta inverts the Laplace shares s. With eta = (1 - iota) / (n + J + 1), and whatever the tastes are,

            up   = log((s + eta) / s) + log(s0 / (s0 - eta))
            down = log(s / (s - eta)) + log((s0 + eta) / s0)

        These are computed in counts, since s - eta would lose a small iota to rounding.
        """
        sales, outside = self.sales, self.outside_sales
        up = np.log((sales + 2 - iota) / (sales + 1)) + np.log((outside + 1) / (outside + iota))
        down = np.log((sales + 1) / (sales + iota)) + np.log((outside + 2 - iota) / (outside + 1))
        return up, down


def with_laplace_shares(problem: Problem) -> Problem:
    """Return the problem with its Laplace shares in place of the observed ones, so that it has no zeros."""
    shares = problem.table.series(Laplace.of(problem).shares, "Laplace share")
    products = problem.products.assign(**{shares.name: shares.array})
    return problem.replace(products=products, share=shares.name, quantity=None)
