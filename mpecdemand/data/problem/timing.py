"""Timing moments for panels: instruments for the innovations of shocks that follow an AR(1) process."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError, require_flag, suggestion
from mpecdemand.common.linear_algebra import basis_of
from mpecdemand.data import formulas
from mpecdemand.data.formulas import arithmetic
from mpecdemand.data.formulas.derivatives import Curve
from mpecdemand.data.formulas.generated import Generators
from mpecdemand.data.problem.effects import Effects
from mpecdemand.data.problem.instruments import require_independent
from mpecdemand.data.problem.parameters import Parameter, root_mean_square
from mpecdemand.data.problem.spec import Specification, column_names
from mpecdemand.data.tables.cells import name_key
from mpecdemand.data.tables.periods import time_ranks
from mpecdemand.data.tables.table import Table

SIDES, KINDS = ("demand", "supply"), ("innovations", "differences")
KEYS = ("time", "unit", "cross", *(f"{side}_{kind}" for side in SIDES for kind in KINDS))


@dataclass(frozen=True)
class TimingMoments:
    """basis'(now @ shock - phi * before @ shock). Rows that lack a lag are zero in all three."""

    side: str
    kind: str
    names: list[str]
    basis: Array
    now: Any
    before: Any
    n_rows: int

    @property
    def name(self) -> str:
        return f"{self.side}_{self.kind}"


class Timing:
    def __init__(self, table: Table, spec: Specification, endogenous: set[str]) -> None:
        assert spec.timing is not None
        self.table, self.spec, self._given, self._endogenous = table, spec, spec.timing, endogenous
        for key in self._given.keys() - set(KEYS):
            raise InputError(f"timing has no key '{key}'. {suggestion(key, KEYS)}")
        self._wanted = [(side, kind) for side in SIDES for kind in KINDS if f"{side}_{kind}" in self._given]
        if not self._wanted:
            raise InputError("timing needs instruments, such as demand_innovations='x + lag(x)'.")
        cross = self._given.get("cross", False)
        require_flag("cross, in timing,", cross)
        sides = list(dict.fromkeys(side for side, _ in self._wanted))
        if spec.supply is None and (cross or "supply" in sides):
            raise InputError("Timing moments of the cost shock need a cost function. Give supply.")
        self.previous = _previous_rows(table, self._given, spec)
        # A cost is in the units of price, and a demand shock in those of utility.
        linear = cross and spec.supply_form == "linear"
        sizes = {"demand": 1.0, "supply": root_mean_square(table.numbers(spec.price)[:, None])[0] if linear else 1.0}
        self.parameters = [
            Parameter("phi", (side,) if side == lagged else (side, lagged), float(sizes[side] / sizes[lagged]))
            for side in sides
            for lagged in (SIDES if cross else [side])
        ]

    @cached_property
    def moments(self) -> list[TimingMoments]:
        return [self._moments(side, kind) for side, kind in self._wanted]

    def _moments(self, side: str, kind: str) -> TimingMoments:
        table, name, n = self.table, f"{side}_{kind}", len(self.table)
        generators = Generators(table, self.spec.firm, self.spec.nest)
        columns = formulas.columns_of(self._given[name], table, name, intercept=False, expand=generators.expand)
        for column in columns:
            if used := {key for factor in column.factors for key in _unlagged(factor)} & self._endogenous:
                raise InputError(
                    f"The instrument '{column.name}' in {name} uses this period's {used.pop()}, which is endogenous. "
                    "Put it inside lag()."
                )
        functions = {**generators.functions, "lag": self._lag}
        depth = max([1 + (kind == "differences"), *(_depth(factor) for column in columns for factor in column.factors)])
        known = self._back(depth) >= 0
        if not columns or known.sum() <= len(columns):
            raise InputError(
                f"{name} has {len(columns)} instruments, and {known.sum()} rows with the {depth} earlier period(s) "
                "that they need. Give at least one instrument, and check time and unit."
            )
        matrix = formulas.evaluate(columns, table, functions) * known[:, None]
        names, rows = [column.name for column in columns], np.flatnonzero(known)
        require_independent(name, names, matrix, matrix, Effects({}))
        lags = [sparse.csr_array((np.ones(len(rows)), (rows, self._back(k)[rows])), (n, n)) for k in range(depth + 1)]
        now, before = (lags[0] - lags[1], lags[1] - lags[2]) if kind == "differences" else lags[:2]
        return TimingMoments(side, kind, names, basis_of(matrix), now, before, len(rows))

    def _back(self, periods: int) -> Indices:
        rows = np.arange(len(self.table))
        for _ in range(periods):
            rows = np.append(self.previous, -1)[rows]
        return rows

    def _lag(self, column: Curve, periods: Curve | None = None) -> Curve:
        """A row without that lag gets a stand-in, since it is left out afterwards."""
        rows = self._back(1 if periods is None else int(periods.value))
        return Curve(np.broadcast_to(column.value, len(rows))[rows])


def _previous_rows(table: Table, given: Mapping[str, Any], spec: Specification) -> Indices:
    """Each row's place one period earlier, or -1. Periods are the distinct values of `time`, in order."""
    time, units = given.get("time", spec.market), column_names("unit, in timing,", given.get("unit", spec.product))
    periods, codes = table.labels(time), np.zeros(len(table), dtype=int)
    for name in units:
        codes = table.labels(name).within(codes)
    keys = pd.Index(codes * (len(periods.levels) + 1) + time_ranks(periods.levels, time)[periods.codes])
    remedy = f"unit ({', '.join(units)}) must tell the rows of each '{time}' apart: add the place to it."
    table.refuse(np.asarray(keys.duplicated()), "A unit appears twice in one period", remedy)
    return keys.get_indexer(keys - 1)


def _depth(tree: ast.AST) -> int:
    """How many periods back an expression reaches."""
    inner = max(map(_depth, ast.iter_child_nodes(tree)), default=0)
    match tree:
        case ast.Call(func=ast.Name(id="lag"), args=[_]):
            return inner + 1
        case ast.Call(func=ast.Name(id="lag"), args=[_, ast.Constant(value=int(periods))]) if 0 < periods < 1000:
            return inner + periods
        case ast.Call(func=ast.Name(id="lag")):
            raise InputError(f"'{ast.unparse(tree)}' must be lag(x), or lag(x, periods) with a positive whole number.")
    return inner


def _unlagged(tree: ast.AST) -> set[str]:
    if isinstance(tree, ast.Name):
        return {name_key(tree.id)}
    if arithmetic.called(tree) == "lag":
        return set()
    children = tree.args if isinstance(tree, ast.Call) else ast.iter_child_nodes(tree)
    return {key for child in children for key in _unlagged(child)}
