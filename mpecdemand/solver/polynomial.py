"""Linear and quadratic rows, read through Pyomo's standard representation."""

from itertools import chain
from typing import Any

import numpy as np
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as expr
from pyomo.core.expr.numvalue import polynomial_degree
from pyomo.repn import generate_standard_repn

from mpecdemand.common.arrays import Array
from mpecdemand.solver.sparsity import Columns, indices


def is_polynomial(body: Any) -> bool:
    return type(body) is expr.LinearExpression or polynomial_degree(body) in (0, 1, 2)


def _read_plain_sum(row: int, body: Any, columns: Columns, linear: list, quadratic: list) -> bool:
    """Read a sum of terms like x, 2 * x and 2 * x**2 directly, which is much faster than the general way."""
    while (
        hasattr(body, "nargs")
        and (body.is_named_expression_type() or type(body) is expr.SumExpression)
        and body.nargs() == 1
    ):
        body = body.arg(0)
    if not isinstance(body, expr.SumExpression):
        return False
    marks = len(linear), len(quadratic)
    for term in body.args:
        factor = 1.0
        if isinstance(term, expr.ProductExpression) and type(term.args[0]) is float:
            factor, term = term.args
        if type(term) is VarData:
            linear.append((row, columns(term), factor))
        elif (
            type(term) is expr.PowExpression
            and type(term.args[0]) is VarData
            and type(term.args[1]) is int
            and term.args[1] == 2
        ):
            quadratic.append((row, column := columns(term.args[0]), column, factor))
        else:
            del linear[marks[0] :], quadratic[marks[1] :]
            return False
    return True


class PolynomialRows:
    def __init__(self, bodies: dict[int, Any], columns: Columns) -> None:
        constants: list[float] = []
        linear: list[tuple[int, int, float]] = []
        quadratic: list[tuple[int, int, int, float]] = []
        for row, body in bodies.items():
            if _read_plain_sum(row, body, columns, linear, quadratic):
                constants.append(0.0)
                continue
            repn = generate_standard_repn(body, quadratic=True)
            constants.append(repn.constant)
            linear += [(row, columns(v), c) for v, c in zip(repn.linear_vars, repn.linear_coefs, strict=True)]
            pairs = zip(repn.quadratic_vars, repn.quadratic_coefs, strict=True)
            quadratic += [(row, columns(a), columns(b), c) for (a, b), c in pairs]
        self._rows, self._constants = indices(list(bodies)), np.array(constants, dtype=float)
        linear_table = np.fromiter(chain.from_iterable(linear), float).reshape(-1, 3).T
        quadratic_table = np.fromiter(chain.from_iterable(quadratic), float).reshape(-1, 4).T
        (self._linear_rows, self._columns), self._slopes = indices(linear_table[:2]), linear_table[2]
        (self._pair_rows, self._left, self._right), self._products = indices(quadratic_table[:3]), quadratic_table[3]
        self.jacobian_pattern = (
            np.concatenate([self._linear_rows, self._pair_rows, self._pair_rows]),
            np.concatenate([self._columns, self._left, self._right]),
        )
        self.hessian_pattern = (self._left, self._right)

    def add_values(self, x: Array, rows: Array) -> None:
        rows[self._rows] += self._constants
        rows += np.bincount(self._linear_rows, self._slopes * x[self._columns], len(rows))
        rows += np.bincount(self._pair_rows, self._products * x[self._left] * x[self._right], len(rows))

    def jacobian(self, x: Array) -> Array:
        return np.concatenate([self._slopes, self._products * x[self._right], self._products * x[self._left]])

    def hessian(self, x: Array, multipliers: Array) -> Array:
        return multipliers[self._pair_rows] * self._products * (1 + (self._left == self._right))
