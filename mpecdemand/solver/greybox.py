"""The rows of an `ExternalGreyBoxBlock`: its equality constraints, then one row that defines each output."""

from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError
from mpecdemand.solver.sparsity import Columns, Pattern, indices, values_on


class GreyBoxRows:
    jacobian_pattern: Pattern
    hessian_pattern: Pattern

    def __init__(self, block: Any, first_row: int, columns: Columns, exact_hessian: bool) -> None:
        self.name, self._box = block.name, block.get_external_model()
        self._owner = f"The grey box '{self.name}'"
        if self._box.has_objective():
            raise InputError(f"{self._owner} has its own objective. Make that an output, and use it in an Objective.")
        self._inputs = indices([columns(variable) for variable in block.inputs.values()])
        self._outputs = indices([columns(variable) for variable in block.outputs.values()])
        middle = first_row + self._box.n_equality_constraints()
        self.rows = slice(first_row, middle + len(self._outputs))
        self._output_rows = slice(middle, self.rows.stop)
        groups = [("equality_constraints", slice(first_row, middle)), ("outputs", self._output_rows)]
        self._groups = [(kind, rows) for kind, rows in groups if rows.stop > rows.start]
        self._curved = self._groups if exact_hessian else []
        for kind, _ in self._curved:
            if not hasattr(self._box, f"evaluate_hessian_{kind}"):
                raise InputError(
                    f"{self._owner} has no evaluate_hessian_{kind} method. Add it, or pass "
                    "ipopt={'hessian_approximation': 'limited-memory'}."
                )
        self._point: Array | None = None

    def find_patterns(self, x: Array) -> None:
        """Take the sparsity from the box's `sparsity()` if it has one, or else from its derivatives at `x`."""
        if hasattr(self._box, "sparsity"):
            self._jacobians, self._hessians = self._box.sparsity()
            self._hessians = self._hessians[: len(self._curved)]
        else:
            self._move(x)
            self._set_multipliers(np.ones(self.rows.stop))
            self._jacobians = [self._pattern(f"jacobian_{kind}", rows.stop - rows.start) for kind, rows in self._groups]
            self._hessians = [self._pattern(f"hessian_{kind}", len(self._inputs)) for kind, _ in self._curved]
            if any((rows < columns).any() for rows, columns in self._hessians):
                raise InputError(f"{self._owner} must return only the lower triangle of its Hessians.")
        offsets = [rows.start for _, rows in self._groups]
        own_rows = [indices(pattern[0]) + offset for pattern, offset in zip(self._jacobians, offsets, strict=True)]
        self.jacobian_pattern = (
            np.concatenate([*own_rows, np.arange(self._output_rows.start, self._output_rows.stop)]),
            np.concatenate([*(self._inputs[columns] for _, columns in self._jacobians), self._outputs]),
        )
        left, right = (indices(np.concatenate([[], *(p[side] for p in self._hessians)])) for side in (0, 1))
        self.hessian_pattern = (self._inputs[left], self._inputs[right])
        # One variable given as two inputs takes both of their symmetric entries on its diagonal.
        self._repeats = 1 + ((left != right) & (self._inputs[left] == self._inputs[right]))

    def _pattern(self, method: str, n_rows: int) -> Pattern:
        matrix = getattr(self._box, f"evaluate_{method}")().tocoo()
        rows, columns = indices(matrix.row), indices(matrix.col)
        if ((rows < 0) | (rows >= n_rows) | (columns < 0) | (columns >= len(self._inputs))).any():
            raise InputError(f"{self._owner} has an index outside {n_rows} x {len(self._inputs)} in evaluate_{method}.")
        return rows, columns

    def _move(self, x: Array) -> None:
        point = x[self._inputs]
        if self._point is None or not np.array_equal(point, self._point):
            self._point = None
            self._box.set_input_values(point.copy())
            self._point = point

    def _set_multipliers(self, multipliers: Array) -> None:
        for kind, rows in self._curved:
            setter = "output_constraint" if kind == "outputs" else "equality_constraint"
            getattr(self._box, f"set_{setter}_multipliers")(multipliers[rows])

    def _entries(self, derivative: str, patterns: list[Pattern]) -> list[Array]:
        return [
            values_on(pattern, getattr(self._box, f"evaluate_{derivative}_{kind}")(), self._owner)
            for pattern, (kind, _) in zip(patterns, self._groups, strict=False)
        ]

    def add_values(self, x: Array, rows: Array) -> None:
        self._move(x)
        for kind, own in self._groups:
            rows[own] += getattr(self._box, f"evaluate_{kind}")()
        rows[self._output_rows] -= x[self._outputs]

    def jacobian(self, x: Array) -> Array:
        self._move(x)
        return np.concatenate([*self._entries("jacobian", self._jacobians), -np.ones(len(self._outputs))])

    def hessian(self, x: Array, multipliers: Array) -> Array:
        self._move(x)
        self._set_multipliers(multipliers)
        return np.concatenate([[], *self._entries("hessian", self._hessians)]) * self._repeats
