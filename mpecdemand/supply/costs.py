"""Marginal costs by the estimated cost function, as characteristics and sales change."""

from dataclasses import dataclass, replace

import numpy as np

from mpecdemand.common.arrays import Array, Mask
from mpecdemand.data import formulas
from mpecdemand.data.problem.supply import Supply
from mpecdemand.data.tables.cells import name_key
from mpecdemand.data.tables.table import Table


@dataclass(frozen=True)
class CostCurves:
    """Each row's cost index is `level`, plus the terms in its own sales where it is `moving`."""

    supply: Supply
    gamma: Array
    table: Table
    sizes: Array | None  # Of each row's market.
    level: Array
    moving: Mask

    @classmethod
    def of(cls, supply: Supply, gamma: Array, table: Table, sizes: Array | None, omega: Array) -> "CostCurves":
        """`omega` includes any absorbed effects."""
        steady = [k for k in range(len(gamma)) if k not in supply.sales_places]
        level = formulas.evaluate([supply.columns[k] for k in steady], table) @ gamma[steady] + omega
        return cls(supply, gamma, table, sizes, level, np.ones(len(table), dtype=bool))

    def through(self, costs: Array, shares: Array) -> "CostCurves":
        """Shifted to pass through `costs`, where those are not NaN. Where `shares` is NaN, that cost is constant."""
        given, unsold = ~np.isnan(costs), np.isnan(shares)
        level = self.supply.index(costs) - np.where(unsold, 0, self._in_sales(np.where(unsold, 0.5, shares))[0])
        return replace(self, level=np.where(given, level, self.level), moving=self.moving & ~(given & unsold))

    def at(self, shares: Array) -> tuple[Array, Array]:
        """The costs, and their derivatives in each product's own share."""
        term, slope = self._in_sales(shares) * self.moving
        if not self.supply.is_log:
            return self.level + term, slope
        costs = np.exp(self.level + term)
        return costs, costs * slope

    def _in_sales(self, shares: Array) -> Array:
        supply, total = self.supply, np.zeros((2, len(shares)))
        columns, gamma = [supply.columns[k] for k in supply.sales_places], self.gamma[supply.sales_places]
        scales = sales_scales(supply, self.sizes) if columns else {}
        table = self.table.with_columns({name: shares * scale for name, scale in scales.items()})
        for name, scale in scales.items():
            terms = formulas.differentiate(columns, table, name) @ gamma
            total[0], total[1] = terms[0], total[1] + terms[1] * scale
        return total


def sales_scales(supply: Supply, sizes: Array | None) -> dict[str, Array | float]:
    """What turns a share into each column of sales that the cost function uses."""
    used = [name for name in supply.sales if any(column.uses(name) for column in supply.columns)]
    quantity = name_key(supply.spec.quantity or "")
    return {name: sizes if sizes is not None and name_key(name) == quantity else 1.0 for name in used}
