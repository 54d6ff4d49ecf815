"""Lags in a panel: which row holds a unit's earlier period, and how far back a formula's lag() calls reach."""

import ast
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Indices
from mpecdemand.common.errors import InputError
from mpecdemand.data.formulas import arithmetic
from mpecdemand.data.formulas.derivatives import Curve
from mpecdemand.data.tables.cells import name_key
from mpecdemand.data.tables.periods import time_ranks
from mpecdemand.data.tables.table import Table

# Each period of a lag takes a pass over the rows, so a mistyped lag(x, 10000000) is refused before it runs.
LONGEST_LAG = 999


@dataclass(frozen=True)
class Lags:
    """The links between a panel's periods. `previous[r]` is the row of row r's unit one period earlier, or -1."""

    previous: Indices

    @classmethod
    def of(cls, table: Table, time: str, units: list[str]) -> "Lags":
        """Link the rows that agree in the columns `units`. The periods are the distinct values of `time`, in order."""
        periods = table.labels(time)
        unit_codes = np.zeros(len(table), dtype=int)
        for name in units:
            unit_codes = table.labels(name).within(unit_codes)
        # A unit's periods get consecutive keys. One key is left unused between units, so that a unit's first period
        # never follows another's last.
        ranks = time_ranks(periods.levels, time)[periods.codes]
        keys = pd.Index(unit_codes * (len(periods.levels) + 1) + ranks)
        remedy = f"unit ({', '.join(units)}) must tell the rows of each '{time}' apart: add the place to it."
        table.refuse(np.asarray(keys.duplicated()), "A unit appears twice in one period", remedy)
        return cls(keys.get_indexer(keys - 1))

    def rows(self, periods: int) -> Indices:
        """Return each row's row so many periods earlier, or -1 if its unit is absent then or at any time between."""
        previous = np.append(self.previous, -1)  # Index -1 leads to -1 again.
        rows = np.arange(len(self.previous))
        for _ in range(periods):
            rows = previous[rows]
        return rows

    def lag(self, column: Curve, periods: Curve | None = None) -> Curve:
        """Evaluate lag() in a formula. A row without that lag gets an arbitrary value, and the caller leaves it out."""
        rows = self.rows(1 if periods is None else int(periods.value))
        return Curve(np.broadcast_to(column.value, len(rows))[rows])


def lag_depth(tree: ast.AST) -> int:
    """Return how many periods back an expression reaches, such as 3 for lag(lag(x), 2)."""
    inner = max(map(lag_depth, ast.iter_child_nodes(tree)), default=0)
    match tree:
        case ast.Call(func=ast.Name(id="lag"), args=[_]):
            return inner + 1
        case ast.Call(func=ast.Name(id="lag"), args=[_, ast.Constant(value=int(periods))]) if (
            0 < periods <= LONGEST_LAG
        ):
            return inner + periods
        case ast.Call(func=ast.Name(id="lag")):
            raise InputError(f"'{ast.unparse(tree)}' must be lag(x), or lag(x, periods) with a positive whole number.")
    return inner


def unlagged_columns(tree: ast.AST) -> set[str]:
    """Return the `name_key` of each column that an expression uses outside every lag()."""
    if isinstance(tree, ast.Name):
        return {name_key(tree.id)}
    if arithmetic.called(tree) == "lag":
        return set()
    children = tree.args if isinstance(tree, ast.Call) else ast.iter_child_nodes(tree)
    return {key for child in children for key in unlagged_columns(child)}
