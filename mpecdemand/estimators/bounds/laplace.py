"""Laplace shares, and how far the upper and lower mean utilities lie from their inversion (4.10-4.12)."""

from dataclasses import dataclass

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError
from mpecdemand.data.problem.problem import Problem


@dataclass(frozen=True)
class Laplace:
    """Each row's sales, its market's outside sales, and its market's size plus one for each option."""

    sales: Array
    outside_sales: Array
    total: Array

    @classmethod
    def of(cls, problem: Problem) -> "Laplace":
        if problem.spec.demand == "expenditure":
            raise InputError("bounds counts the buyers of each product, and a budget has none. Use demand='unit'.")
        if problem.sizes is None:
            raise InputError(
                "bounds needs each market's number of consumers: a zero among 100 buyers says far less than a zero "
                "among a million. Give Problem size=, the column that holds it, with share= or quantity=."
            )
        sales, markets = problem.shares * problem.sizes, problem.table.markets.codes
        remedy = "size must count consumers one by one, not in thousands or millions."
        problem.table.refuse((sales > 0) & (sales < 0.5), "Share times size is a fraction of one sale", remedy)
        outside = problem.sizes - np.bincount(markets, sales)[markets]
        return cls(sales, outside, problem.sizes + np.bincount(markets)[markets] + 1)

    @property
    def shares(self) -> Array:
        return (self.sales + 1) / self.total

    def gaps(self, iota: float) -> tuple[Array, Array]:
        """Upper mean utility less the inverted one, and the inverted one less the lower. Neither depends on tastes."""
        own, outside = self.sales, self.outside_sales
        up = np.log((own + 2 - iota) / (own + 1)) + np.log((outside + 1) / (outside + iota))
        down = np.log((own + 1) / (own + iota)) + np.log((outside + 2 - iota) / (outside + 1))
        return up, down


def with_laplace_shares(problem: Problem) -> Problem:
    shares = problem.table.series(Laplace.of(problem).shares, "Laplace share")
    return problem.replace(
        products=problem.products.assign(**{shares.name: shares.array}), share=shares.name, quantity=None
    )
