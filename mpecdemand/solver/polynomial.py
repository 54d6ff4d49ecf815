"""Linear and quadratic rows, read through Pyomo's standard representation."""

from typing import Any

import numpy as np
from pyomo.repn import generate_standard_repn

from mpecdemand.arrays import Array
from mpecdemand.solver.parts import Columns, indices


class PolynomialRows:
    def __init__(self, bodies: dict[int, Any], columns: Columns) -> None:
        constants: list[float] = []
        linear: list[tuple[int, int, float]] = []
        quadratic: list[tuple[int, int, int, float]] = []
        for row, body in bodies.items():
            repn = generate_standard_repn(body, quadratic=True)
            constants.append(repn.constant)
            linear += [(row, columns(v), c) for v, c in zip(repn.linear_vars, repn.linear_coefs, strict=True)]
            pairs = zip(repn.quadratic_vars, repn.quadratic_coefs, strict=True)
            quadratic += [(row, columns(a), columns(b), c) for (a, b), c in pairs]
        self._rows, self._constants = indices(list(bodies)), np.array(constants, dtype=float)
        linear_table, quadratic_table = np.reshape(linear, (-1, 3)).T, np.reshape(quadratic, (-1, 4)).T
        (self._linear_rows, self._columns), self._slopes = indices(linear_table[:2]), linear_table[2].astype(float)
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
