"""The rows of a grey box: a part of a Pyomo model whose values and derivatives come from Python methods.

An `ExternalGreyBoxBlock` gives one row for each of its box's equality constraints, and then one for each output,
which reads box(inputs) - output = 0. If the box has an objective, that is added to row 0.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError
from mpecdemand.solver.bridge.columns import Columns
from mpecdemand.solver.bridge.sparsity import Pattern, concatenated, indices, values_on

# A box's three kinds of row, as Pyomo spells them in methods such as `evaluate_hessian_outputs`.
EQUALITIES = "equality_constraints"
OUTPUTS = "outputs"
OBJECTIVE = "objective"
MULTIPLIER_SETTERS = {EQUALITIES: "set_equality_constraint_multipliers", OUTPUTS: "set_output_constraint_multipliers"}


def missing_hessians(block: Any) -> list[str]:
    """Return the names of the methods that the block's box lacks and would need for an exact Hessian."""
    box = block.get_external_model()
    counts = {EQUALITIES: box.n_equality_constraints(), OUTPUTS: len(block.outputs), OBJECTIVE: box.has_objective()}
    methods = [f"evaluate_hessian_{kind}" for kind, count in counts.items() if count]
    return [method for method in methods if not hasattr(box, method)]


class GreyBoxRows:
    """A `RowPart` for one grey box's block, whose rows begin at `first_row`.

    `last_inputs` holds the inputs that each box was last given, by the box's id. All the blocks of a model share it,
    because several may use one box, and giving a box its inputs again may repeat costly work.

    Attributes
    ----------
    inputs, outputs
        The columns of the block's input and output variables.
    rows
        The block's rows among the model's.
    """

    jacobian_pattern: Pattern
    hessian_pattern: Pattern

    def __init__(
        self, block: Any, first_row: int, columns: Columns, exact_hessian: bool, last_inputs: dict[int, bytes]
    ) -> None:
        self.block = block
        self.name = block.name
        self._box = block.get_external_model()
        self._title = f"The grey box '{self.name}'"
        self._last_inputs = last_inputs
        if exact_hessian and (missing := missing_hessians(block)):
            raise InputError(
                f"{self._title} has no {missing[0]} method. Add it, or pass "
                "ipopt={'hessian_approximation': 'limited-memory'}."
            )
        self.inputs = indices([columns(variable) for variable in block.inputs.values()])
        self.outputs = indices([columns(variable) for variable in block.outputs.values()])

        first_output = first_row + self._box.n_equality_constraints()
        self.rows = slice(first_row, first_output + len(self.outputs))
        self._output_rows = slice(first_output, self.rows.stop)
        kinds = {EQUALITIES: slice(first_row, first_output), OUTPUTS: self._output_rows}
        self._rows_by_kind = {kind: rows for kind, rows in kinds.items() if rows.stop > rows.start}
        self._rows_with_hessians = self._rows_by_kind if exact_hessian else {}
        self._has_objective = self._box.has_objective()
        self._has_objective_hessian = self._has_objective and exact_hessian

        # What turns the model's variables into the box's, and the box's objective into the model's.
        self._input_units = np.ones(len(self.inputs))
        self._output_units = np.ones(len(self.outputs))
        self._objective_weight = 1.0

    def undo_scaling(self, factor_of: Callable[[Any], float], objective: Any) -> None:
        """Feed the box in its own units, in a model whose components `core.scale_model` has multiplied by factors."""
        self._input_units = 1 / np.array([factor_of(variable) for variable in self.block.inputs.values()])
        self._output_units = 1 / np.array([factor_of(variable) for variable in self.block.outputs.values()])
        if self._has_objective and objective is not None:
            self._objective_weight = factor_of(objective)

    def row_name(self, row: int) -> str:
        """Return the name of one of the block's rows, given its number in the model."""
        if row < self._output_rows.start:
            return f"{self.name}.{self._box.equality_constraint_names()[row - self.rows.start]}"
        return f"{self.name}.outputs[{self._box.output_names()[row - self._output_rows.start]}]"

    def find_patterns(self, x: Array) -> None:
        """Set the two patterns, in the model's rows and columns.

        The package's own boxes have a method `sparsity()`, which returns a list of Jacobian patterns and a list of
        Hessian patterns, each with one for every kind of row that the box has. Other boxes are differentiated at x.
        """
        if hasattr(self._box, "sparsity"):
            jacobians, hessians = self._box.sparsity()
        else:
            jacobians, hessians = self._patterns_at(x)
        self._jacobians = dict(zip(self._rows_by_kind, jacobians, strict=True))
        self._hessians = dict(zip(self._rows_with_hessians, hessians, strict=False))
        if self._has_objective_hessian:
            self._move_to(x)
            self._hessians[OBJECTIVE] = self._pattern_of(f"evaluate_hessian_{OBJECTIVE}", len(self.inputs))
        self._set_jacobian_pattern()
        self._set_hessian_pattern()

    def _patterns_at(self, x: Array) -> tuple[list[Pattern], list[Pattern]]:
        """Return what `sparsity()` would, from the entries that the box's derivatives store at x."""
        self._move_to(x)
        self._set_multipliers(np.ones(self.rows.stop))
        jacobians = [
            self._pattern_of(f"evaluate_jacobian_{kind}", rows.stop - rows.start)
            for kind, rows in self._rows_by_kind.items()
        ]
        hessians = [self._pattern_of(f"evaluate_hessian_{kind}", len(self.inputs)) for kind in self._rows_with_hessians]
        return jacobians, hessians

    def _pattern_of(self, method: str, n_rows: int) -> Pattern:
        """Return the pattern of what a method returns. An index out of range is refused, as it would crash IPOPT."""
        matrix = getattr(self._box, method)().tocoo()
        rows = indices(matrix.row)
        columns = indices(matrix.col)
        if ((rows < 0) | (rows >= n_rows) | (columns < 0) | (columns >= len(self.inputs))).any():
            raise InputError(f"{self._title} has an index outside {n_rows} x {len(self.inputs)} in {method}.")
        return rows, columns

    def _set_jacobian_pattern(self) -> None:
        """List the box's own derivatives, then its objective's gradient, then the -1 of each output variable."""
        patterns = [
            (indices(rows) + self._rows_by_kind[kind].start, inputs) for kind, (rows, inputs) in self._jacobians.items()
        ]
        if self._has_objective:
            every_input = np.arange(len(self.inputs))
            patterns.append((np.zeros_like(every_input), every_input))
        rows, inputs = concatenated(patterns)
        output_rows = np.arange(self._output_rows.start, self._output_rows.stop)
        self.jacobian_pattern = (np.append(rows, output_rows), np.append(self.inputs[inputs], self.outputs))
        self._jacobian_units = _unless_ones(np.append(self._input_units[inputs], self._output_units))
        self._output_derivatives = -np.ones(len(self.outputs))

    def _set_hessian_pattern(self) -> None:
        first, second = concatenated(list(self._hessians.values()))
        if (first < second).any():
            raise InputError(f"{self._title} must return only the lower triangle of its Hessians.")
        self.hessian_pattern = (self.inputs[first], self.inputs[second])
        # If one variable is given as two inputs, both of their symmetric entries fall on its diagonal.
        repeats = 1 + ((first != second) & (self.hessian_pattern[0] == self.hessian_pattern[1]))
        self._hessian_units = _unless_ones(repeats * self._input_units[first] * self._input_units[second])

    def _move_to(self, x: Array) -> None:
        """Give the box its inputs, unless it has them already."""
        inputs = x[self.inputs] * self._input_units
        key = inputs.tobytes()
        if key != self._last_inputs.get(id(self._box)):
            self._last_inputs.pop(id(self._box), None)  # If the box raises an error, it is at neither point.
            self._box.set_input_values(inputs)
            self._last_inputs[id(self._box)] = key

    def _set_multipliers(self, multipliers: Array) -> None:
        for kind, rows in self._rows_with_hessians.items():
            getattr(self._box, MULTIPLIER_SETTERS[kind])(multipliers[rows])

    def _entries(self, method: str, pattern: Pattern) -> Array:
        return values_on(pattern, getattr(self._box, method)(), self._title)

    def add_values(self, x: Array, rows: Array) -> None:
        self._move_to(x)
        for kind, span in self._rows_by_kind.items():
            rows[span] += getattr(self._box, f"evaluate_{kind}")()
        rows[self._output_rows] -= x[self.outputs] * self._output_units
        if self._has_objective:
            rows[0] += self._objective_weight * self._box.evaluate_objective()

    def add_sizes(self, x: Array, sizes: Array) -> None:
        """Add the outputs' magnitudes. The terms inside a box cannot be seen."""
        sizes[self._output_rows] += np.abs(x[self.outputs] * self._output_units)

    def jacobian(self, x: Array) -> Array:
        self._move_to(x)
        entries = [self._entries(f"evaluate_jacobian_{kind}", pattern) for kind, pattern in self._jacobians.items()]
        if self._has_objective:
            entries.append(self._objective_weight * np.ravel(self._box.evaluate_grad_objective()))
        joined = np.concatenate([*entries, self._output_derivatives])
        return joined if self._jacobian_units is None else joined * self._jacobian_units

    def hessian(self, x: Array, multipliers: Array) -> Array:
        self._move_to(x)
        self._set_multipliers(multipliers)
        entries = [self._entries(f"evaluate_hessian_{kind}", pattern) for kind, pattern in self._hessians.items()]
        if self._has_objective_hessian:  # Pyomo gives the box no multiplier for its objective, which is listed last.
            entries[-1] = multipliers[0] * self._objective_weight * entries[-1]
        joined = np.concatenate([[], *entries])
        return joined if self._hessian_units is None else joined * self._hessian_units


def _unless_ones(factors: Array) -> Array | None:
    """Return None if the factors are all 1, as they nearly always are, which saves a pass over each derivative."""
    return None if (factors == 1).all() else factors
