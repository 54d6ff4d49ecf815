"""Moves between columns, which have a row for each product in each market, and products-by-markets matrices."""

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.data.problem.balance import balanced_rows
from mpecdemand.data.problem.problem import Problem
from mpecdemand.data.tables.table import Labels


class Panel:
    """Lays columns out as matrices, with any additive product and market effects removed.

    The matrices are taller than wide, so that the eigenproblem behind the factors is the smaller of the two. They are
    `transposed` when that puts the markets in the rows. `rows` gives the row of the products that fills each cell.
    Product and market effects are removed by taking means along the `demeaned_axes`, and any other absorbed effects are
    listed in `other_effects`.
    """

    def __init__(self, problem: Problem) -> None:
        rows = balanced_rows(problem, "lsmd")
        self.n_products, self.n_markets = rows.shape
        self.markets = problem.table.markets.levels
        self.transposed = self.n_products < self.n_markets
        self.rows = rows.T if self.transposed else rows
        self.demeaned_axes: set[int] = set()
        self.other_effects: dict[str, Labels] = {}
        for name, labels in problem.effects.dimensions.items():
            codes = labels.codes[self.rows]
            # An effect is a product's or a market's if it is constant along one axis and differs all along the other.
            axes = [
                a for a in (-1, -2) if len(labels.levels) == codes.shape[-3 - a] and not np.ptp(codes, axis=a).any()
            ]
            if axes:
                self.demeaned_axes.add(axes[0])
            else:
                self.other_effects[name] = labels

    @property
    def has_product_effects(self) -> bool:
        return (-2 if self.transposed else -1) in self.demeaned_axes

    def fold(self, columns: Array) -> Array:
        """Return k columns, (rows, k), as a stack of k matrices without their additive effects."""
        matrices = columns.T[:, self.rows]
        for axis in self.demeaned_axes:
            matrices -= matrices.mean(axis=axis, keepdims=True)
        return matrices

    def unfold(self, matrices: Array) -> Array:
        """Return a stack of k matrices as k columns, (rows, k)."""
        columns = np.empty((self.rows.size, len(matrices)))
        columns.T[:, self.rows] = matrices
        return columns

    def upright(self, matrices: Array) -> Array:
        """Return folded matrices with the products in the rows and the markets in the columns."""
        return matrices.mT if self.transposed else matrices
