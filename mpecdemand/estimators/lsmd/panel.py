"""Long arrays as products-by-markets matrices."""

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.data.problem.balance import balanced_rows
from mpecdemand.data.problem.problem import Problem
from mpecdemand.data.tables.table import Labels


class Panel:
    """Lays long arrays out as matrices, taller than wide, with additive product and market effects removed."""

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
        """From (rows, k) to a stack of k matrices."""
        matrices = columns.T[:, self.rows]
        for axis in self.demeaned_axes:
            matrices -= matrices.mean(axis=axis, keepdims=True)
        return matrices

    def unfold(self, matrices: Array) -> Array:
        columns = np.empty((self.rows.size, len(matrices)))
        columns.T[:, self.rows] = matrices
        return columns

    def upright(self, matrices: Array) -> Array:
        """With products in the rows and markets in the columns."""
        return matrices.mT if self.transposed else matrices
