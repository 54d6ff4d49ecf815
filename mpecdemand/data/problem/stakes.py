"""Ownership given as the columns ownership0, ownership1 and so on, as in PyBLP.

In a product's row, column k holds the weight that the setter of its price puts on the profit of the market's k-th
product, counting the market's rows in the user's order.
"""

import re
from dataclasses import dataclass, replace

import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError
from mpecdemand.data.tables.cells import name_key
from mpecdemand.data.tables.table import Table

# A product's weight on itself may miss one by this much, which allows for rounding in weights that were computed.
OWN_WEIGHT_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Stakes:
    """Profit weights: the setter of price j puts `weights[j, position[k]]` on the profit of product k in its market.

    Attributes
    ----------
    weights
        The weights as (rows, products in the largest market), with zeros past a market's last product.
    position
        Each row's position within its market.
    firms
        A code for each row's owner, under the ownership that the weights describe.
    setters
        A code that is equal for the rows of a market that have the same weights, and so maximise the same objective.
    source
        For each product of the table in use, its row in the arrays above, or -1 for an entrant. It differs from the
        identity only when a scenario has changed the products.
    """

    weights: Array
    position: Indices
    firms: Indices
    setters: Indices
    source: Indices

    @classmethod
    def of(cls, table: Table, weights: Array, firms: Indices | None) -> "Stakes":
        """Check the weights for a table's rows. Without `firms`, each distinct price setter counts as a firm."""
        markets = table.markets.codes
        rows = np.arange(len(table))
        position = rows - table.starts[markets]
        in_market = np.arange(weights.shape[1]) < np.diff(table.starts)[markets, None]
        weights = np.where(in_market, weights, 0)

        bad = np.asarray(~(np.isfinite(weights) & (weights >= 0)).all(axis=1))
        table.refuse(bad, "An ownership weight is negative or missing", "Give a weight of zero or more.")
        table.refuse(
            np.abs(weights[rows, position] - 1) > OWN_WEIGHT_TOLERANCE,
            "A product's weight on itself is not one",
            "Ownership's column k is for the market's row k, so the rows must be in the order it was made for.",
        )
        setters = np.unique(np.column_stack([markets, weights]), axis=0, return_inverse=True)[1].ravel()
        return cls(weights, position, setters if firms is None else firms, setters, rows)

    def following(self, source: Indices) -> "Stakes":
        """Return the same weights for a changed table, whose products come from the rows `source`, or -1 if new."""
        return replace(self, source=source)


def read_stakes(table: Table, firm: str) -> Stakes | None:
    """Return the weights in a table's ownership columns, or None if it has none. The column `firm` may be absent."""
    if not any(re.fullmatch(r"ownership\d+", name_key(header)) for header in table.headers):
        return None
    market_sizes = np.diff(table.starts)[table.markets.codes]
    width = market_sizes.max()
    weights = np.zeros((len(table), width))
    for k in range(width):
        name = f"ownership{k}"
        if not table.has(name):
            raise InputError(
                f"There is no column '{name}', but a market has {width} products. Give an ownership column for "
                "each, from ownership0, and leave those past a market's last product empty."
            )
        weights[:, k] = table.numbers(name, needed=k < market_sizes)
    return Stakes.of(table, weights, table.labels(firm).codes if table.has(firm) else None)
