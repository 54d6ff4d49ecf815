"""`Column`: the recipe for one column of a design matrix, which can be evaluated and differentiated on any table."""

import ast
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import mul
from typing import NamedTuple

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, listing
from mpecdemand.common.limits import require_memory
from mpecdemand.data.formulas import arithmetic, derivatives
from mpecdemand.data.formulas.derivatives import Curve
from mpecdemand.data.tables.cells import level_test, name_key
from mpecdemand.data.tables.table import Table

INTERCEPT = "const"
# An estimate of memory for each value of a design matrix: eight bytes, with room for two working copies.
BYTES_PER_VALUE = 3 * 8

# The functions that a formula may call, by name.
Functions = Mapping[str, Callable[..., Curve]]


class Indicator(NamedTuple):
    """The dummy for one `level` of a categorical `column`, which had the levels `known` in the estimation sample."""

    column: str
    level: str
    known: frozenset[str]

    def values(self, table: Table) -> Array:
        """Return the dummy on a table's rows. A level that was not known is refused, since it has no coefficient."""
        labels = table.labels(self.column)
        if unseen := labels.codes_by_text.keys() - self.known:
            raise InputError(
                f"Column '{self.column}' has levels with no estimate: {listing(sorted(unseen))}. Use known levels."
            )
        return 1.0 * (labels.codes == labels.codes_by_text.get(self.level, -1))


@dataclass(frozen=True)
class Column:
    """One column of a design matrix: the product of some arithmetic `factors` and some `indicators`.

    For example, "log(prices):C(brand)[T.b]" has one of each. The intercept has neither.
    """

    name: str
    factors: tuple[ast.expr, ...] = ()
    indicators: tuple[Indicator, ...] = ()

    @property
    def variables(self) -> set[str]:
        """The `name_key` of each of the table's columns that this one is made from."""
        names = {level_test(name)[0] for factor in self.factors for name in arithmetic.names_in(factor)}
        names |= {indicator.column for indicator in self.indicators}
        return {name_key(name) for name in names}

    def uses(self, variable: str) -> bool:
        """Return whether this column is made from the table's column `variable`."""
        return name_key(variable) in self.variables

    def is_named(self, name: str) -> bool:
        """Return whether a user's `name` means this column. Spaces and backticks are ignored, and "1" is "const"."""
        wanted = _compact(name)
        return _compact(self.name) == (INTERCEPT if wanted == "1" else wanted)

    def curve(self, table: Table, variable: str | None = None, functions: Functions = derivatives.FUNCTIONS) -> Curve:
        """Return the values on a table's rows, with their first two derivatives in `variable` if one is named."""

        def lookup(name: str) -> Curve:
            is_variable = variable is not None and name_key(name) == name_key(variable)
            return Curve(table.numbers(name), 1.0 if is_variable else None)

        with np.errstate(all="ignore"):
            parts = [arithmetic.evaluate(factor, lookup, functions, derivatives.constant) for factor in self.factors]
            parts += [Curve(indicator.values(table)) for indicator in self.indicators]
            return reduce(mul, parts) if parts else derivatives.constant(1.0)


def find_column(columns: Sequence[Column], name: str) -> int | None:
    """Return the index of the column that a user's `name` means, or None."""
    return next((k for k, column in enumerate(columns) if column.is_named(name)), None)


def evaluate(columns: Sequence[Column], table: Table, functions: Functions = derivatives.FUNCTIONS) -> Array:
    """Return the columns' values as (rows, columns), in market order. A value that is not finite is refused."""
    require_memory(
        BYTES_PER_VALUE * len(table) * len(columns),
        f"{len(columns):,} columns of {len(table):,} rows",
        "Use absorb for dummies.",
    )
    matrix = np.empty((len(table), len(columns)), order="F")
    remedy = "Look for a logarithm or a division of zero, or a root of a negative number."
    for k, column in enumerate(columns):
        matrix[:, k] = column.curve(table, None, functions).value
        table.refuse(~np.isfinite(matrix[:, k]), f"The term '{column.name}' is not finite", remedy)
    return matrix


def differentiate(columns: Sequence[Column], table: Table, variable: str) -> Array:
    """Return the columns' values and their first and second derivatives in one variable, as (3, rows, columns).

    Unlike `evaluate`, this does not refuse values that are not finite.
    """
    stack = np.zeros((3, len(table), len(columns)))
    for k, column in enumerate(columns):
        curve = column.curve(table, variable)
        stack[0, :, k] = curve.value
        if curve.first is not None:
            stack[1, :, k] = curve.first
            stack[2, :, k] = curve.second
    return stack


def _compact(name: str) -> str:
    return name.replace(" ", "").replace("`", "")
