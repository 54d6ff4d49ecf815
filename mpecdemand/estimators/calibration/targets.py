"""The numbers that a calibration matches, each with its place in a block of the model's own."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError, suggestion
from mpecdemand.data.problem.problem import Problem
from mpecdemand.data.tables.alignment import Aligner, flattened
from mpecdemand.data.tables.cells import label_text
from mpecdemand.demand.responses import View
from mpecdemand.demand.system import market_codes
from mpecdemand.kernel.blocks import Block
from mpecdemand.supply.games.factory import conduct_of

RANGES = {
    "margins": (0, 1, "A margin is (price - cost) / price, between 0 and 1."),
    "own_elasticities": (-np.inf, 0, "An own-price elasticity is negative."),
    "diversions": (0, 1, "A diversion ratio is a fraction, between 0 and 1."),
    "market_elasticity": (-np.inf, 0, "A market's elasticity is negative."),
}


@dataclass(frozen=True)
class Targets:
    """Target n is the entry of `formula` in the row `rows[n]`, and the column `columns[n]` if it has any."""

    kind: str
    formula: Callable[[View], Any]
    labels: list[str]
    values: Array
    rows: Indices
    columns: Indices | None = None

    def places(self, block: Block) -> Indices:
        """Each entry's target, or -1."""
        width = 1 if self.columns is None else block.rows.shape[1]
        places = np.full((len(block.rows), 1 if self.kind == "market_elasticity" else block.rows.shape[1], width), -1)
        where = {row: at for at, row in np.ndenumerate(np.where(block.present, block.rows, -1))}
        for n, row in enumerate(self.rows.tolist()):
            if row in where:
                column = 0 if self.columns is None else where[self.columns[n]][1]
                places[where[row][0], where[row][1] % places.shape[1], column] = n
        return places


def read_targets(problem: Problem, given: Mapping[str, Any]) -> list[Targets]:
    readers = {"diversions": _diversions, "market_elasticity": _by_market}
    every = [
        readers.get(kind, partial(_by_product, kind))(problem, own) for kind, own in given.items() if own is not None
    ]
    for targets in every:
        low, high, rule = RANGES[targets.kind]
        for n in np.flatnonzero(~((low < targets.values) & (targets.values < high))):
            raise InputError(f"{targets.kind} gives {targets.labels[n]} the value {targets.values[n]:g}. {rule}")
    return [targets for targets in every if targets.labels]


def _label(problem: Problem, row: Any, text: str | None = None) -> str:
    table, product = problem.table, problem.spec.product
    if text is None:
        text = label_text(
            table.labels(product).values[row] if table.has(product) else table.frame.index[table.order[row]]
        )
    return text if len(table.markets.levels) == 1 else f"{text} in {label_text(table.markets.values[row])}"


def _by_product(kind: str, problem: Problem, given: Any) -> Targets:
    values = Aligner(problem.table, problem.spec.product).numbers(given, kind, gaps=True)
    rows = np.flatnonzero(~np.isnan(values))
    formula: Any = View.own_elasticities
    if kind == "margins":
        formula = conduct_of(problem).markups
    return Targets(kind, formula, [_label(problem, row) for row in rows], values[rows], rows)


def _by_market(problem: Problem, given: Any) -> Targets:
    table = problem.table
    if not isinstance(given, Real | Mapping | pd.Series):
        raise InputError("market_elasticity must be a number, or a mapping from markets to numbers.")
    own = dict.fromkeys(table.markets.levels, given) if isinstance(given, Real) else dict(given.items())
    rows = table.starts[market_codes(table, list(own))]
    labels = [_label(problem, row, "all products") for row in rows]
    return Targets("market_elasticity", View.market_elasticity, labels, np.array(list(own.values()), dtype=float), rows)


def _diversions(problem: Problem, given: Any) -> Targets:
    """By (from, to), or by (market, from, to). To "outside" is to the outside good."""
    table, products = problem.table, problem.table.labels(problem.spec.product)
    found: list[Any] = []
    for key, value in flattened(given).items() if hasattr(given, "items") else [(None, None)]:
        if not isinstance(key, tuple) or len(key) not in (2, 3) or key[-1] == key[-2] or not isinstance(value, Real):
            raise InputError(
                "diversions maps (from, to), or (market, from, to), to a number. 'outside' is the outside good."
            )
        names = [key[-2], key[-2] if key[-1] == "outside" and products.find(["outside"])[0] < 0 else key[-1]]
        codes = [products.find([name])[0] for name in names]
        for name in (name for name, code in zip(names, codes, strict=True) if code < 0):
            raise InputError(f"There is no product {name}, which diversions names. {suggestion(name, products.levels)}")
        source, destination = (np.flatnonzero(products.codes == code) for code in codes)
        markets, here, there = np.intersect1d(
            table.markets.codes[source], table.markets.codes[destination], return_indices=True
        )
        kept = markets == market_codes(table, key[:1]) if len(key) == 3 else markets >= 0
        if not kept.any():
            raise InputError(f"No market has both products of the diversion {key}. Check them.")
        text = f"{key[-2]} to {key[-1]}"
        found += [
            (_label(problem, a, text), float(value), b, a)
            for a, b in zip(source[here[kept]], destination[there[kept]], strict=True)
        ]
    labels, values, rows, columns = ([own[k] for own in found] for k in range(4))
    return Targets(
        "diversions",
        View.diversion_ratios,
        labels,
        np.array(values),
        np.array(rows, dtype=int),
        np.array(columns, dtype=int),
    )
