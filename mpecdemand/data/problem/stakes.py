"""Ownership given as the columns ownership0, ownership1, ...: the weights on each market's products, in row order."""

import re
from dataclasses import dataclass, replace

import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError
from mpecdemand.data.tables.cells import name_key
from mpecdemand.data.tables.table import Table


@dataclass(frozen=True)
class Stakes:
    """`weights[j, position[k]]` is the weight that the setter of price j puts on product k's profit.

    `firms` are the owners that the weights go with. `setters` are equal for rows of a market with the same weights.
    """

    weights: Array
    position: Indices
    firms: Indices
    setters: Indices
    source: Indices  # Each product's row in all of these, or -1 for an entrant.

    @classmethod
    def of(cls, table: Table, weights: Array, firms: Indices | None) -> "Stakes":
        markets, rows = table.markets.codes, np.arange(len(table))
        position = rows - table.starts[markets]
        weights = np.where(np.arange(weights.shape[1]) < np.diff(table.starts)[markets, None], weights, 0)
        bad = np.asarray(~(np.isfinite(weights) & (weights >= 0)).all(axis=1))
        table.refuse(bad, "An ownership weight is negative or missing", "Give a weight of zero or more.")
        remedy = "Ownership's column k is for the market's row k, so the rows must be in the order it was made for."
        table.refuse(np.abs(weights[rows, position] - 1) > 1e-9, "A product's weight on itself is not one", remedy)
        setters = np.unique(np.column_stack([markets, weights]), axis=0, return_inverse=True)[1].ravel()
        return cls(weights, position, setters if firms is None else firms, setters, rows)

    def following(self, places: Indices) -> "Stakes":
        return replace(self, source=places)


def read_stakes(table: Table, firm: str) -> Stakes | None:
    if not any(re.fullmatch(r"ownership\d+", name_key(header)) for header in table.headers):
        return None
    sizes = np.diff(table.starts)[table.markets.codes]
    weights = np.zeros((len(table), sizes.max()))
    for k in range(sizes.max()):
        if not table.has(name := f"ownership{k}"):
            raise InputError(
                f"There is no column '{name}', but a market has {sizes.max()} products. Give an ownership column for "
                "each, from ownership0, and leave those past a market's last product empty."
            )
        weights[:, k] = table.numbers(name, needed=k < sizes)
    return Stakes.of(table, weights, table.labels(firm).codes if table.has(firm) else None)
