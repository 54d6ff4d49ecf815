"""Sums of linear and quadratic monomials, which are read directly because that is much faster than the graph."""

from typing import Any

import numpy as np
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import ScalarVar, VarData
from pyomo.core.expr import numeric_expr as expr

from mpecdemand.common.arrays import Array
from mpecdemand.solver.bridge.columns import Columns
from mpecdemand.solver.bridge.functions import is_data, number
from mpecdemand.solver.bridge.sparsity import indices, summed

VARIABLES = {VarData, ScalarVar}
SUMS = {expr.LinearExpression, expr.SumExpression}
PRODUCTS = {expr.MonomialTermExpression, expr.ProductExpression}


class Monomials:
    """The terms read so far, in flat lists: (row, column, slope) and (row, left, right, factor)."""

    def __init__(self, columns: Columns) -> None:
        self.constants: dict[int, float] = {}
        self.linear: list[float] = []
        self.quadratic: list[float] = []
        self._columns = columns

    def read(self, row: int, body: Any) -> bool:
        """Add the body if it is a sum of terms like 2, x, p * x, p * x**2 and x * y. Otherwise add nothing."""
        marks = len(self.linear), len(self.quadratic)
        if self._read(row, body):
            return True
        del self.linear[marks[0] :], self.quadratic[marks[1] :]
        return False

    def _read(self, row: int, body: Any) -> bool:
        linear, columns, constant = self.linear, self._columns, 0.0
        waiting, opened = [(1.0, body.args if type(body) in SUMS else (body,))], set()
        while waiting:
            weight, terms = waiting.pop()
            for term in terms:
                factor, kind = weight, type(term)
                if kind in PRODUCTS:
                    first, second = term.args
                    if type(first) is float:
                        factor, term, kind = weight * first, second, type(second)
                    elif type(first) is ParamData:
                        factor, term, kind = weight * first(), second, type(second)
                    elif is_data(first):
                        factor, term, kind = weight * number(first), second, type(second)
                if kind in VARIABLES:
                    linear += row, columns(term), factor
                elif kind is expr.PowExpression:
                    base, power = term.args
                    if type(base) not in VARIABLES or type(power) not in (int, float) or power != 2:
                        return False
                    self.quadratic += row, (column := columns(base)), column, factor
                elif is_data(term):
                    constant += factor * number(term)
                elif id(term) in opened:  # Following every path to a shared part can take exponential time.
                    return False
                elif kind in SUMS or kind is expr.NegationExpression or term.is_named_expression_type():
                    opened.add(id(term))
                    waiting.append((-factor if kind is expr.NegationExpression else factor, term.args))
                elif kind not in PRODUCTS:
                    return False
                elif is_data(term.args[0]):
                    waiting.append((factor, (term,)))
                elif not self._read_pair(row, factor, *term.args):
                    return False
        if constant:
            self.constants[row] = constant
        return True

    def _read_pair(self, row: int, factor: float, first: Any, second: Any) -> bool:
        if type(first) is expr.MonomialTermExpression:
            factor, first = factor * number(first.args[0]), first.args[1]
        if type(first) not in VARIABLES or type(second) not in VARIABLES:
            return False
        left, right = self._columns(first), self._columns(second)
        self.quadratic += row, left, right, factor
        # A factor held at zero can make the row constant, which the graph sees.
        return self._columns.held.get(left) != 0 and self._columns.held.get(right) != 0


class PolynomialRows:
    def __init__(self, monomials: Monomials, n_rows: int) -> None:
        self._constants = np.zeros(n_rows)
        self._constants[list(monomials.constants)] = list(monomials.constants.values())
        linear, quadratic = _table(monomials.linear, 3), _table(monomials.quadratic, 4)
        (self._linear_rows, self._columns), self._slopes = indices(linear[:2]), linear[2]
        (self._pair_rows, self._left, self._right), self._products = indices(quadratic[:3]), quadratic[3]
        self._bends = self._products * (1 + (self._left == self._right))
        self.jacobian_pattern = (
            np.concatenate([self._linear_rows, self._pair_rows, self._pair_rows]),
            np.concatenate([self._columns, self._left, self._right]),
        )
        self.hessian_pattern = (self._left, self._right)

    def add_values(self, x: Array, rows: Array) -> None:
        rows += self._constants
        rows += summed(self._linear_rows, self._slopes * x[self._columns], len(rows))
        rows += summed(self._pair_rows, self._products * x[self._left] * x[self._right], len(rows))

    def add_sizes(self, x: Array, sizes: Array) -> None:
        rows, columns = self.jacobian_pattern
        sizes += np.abs(self._constants) + summed(rows, np.abs(self.jacobian(x) * x[columns]), len(sizes))

    def jacobian(self, x: Array) -> Array:
        return np.concatenate([self._slopes, self._products * x[self._right], self._products * x[self._left]])

    def hessian(self, x: Array, multipliers: Array) -> Array:
        return multipliers[self._pair_rows] * self._bends


def _table(flat: list[float], width: int) -> Array:
    """One column for each term whose coefficient is not zero."""
    table = np.fromiter(flat, float, len(flat)).reshape(-1, width)
    return np.ascontiguousarray(table[table[:, -1] != 0].T)
