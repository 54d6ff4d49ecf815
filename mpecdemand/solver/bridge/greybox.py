"""The rows of an `ExternalGreyBoxBlock`: its equality constraints, then one row that defines each output.

Its own objective, if it has one, is added to row 0.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError
from mpecdemand.solver.bridge.columns import Columns
from mpecdemand.solver.bridge.sparsity import Pattern, indices, values_on

OBJECTIVE = "objective"


def missing_hessians(block: Any) -> list[str]:
    """The methods that the block's box would need for an exact Hessian."""
    box = block.get_external_model()
    counts = {
        "equality_constraints": box.n_equality_constraints(),
        "outputs": len(block.outputs),
        OBJECTIVE: box.has_objective(),
    }
    methods = [f"evaluate_hessian_{kind}" for kind, count in counts.items() if count]
    return [method for method in methods if not hasattr(box, method)]


class GreyBoxRows:
    """`positions` holds the inputs last given to each box, since several blocks may share one."""

    jacobian_pattern: Pattern
    hessian_pattern: Pattern

    def __init__(
        self, block: Any, first_row: int, columns: Columns, exact_hessian: bool, positions: dict[int, bytes]
    ) -> None:
        self.block, self.name, self._box = block, block.name, block.get_external_model()
        self._owner, self._positions = f"The grey box '{self.name}'", positions
        if exact_hessian and (missing := missing_hessians(block)):
            raise InputError(
                f"{self._owner} has no {missing[0]} method. Add it, or pass "
                "ipopt={'hessian_approximation': 'limited-memory'}."
            )
        self.inputs = indices([columns(variable) for variable in block.inputs.values()])
        self.outputs = indices([columns(variable) for variable in block.outputs.values()])
        middle = first_row + self._box.n_equality_constraints()
        self.rows = slice(first_row, middle + len(self.outputs))
        self._output_rows = slice(middle, self.rows.stop)
        groups = [("equality_constraints", slice(first_row, middle)), ("outputs", self._output_rows)]
        self._groups = [(kind, rows) for kind, rows in groups if rows.stop > rows.start]
        self._curved = self._groups if exact_hessian else []
        self._has_objective = self._box.has_objective()
        self._curved_objective = self._has_objective and exact_hessian
        self._input_units, self._output_units = np.ones(len(self.inputs)), np.ones(len(self.outputs))
        self._objective_weight = 1.0

    def undo_scaling(self, factor_of: Callable[[Any], float], objective: Any) -> None:
        """Feed the box in its own units, in a model whose other components have been multiplied by factors."""
        self._input_units = 1 / np.array([factor_of(variable) for variable in self.block.inputs.values()])
        self._output_units = 1 / np.array([factor_of(variable) for variable in self.block.outputs.values()])
        if self._has_objective and objective is not None:
            self._objective_weight = factor_of(objective)

    def row_name(self, row: int) -> str:
        if row < self._output_rows.start:
            return f"{self.name}.{self._box.equality_constraint_names()[row - self.rows.start]}"
        return f"{self.name}.outputs[{self._box.output_names()[row - self._output_rows.start]}]"

    def find_patterns(self, x: Array) -> None:
        """Take the sparsity from the box's `sparsity()` if it has one, or else from its derivatives at `x`."""
        n = len(self.inputs)
        if hasattr(self._box, "sparsity"):
            self._jacobians, hessians = self._box.sparsity()
            self._hessians = list(hessians[: len(self._curved)])
        else:
            self._move(x)
            self._set_multipliers(np.ones(self.rows.stop))
            self._jacobians = [self._pattern(f"jacobian_{kind}", rows.stop - rows.start) for kind, rows in self._groups]
            self._hessians = [self._pattern(f"hessian_{kind}", n) for kind, _ in self._curved]
        if self._curved_objective:
            self._move(x)
            self._hessians.append(self._pattern(f"hessian_{OBJECTIVE}", n))
        left, right = (indices(np.concatenate([[], *(p[side] for p in self._hessians)])) for side in (0, 1))
        if (left < right).any():
            raise InputError(f"{self._owner} must return only the lower triangle of its Hessians.")
        in_objective = np.arange(n if self._has_objective else 0)
        own_rows = [indices(p[0]) + rows.start for p, (_, rows) in zip(self._jacobians, self._groups, strict=True)]
        inputs = np.concatenate([*(indices(columns) for _, columns in self._jacobians), in_objective])
        output_rows = np.arange(self._output_rows.start, self._output_rows.stop)
        self.jacobian_pattern = (
            np.concatenate([*own_rows, np.zeros_like(in_objective), output_rows]),
            np.concatenate([self.inputs[inputs], self.outputs]),
        )
        self.hessian_pattern = (self.inputs[left], self.inputs[right])
        self._jacobian_units = np.concatenate([self._input_units[inputs], self._output_units])
        self._output_slopes = -np.ones(len(self.outputs))
        # One variable given as two inputs takes both of their symmetric entries on its diagonal.
        repeats = 1 + ((left != right) & (self.inputs[left] == self.inputs[right]))
        self._hessian_units = repeats * self._input_units[left] * self._input_units[right]

    def _pattern(self, method: str, n_rows: int) -> Pattern:
        matrix = getattr(self._box, f"evaluate_{method}")().tocoo()
        rows, columns = indices(matrix.row), indices(matrix.col)
        if ((rows < 0) | (rows >= n_rows) | (columns < 0) | (columns >= len(self.inputs))).any():
            raise InputError(f"{self._owner} has an index outside {n_rows} x {len(self.inputs)} in evaluate_{method}.")
        return rows, columns

    def _move(self, x: Array) -> None:
        point = x[self.inputs] * self._input_units
        if (position := point.tobytes()) != self._positions.get(id(self._box)):
            self._positions.pop(id(self._box), None)
            self._box.set_input_values(point)
            self._positions[id(self._box)] = position

    def _set_multipliers(self, multipliers: Array) -> None:
        for kind, rows in self._curved:
            setter = "output_constraint" if kind == "outputs" else "equality_constraint"
            getattr(self._box, f"set_{setter}_multipliers")(multipliers[rows])

    def _entries(self, derivative: str, patterns: list[Pattern], groups: list[tuple[str, slice]]) -> list[Array]:
        return [
            values_on(pattern, getattr(self._box, f"evaluate_{derivative}_{kind}")(), self._owner)
            for pattern, (kind, _) in zip(patterns, groups, strict=False)
        ]

    def add_values(self, x: Array, rows: Array) -> None:
        self._move(x)
        for kind, own in self._groups:
            rows[own] += getattr(self._box, f"evaluate_{kind}")()
        rows[self._output_rows] -= x[self.outputs] * self._output_units
        if self._has_objective:
            rows[0] += self._objective_weight * self._box.evaluate_objective()

    def add_sizes(self, x: Array, sizes: Array) -> None:
        sizes[self._output_rows] += np.abs(x[self.outputs] * self._output_units)

    def jacobian(self, x: Array) -> Array:
        self._move(x)
        entries = self._entries("jacobian", self._jacobians, self._groups)
        if self._has_objective:
            entries.append(self._objective_weight * np.ravel(self._box.evaluate_grad_objective()))
        return np.concatenate([*entries, self._output_slopes]) * self._jacobian_units

    def hessian(self, x: Array, multipliers: Array) -> Array:
        self._move(x)
        self._set_multipliers(multipliers)
        entries = self._entries("hessian", self._hessians, self._curved)
        if self._curved_objective:
            own = values_on(self._hessians[-1], self._box.evaluate_hessian_objective(), self._owner)
            entries.append(multipliers[0] * self._objective_weight * own)
        return np.concatenate([[], *entries]) * self._hessian_units
