"""The rules under which firms compete: the game, who owns what, whose profits they weigh, and their taxes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError
from mpecdemand.data.problem.stakes import Stakes
from mpecdemand.data.tables.alignment import Aligner
from mpecdemand.data.tables.cells import name_key
from mpecdemand.data.tables.labels import Labels
from mpecdemand.data.tables.table import Table
from mpecdemand.demand.system import Demand
from mpecdemand.supply.conduct import Conduct
from mpecdemand.supply.games.factory import fitted_conduct
from mpecdemand.supply.ownership import FirmWeight, Ownership


@dataclass(frozen=True)
class Rules:
    """The conduct and the taxes on the rows of one table. A seller receives `retained` * price - `unit_tax`.

    The arguments `firms`, `ownership`, `unit_tax` and `ad_valorem_tax` below are the user's, as `counterfactual`
    describes them.
    """

    conduct: Conduct
    unit_tax: Array
    retained: Array

    @classmethod
    def of(
        cls, demand: Demand, firms: Any = None, ownership: Any = None, unit_tax: Any = None, ad_valorem_tax: Any = None
    ) -> "Rules":
        """Return the rules at the observed prices. What is not given is as in the model, which has no taxes."""
        spec = demand.problem.spec
        rows = Aligner(demand.table, spec.product)
        conduct = fitted_conduct(demand, None if firms is None else rows.firms(firms, spec.firm))
        untaxed = cls(conduct, np.zeros(len(demand.table)), np.ones(len(demand.table)))
        return untaxed._with_ownership(rows, ownership, untaxed.firms)._with_taxes(rows, unit_tax, ad_valorem_tax)

    @property
    def firms(self) -> Labels:
        """The owner of each row."""
        return self.conduct.ownership.firms

    def received(self, prices: Array) -> Array:
        """Return what the seller has left of each price after taxes."""
        return prices * self.retained - self.unit_tax

    def changed(
        self,
        rows: Aligner,
        firm_column: str,
        firms: Any = None,
        ownership: Any = None,
        unit_tax: Any = None,
        ad_valorem_tax: Any = None,
    ) -> "Rules":
        """Return the rules on the aligner's table, which may be a changed one. What is not given carries over."""
        old_rows = np.arange(len(rows.table)) if rows.original_rows is None else rows.original_rows
        owners = _carried_ownership(self.conduct.ownership, rows, old_rows, firm_column, firms)
        if unit_tax is None:
            _require_common_tax(self.unit_tax, rows.table, old_rows, "unit_tax")
        if ad_valorem_tax is None:
            _require_common_tax(self.retained, rows.table, old_rows, "ad_valorem_tax")
        # An entrant's old row is -1, so it pays what the last incumbent does.
        carried = Rules(self.conduct.moved_to(rows, owners), self.unit_tax[old_rows], self.retained[old_rows])
        return carried._with_ownership(rows, ownership, self.firms)._with_taxes(rows, unit_tax, ad_valorem_tax)

    def _with_ownership(self, rows: Aligner, given: Any, earlier: Labels) -> "Rules":
        """Replace every weight on others' profits by those `given`, which may also name the `earlier` firms."""
        if given is None:
            return self
        return replace(self, conduct=replace(self.conduct, ownership=_read_ownership(given, rows, self.firms, earlier)))

    def _with_taxes(self, rows: Aligner, unit_tax: Any, ad_valorem_tax: Any) -> "Rules":
        """Replace the taxes in the rows for which any are given."""
        rules = self
        if unit_tax is not None:
            given = rows.numbers(unit_tax, "The tax")
            rules = replace(rules, unit_tax=np.where(np.isnan(given), rules.unit_tax, given))
        if ad_valorem_tax is not None:
            rate = rows.numbers(ad_valorem_tax, "The tax")
            rows.table.refuse(rate <= -1, "ad_valorem_tax is -1 or less", "Give it as a fraction, such as 0.2.")
            rules = replace(rules, retained=np.where(np.isnan(rate), rules.retained, 1 / (1 + rate)))
        return rules


def _carried_ownership(old: Ownership, rows: Aligner, old_rows: Indices, firm_column: str, firms: Any) -> Ownership:
    """Return the ownership of a changed table, with the weights between the firms and products that remain."""
    if firms is None and not rows.table.has(firm_column) and old.stakes is not None:
        # Ownership columns alone name no firms. Incumbents keep their owners, and entrants are one new firm, 0.
        codes = np.where(old_rows < 0, 0, old.firms.codes[old_rows] + 1)
        owners = Labels(codes, pd.RangeIndex(len(old.firms.levels) + 1))
    else:
        owners = rows.firms(firms, firm_column)
    new_codes = owners.find(old.firms.levels).tolist()
    firm_weights = [
        FirmWeight(new_codes[firm], new_codes[other], weight)
        for firm, other, weight in old.firm_weights
        if new_codes[firm] >= 0 and new_codes[other] >= 0
    ]
    stakes = None if old.stakes is None else old.stakes.following(old_rows)
    return Ownership(owners, firm_weights, old.rival_weight, stakes)


def _require_common_tax(old_values: Array, table: Table, old_rows: Indices, name: str) -> None:
    """Refuse an entrant whose tax is not given, unless every incumbent pays the same."""
    if np.ptp(old_values):
        table.refuse(old_rows < 0, "Taxes differ by product, so none is known for the entrant", f"Give {name}.")


def _read_ownership(given: Any, rows: Aligner, firms: Labels, earlier: Labels) -> Ownership:
    """Read one number, a mapping or a square frame over firms, or a square frame or an array over products."""
    if isinstance(given, pd.DataFrame) and set(given.index) == set(given.columns):
        if name_key(given.index.name) != name_key(rows.product):
            return Ownership.of(firms, given.stack().to_dict(), earlier)
        weights = _weights_from_frame(given, rows.table, rows.table.labels(rows.product))
    elif np.ndim(given) == 2:
        weights = _weights_from_array(np.array(given, dtype=float), rows.table)
    else:
        return Ownership.of(firms, given, earlier)
    return Ownership(firms, stakes=Stakes.of(rows.table, weights, firms.codes))


def _weights_from_frame(frame: pd.DataFrame, table: Table, products: Labels) -> Array:
    """Return each row's weights on its market's products, from a frame that is labelled by product on both axes."""
    in_frame = Labels(np.arange(len(frame)), frame.index).find(products.levels)[products.codes]
    table.refuse(in_frame < 0, "The ownership matrix lacks the product", "Give it a row and a column.")
    # Columns past a market's last product are ignored, so they may point at any row.
    market_rows = table.starts[table.markets.codes, None] + np.arange(np.diff(table.starts).max())
    market_rows = market_rows.clip(0, len(table) - 1)
    return frame[frame.index].to_numpy(dtype=float)[in_frame[:, None], in_frame[market_rows]]


def _weights_from_array(weights: Array, table: Table) -> Array:
    """Check an array that has each row's weights on its market's products, and put its rows in market order."""
    width = int(np.diff(table.starts).max())
    if weights.shape != (len(table), width):
        raise InputError(
            f"An ownership array must be {len(table):,} by {width}: for each row, the weights on its market's "
            f"products in row order. For weights between firms, give a data frame that is labelled by firm."
        )
    return weights[table.order]
