"""Reading the numbers that a calibration matches, and finding each among the entries of the model's formulas."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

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


class TargetKind(NamedTuple):
    """One kind of target: what it is called, its definition, the open range of its values, and that range in words."""

    noun: str
    definition: str
    lowest: float
    highest: float
    rule: str


# By the name of the argument that gives them, which is also the name of their block on the model.
KINDS = {
    "margins": TargetKind(
        "margins",
        "`f = (p_j - c_j) / p_j`, by the firms' first-order conditions.",
        0,
        1,
        "A margin is (price - cost) / price, between 0 and 1.",
    ),
    "own_elasticities": TargetKind(
        "own-price elasticities",
        "`f = (p_j / q_j) dq_j / dp_j`, at the observed prices and shares.",
        -np.inf,
        0,
        "An own-price elasticity is negative.",
    ),
    "diversions": TargetKind(
        "diversion ratios",
        "`f` is the part of a product's lost sales that goes to another, as its price rises.",
        0,
        1,
        "A diversion ratio is a fraction, between 0 and 1.",
    ),
    "market_elasticity": TargetKind(
        "market elasticities",
        "`f` is the elasticity of total inside sales, as all prices rise in proportion.",
        -np.inf,
        0,
        "A market's elasticity is negative.",
    ),
}


@dataclass(frozen=True)
class Targets:
    """The targets of one kind.

    `formula` gives an array of shape (markets, products, columns). Target n is its entry for the product in the
    table's row `rows[n]`. If it has a column for each product, the target's is that of the product in row `columns[n]`.
    If it is `by_market`, it has one entry for each market, and `rows[n]` is any row of that market.
    """

    kind: str
    formula: Callable[[View], Any]
    labels: list[str]
    values: Array
    rows: Indices
    columns: Indices | None = None
    by_market: bool = False

    def indices_in(self, block: Block) -> Indices:
        """Return, for each entry of the formula on a block of markets, the index of its target, or -1 for none."""
        n_markets, n_products = block.rows.shape
        shape = (n_markets, 1 if self.by_market else n_products, 1 if self.columns is None else n_products)
        indices = np.full(shape, -1)
        position_of = {row: at for at, row in np.ndenumerate(np.where(block.present, block.rows, -1))}
        for n, row in enumerate(self.rows.tolist()):
            if row in position_of:
                market, product = position_of[row]
                column = 0 if self.columns is None else position_of[self.columns[n]][1]
                indices[market, 0 if self.by_market else product, column] = n
        return indices


def read_targets(problem: Problem, given: Mapping[str, Any]) -> list[Targets]:
    """Return the targets of each kind that has any. `given` holds the user's argument, or None, for each kind."""
    by_kind = [_read(problem, kind, argument) for kind, argument in given.items() if argument is not None]
    for targets in by_kind:
        kind = KINDS[targets.kind]
        in_range = (kind.lowest < targets.values) & (targets.values < kind.highest)
        if not in_range.all():
            n = int(in_range.argmin())
            raise InputError(f"{targets.kind} gives {targets.labels[n]} the value {targets.values[n]:g}. {kind.rule}")
    return [targets for targets in by_kind if targets.labels]


def _read(problem: Problem, kind: str, given: Any) -> Targets:
    if kind == "diversions":
        return _diversions(problem, given)
    if kind == "market_elasticity":
        return _market_elasticities(problem, given)
    return _by_product(problem, kind, given)


def _by_product(problem: Problem, kind: str, given: Any) -> Targets:
    """Read margins or own-price elasticities, which are given for some of the products."""
    values = Aligner(problem.table, problem.spec.product).numbers(given, kind, gaps=True)
    rows = np.flatnonzero(~np.isnan(values))
    formula: Any = conduct_of(problem).markups if kind == "margins" else View.own_elasticities
    labels = [_in_market(problem, row, _product_name(problem, row)) for row in rows]
    return Targets(kind, formula, labels, values[rows], rows)


def _market_elasticities(problem: Problem, given: Any) -> Targets:
    """Read one elasticity for every market, or a mapping from some of the markets to theirs."""
    table = problem.table
    if not isinstance(given, Real | Mapping | pd.Series):
        raise InputError("market_elasticity must be a number, or a mapping from markets to numbers.")
    by_market = dict.fromkeys(table.markets.levels, given) if isinstance(given, Real) else dict(given.items())
    rows = table.starts[market_codes(table, list(by_market))]
    labels = [_in_market(problem, row, "all products") for row in rows]
    values = np.array(list(by_market.values()), dtype=float)
    return Targets("market_elasticity", View.market_elasticity, labels, values, rows, by_market=True)


def _diversions(problem: Problem, given: Any) -> Targets:
    """Read diversion ratios by (from, to), which holds in every market that has both, or by (market, from, to)."""
    usage = "diversions maps (from, to), or (market, from, to), to a number. 'outside' is the outside good."
    if not hasattr(given, "items"):
        raise InputError(usage)
    labels = []
    values = []
    sources = []
    destinations = []
    for key, value in flattened(given).items():
        is_pair = isinstance(key, tuple) and len(key) in (2, 3) and key[-1] != key[-2]
        if not is_pair or not isinstance(value, Real):
            raise InputError(usage)
        for source, destination in zip(*_rows_of_diversion(problem, key), strict=True):
            labels.append(_in_market(problem, source, f"{key[-2]} to {key[-1]}"))
            values.append(float(value))
            sources.append(source)
            destinations.append(destination)
    # The matrix of diversion ratios has a row for each destination, and a column for each source.
    rows = np.array(destinations, dtype=int)
    columns = np.array(sources, dtype=int)
    return Targets("diversions", View.diversion_ratios, labels, np.array(values), rows, columns)


def _rows_of_diversion(problem: Problem, key: tuple[Any, ...]) -> tuple[Indices, Indices]:
    """Return the rows of a diversion's source and of its destination, in each market that the key refers to."""
    table = problem.table
    source, destination = key[-2:]
    if destination == "outside" and table.labels(problem.spec.product).find(["outside"])[0] < 0:
        destination = source  # The matrix has the diversion to the outside good on its diagonal.
    sources = _rows_of_product(problem, source)
    destinations = _rows_of_product(problem, destination)
    codes = table.markets.codes
    markets, in_sources, in_destinations = np.intersect1d(codes[sources], codes[destinations], return_indices=True)
    kept = markets == market_codes(table, key[:1]) if len(key) == 3 else np.ones(len(markets), dtype=bool)
    if not kept.any():
        raise InputError(f"No market has both products of the diversion {key}. Check them.")
    return sources[in_sources[kept]], destinations[in_destinations[kept]]


def _rows_of_product(problem: Problem, name: Any) -> Indices:
    """Return the rows of a product that a diversion names, or refuse a name that the table lacks."""
    products = problem.table.labels(problem.spec.product)
    code = products.find([name])[0]
    if code < 0:
        raise InputError(f"There is no product {name}, which diversions names. {suggestion(name, products.levels)}")
    return np.flatnonzero(products.codes == code)


def _product_name(problem: Problem, row: Any) -> str:
    """Return a row's product, or its label in the user's table if there is no product column."""
    table, column = problem.table, problem.spec.product
    return label_text(table.labels(column).values[row] if table.has(column) else table.frame.index[table.order[row]])


def _in_market(problem: Problem, row: Any, text: str) -> str:
    """Return a target's label, which names the row's market if there are several."""
    markets = problem.table.markets
    return text if len(markets.levels) == 1 else f"{text} in {label_text(markets.values[row])}"
