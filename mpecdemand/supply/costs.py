"""Marginal costs by the estimated cost function, as characteristics and sales change."""

from dataclasses import dataclass, replace

import numpy as np

from mpecdemand.common.arrays import Array, Mask
from mpecdemand.data import formulas
from mpecdemand.data.problem.supply import Supply
from mpecdemand.data.tables.cells import name_key
from mpecdemand.data.tables.table import Table

# Stands in for a share that is not known, so that terms such as log(shares) are finite. The result is not used.
STAND_IN_SHARE = 0.5


@dataclass(frozen=True)
class CostCurves:
    """Each product's marginal cost as a function of its own share.

    The cost index is the cost, or its logarithm. It is `level`, plus the cost function's terms in sales in the rows
    that are `moving`.
    """

    supply: Supply
    gamma: Array
    table: Table
    sizes: Array | None  # The size of each row's market, which turns a share into a quantity.
    level: Array
    moving: Mask

    @classmethod
    def of(cls, supply: Supply, gamma: Array, table: Table, sizes: Array | None, omega: Array) -> "CostCurves":
        """Return the curves of the table's products, given cost shocks `omega` that include any absorbed effects."""
        steady = [k for k in range(len(gamma)) if k not in supply.sales_indices]
        level = formulas.evaluate([supply.columns[k] for k in steady], table) @ gamma[steady] + omega
        return cls(supply, gamma, table, sizes, level, np.ones(len(table), dtype=bool))

    def through(self, costs: Array, shares: Array) -> "CostCurves":
        """Return the curves shifted so that they give `costs` at `shares`.

        A row whose cost is NaN keeps its curve. A row with a cost and a share of NaN has that cost at any sales.
        """
        given = ~np.isnan(costs)
        unsold = np.isnan(shares)
        in_sales, _ = self._terms_in_sales(np.where(unsold, STAND_IN_SHARE, shares))
        level = self.supply.index(costs) - np.where(unsold, 0, in_sales)
        return replace(self, level=np.where(given, level, self.level), moving=self.moving & ~(given & unsold))

    def at(self, shares: Array) -> tuple[Array, Array]:
        """Return the marginal costs at these shares, and the derivative of each in its own share."""
        in_sales, slopes = self._terms_in_sales(shares)
        index = self.level + in_sales * self.moving
        slopes = slopes * self.moving
        if not self.supply.is_log:
            return index, slopes
        costs = np.exp(index)
        return costs, costs * slopes

    def _terms_in_sales(self, shares: Array) -> tuple[Array, Array]:
        """Return the part of the cost index that depends on sales, and its derivative in the share."""
        supply = self.supply
        columns = [supply.columns[k] for k in supply.sales_indices]
        scales = sales_scales(supply, self.sizes) if columns else {}
        table = self.table.with_columns({name: shares * scale for name, scale in scales.items()})
        values = np.zeros(len(shares))
        slopes = np.zeros(len(shares))
        # The terms may use both the share and the quantity. Each pass gives all their values, and one's derivative.
        for name, scale in scales.items():
            values, derivative, _ = formulas.differentiate(columns, table, name) @ self.gamma[supply.sales_indices]
            slopes += derivative * scale
        return values, slopes


def sales_scales(supply: Supply, sizes: Array | None) -> dict[str, Array | float]:
    """Map each column of sales that the cost function uses to what a share is multiplied by to give it."""
    used = [name for name in supply.sales if any(column.uses(name) for column in supply.columns)]
    quantity = name_key(supply.spec.quantity or "")
    return {name: sizes if sizes is not None and name_key(name) == quantity else 1.0 for name in used}
