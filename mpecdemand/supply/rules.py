"""The rules under which firms set prices: who owns what, whose profits they weigh, and the taxes that they pay."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError
from mpecdemand.data.problem.stakes import Stakes
from mpecdemand.data.tables.alignment import Aligner
from mpecdemand.data.tables.cells import name_key
from mpecdemand.data.tables.table import Labels
from mpecdemand.demand.system import Demand
from mpecdemand.supply.ownership import Ownership


@dataclass(frozen=True)
class Rules:
    """A seller receives `retained` times the price, less `unit_tax`."""

    ownership: Ownership
    unit_tax: Array
    retained: Array

    @classmethod
    def of(
        cls, demand: Demand, firms: Any = None, ownership: Any = None, unit_tax: Any = None, ad_valorem_tax: Any = None
    ) -> "Rules":
        """At the observed prices. What is not given is as in the model."""
        problem, rows = demand.problem, Aligner(demand.table, demand.problem.spec.product)
        owners = Ownership.in_model(
            problem, demand.conduct, None if firms is None else rows.firms(firms, problem.spec.firm)
        )
        plain = cls(owners, np.zeros(len(demand.table)), np.ones(len(demand.table)))
        return plain._with(rows, ownership, owners.firms, unit_tax, ad_valorem_tax)

    def changed(
        self, rows: Aligner, column: str, firms: Any, ownership: Any, unit_tax: Any, ad_valorem_tax: Any
    ) -> "Rules":
        """On the aligner's table. What is not given carries over."""
        old, places = self.ownership, np.arange(len(rows.table)) if rows.places is None else rows.places
        if firms is None and not rows.table.has(column) and old.stakes is not None:
            owners = Labels(
                np.where(places < 0, -1, old.firms.codes[places]) + 1, pd.RangeIndex(len(old.firms.levels) + 1)
            )
        else:
            owners = rows.firms(firms, column)
        codes = owners.find(old.firms.levels)
        weights = [(int(codes[a]), int(codes[b]), w) for a, b, w in old.weights if min(codes[a], codes[b]) >= 0]
        carried = Ownership(owners, weights, old.conduct, old.stakes and old.stakes.following(places))
        taxes = (
            _carried(own, places, rows, name, given)
            for own, name, given in (
                (self.unit_tax, "unit_tax", unit_tax),
                (self.retained, "ad_valorem_tax", ad_valorem_tax),
            )
        )
        return Rules(carried, *taxes)._with(rows, ownership, old.firms, unit_tax, ad_valorem_tax)

    def _with(self, rows: Aligner, ownership: Any, earlier: Labels, unit_tax: Any, ad_valorem_tax: Any) -> "Rules":
        rules = (
            self
            if ownership is None
            else replace(self, ownership=_read(ownership, rows, self.ownership.firms, earlier))
        )
        if unit_tax is not None:
            given = rows.numbers(unit_tax, "The tax")
            rules = replace(rules, unit_tax=np.where(np.isnan(given), rules.unit_tax, given))
        if ad_valorem_tax is not None:
            rate = rows.numbers(ad_valorem_tax, "The tax")
            rows.table.refuse(rate <= -1, "ad_valorem_tax is -1 or less", "Give it as a fraction, such as 0.2.")
            rules = replace(rules, retained=np.where(np.isnan(rate), rules.retained, 1 / (1 + rate)))
        return rules


def _carried(values: Array, places: Indices, rows: Aligner, name: str, given: Any) -> Array:
    """An entrant pays the tax that every incumbent does."""
    if given is None and np.ptp(values):
        rows.table.refuse(places < 0, "Taxes differ by product, so none is known for the entrant", f"Give {name}.")
    return values[places]


def _read(given: Any, rows: Aligner, firms: Labels, earlier: Labels) -> Ownership:
    """One number, a mapping or a frame over pairs of firms, or a matrix over products."""
    if isinstance(given, pd.DataFrame) and set(given.index) == set(given.columns):
        if name_key(given.index.name) != name_key(rows.product):
            return Ownership.of(firms, given.stack().to_dict(), earlier)
        table, labels = rows.table, rows.table.labels(rows.product)
        own = Labels(np.arange(len(given)), given.index).find(labels.levels)[labels.codes]
        table.refuse(own < 0, "The ownership matrix lacks the product", "Give it a row and a column.")
        columns = (table.starts[table.markets.codes, None] + np.arange(np.diff(table.starts).max())).clip(
            0, len(table) - 1
        )
        weights = given[given.index].to_numpy(dtype=float)[own[:, None], own[columns]]
    elif np.ndim(given) == 2:
        table, weights = rows.table, np.array(given, dtype=float)
        if weights.shape != (shape := (len(table), int(np.diff(table.starts).max()))):
            raise InputError(
                f"An ownership array must be {shape[0]:,} by {shape[1]}: for each row, the weights on its market's "
                f"products in row order. For weights between firms, give a data frame that is labelled by firm."
            )
        weights = weights[table.order]
    else:
        return Ownership.of(firms, given, earlier)
    return Ownership(firms, [], 0.0, Stakes.of(table, weights, firms.codes))
