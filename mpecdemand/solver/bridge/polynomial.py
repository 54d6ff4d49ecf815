"""Rows that are sums of linear and quadratic monomials. They are read directly, which is faster than the graph."""

from typing import Any

import numpy as np
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import ScalarVar, VarData
from pyomo.core.expr import numeric_expr as expr

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.solver.bridge.columns import Columns
from mpecdemand.solver.bridge.functions import is_data, number
from mpecdemand.solver.bridge.sparsity import indices, summed

# Exact types, which are quicker to test than `isinstance`. A row with any other type goes to the graph.
VARIABLES = {VarData, ScalarVar}
SUMS = {expr.LinearExpression, expr.SumExpression}
PRODUCTS = {expr.MonomialTermExpression, expr.ProductExpression}


class Monomials:
    """The terms that have been read so far.

    Attributes
    ----------
    constants
        The constant of each row that has one.
    linear
        A flat list with three numbers for each term: its row, its column and its coefficient.
    quadratic
        A flat list with four numbers for each term: its row, its two columns and its coefficient.
    """

    def __init__(self, columns: Columns) -> None:
        self.constants: dict[int, float] = {}
        self.linear: list[float] = []
        self.quadratic: list[float] = []
        self._columns = columns

    def read(self, row: int, body: Any) -> bool:
        """Add the body if it is a sum of terms like 2, x, p * x, p * x**2 and x * y. Returns whether it was added."""
        n_linear = len(self.linear)
        n_quadratic = len(self.quadratic)
        if self._read(row, body):
            return True
        del self.linear[n_linear:]
        del self.quadratic[n_quadratic:]
        return False

    def add_linear(self, rows: Indices, columns: Indices, coefficients: Array) -> None:
        """Add linear terms that were found in another way."""
        self.linear += np.column_stack([rows, columns, coefficients]).ravel().tolist()

    def _read(self, row: int, body: Any) -> bool:
        """Add the body's terms one by one, and return False at the first that is not a monomial.

        The inner loop runs once for each coefficient of a dense row, so its usual case makes no calls of its own.
        """
        linear = self.linear
        known_columns = self._columns.by_id
        constant = 0.0
        waiting = [(1.0, body.args if type(body) in SUMS else (body,))]  # Lists of terms, each with a common factor.
        opened = set()
        while waiting:
            common_factor, terms = waiting.pop()
            for term in terms:
                factor = common_factor
                if type(term) in PRODUCTS:  # Take off a leading coefficient.
                    first, second = term.args
                    if type(first) is float:
                        factor *= first
                        term = second
                    elif type(first) is ParamData or is_data(first):
                        factor *= first() if type(first) is ParamData else number(first)
                        term = second

                kind = type(term)
                if kind in VARIABLES:
                    column = known_columns.get(id(term))
                    linear += (row, self._columns(term) if column is None else column, factor)
                elif kind is expr.PowExpression:
                    if not self._read_square(row, factor, *term.args):
                        return False
                elif is_data(term):
                    constant += factor * number(term)
                elif id(term) in opened:  # Following every path to a shared part can take exponential time.
                    return False
                elif kind in SUMS or kind is expr.NegationExpression or term.is_named_expression_type():
                    opened.add(id(term))
                    waiting.append((-factor if kind is expr.NegationExpression else factor, term.args))
                elif kind in PRODUCTS and is_data(term.args[0]):  # It has a second coefficient to take off.
                    waiting.append((factor, (term,)))
                elif kind not in PRODUCTS or not self._read_pair(row, factor, *term.args):
                    return False
        if constant:
            self.constants[row] = constant
        return True

    def _read_square(self, row: int, factor: float, base: Any, exponent: Any) -> bool:
        """Add factor * base**exponent, and return True, if it is the square of a variable."""
        if type(base) not in VARIABLES or type(exponent) not in (int, float) or exponent != 2:
            return False
        column = self._columns(base)
        self.quadratic += (row, column, column, factor)
        return True

    def _read_pair(self, row: int, factor: float, first: Any, second: Any) -> bool:
        """Add factor * first * second, and return True, if it is a multiple of two variables."""
        if type(first) is expr.MonomialTermExpression:
            coefficient, first = first.args
            factor *= number(coefficient)
        if type(first) not in VARIABLES or type(second) not in VARIABLES:
            return False
        left = self._columns(first)
        right = self._columns(second)
        self.quadratic += (row, left, right, factor)
        # A variable that is held at zero can make the row constant. Only the graph sees that.
        return self._columns.held.get(left) != 0 and self._columns.held.get(right) != 0


class PolynomialRows:
    """A `RowPart` for all the constants, linear terms and products of two variables in a model of `n_rows` rows."""

    def __init__(self, monomials: Monomials, n_rows: int) -> None:
        self._constants = np.zeros(n_rows)
        self._constants[list(monomials.constants)] = list(monomials.constants.values())

        linear = _table(monomials.linear, 3)
        self._linear_rows, self._linear_columns = indices(linear[:2])
        self._linear_coefficients = linear[2]

        quadratic = _table(monomials.quadratic, 4)
        self._pair_rows, self._left, self._right = indices(quadratic[:3])
        self._pair_coefficients = quadratic[3]
        self._second_derivatives = self._pair_coefficients * (1 + (self._left == self._right))  # A square's is 2.

        self.jacobian_pattern = (
            np.concatenate([self._linear_rows, self._pair_rows, self._pair_rows]),
            np.concatenate([self._linear_columns, self._left, self._right]),
        )
        self.hessian_pattern = (self._left, self._right)

    def add_values(self, x: Array, rows: Array) -> None:
        rows += self._constants
        rows += summed(self._linear_rows, self._linear_coefficients * x[self._linear_columns], len(rows))
        rows += summed(self._pair_rows, self._pair_coefficients * x[self._left] * x[self._right], len(rows))

    def add_sizes(self, x: Array, sizes: Array) -> None:
        rows, columns = self.jacobian_pattern
        sizes += np.abs(self._constants) + summed(rows, np.abs(self.jacobian(x) * x[columns]), len(sizes))

    def jacobian(self, x: Array) -> Array:
        in_left = self._pair_coefficients * x[self._right]
        in_right = self._pair_coefficients * x[self._left]
        return np.concatenate([self._linear_coefficients, in_left, in_right])

    def hessian(self, x: Array, multipliers: Array) -> Array:
        return multipliers[self._pair_rows] * self._second_derivatives


def _table(flat: list[float], width: int) -> Array:
    """Return a flat list of terms as an array with `width` rows, and a column for each term that is not zero."""
    table = np.fromiter(flat, float, len(flat)).reshape(-1, width)
    return np.ascontiguousarray(table[table[:, -1] != 0].T)
