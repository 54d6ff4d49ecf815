"""The one adapter from a `Smooth` to Pyomo: a grey box, whose values and derivatives come from Python."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock, ExternalGreyBoxModel
from pyomo.core import Var
from scipy import sparse

from mpecdemand.common.arrays import Array
from mpecdemand.common.smooth import Entries, Evaluation, Smooth
from mpecdemand.solver.components.evaluator import Evaluator
from mpecdemand.solver.components.variables import name_of

# A box may keep its last Hessian while its inputs and multipliers have each moved by less than this fraction. That
# happens in a solver's last iterations and in our check of its answer, where an error of a tenth of a percent in the
# Hessian costs no iteration. Values and Jacobians, which decide convergence, are always exact.
STILL = 1e-3


def dense_entries(n_rows: int, columns: Sequence[int] | Array) -> Entries:
    """Return the entries of a matrix that is dense in these columns, row by row."""
    return np.repeat(np.arange(n_rows), len(columns)), np.tile(np.asarray(columns, dtype=int), n_rows)


def lower_triangle(indices: Sequence[int] | Array) -> Entries:
    """Return the entries on and below the diagonal of a matrix that is dense in these increasing indices."""
    rows, columns = np.tril_indices(len(indices))
    return np.asarray(indices, dtype=int)[rows], np.asarray(indices, dtype=int)[columns]


def joined(*parts: Entries) -> Entries:
    """Return several lists of entries as one."""
    return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])


class SmoothBox(ExternalGreyBoxModel):
    """A grey box that makes some variables equal to the function `outputs`, and holds `constraints` at zero.

    Its inputs are those of the evaluator's variables that the two functions depend on. `keeps_hessian` lets it reuse a
    Hessian over a very small move, which pays where the Hessian is costly.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        outputs: Smooth | None = None,
        constraints: Smooth | None = None,
        keeps_hessian: bool = False,
    ) -> None:
        self.evaluator = evaluator
        self.indices = sorted({p for smooth in (outputs, constraints) if smooth for p in smooth.inputs})
        self.outputs = None if outputs is None else _Rows(outputs, self, keeps_hessian)
        self.constraints = None if constraints is None else _Rows(constraints, self, keeps_hessian)
        self._output_names: list[str] = []

    def attach(self, block: Any, variables: Sequence[Any], doc: str) -> None:
        """Add the box to a block as `block.box`, with these variables as its outputs."""
        inputs = [self.evaluator.variables[p] for p in self.indices]
        if not inputs:
            block.placeholder = Var(doc="A fixed input, since Pyomo requires a grey box to have one.")
            block.placeholder.fix(0)
            inputs = [block.placeholder]
        self._output_names = [name_of(variable) for variable in variables]
        block.box = ExternalGreyBoxBlock(doc=doc)
        block.box.set_external_model(self, inputs=inputs, outputs=list(variables) or None)
        block.box.inputs.doc = "The variables that the box reads. Its input_names() lists them."
        block.box.outputs.doc = "The variables that the box defines. Its output_names() lists them."

    # The rest is the interface that Pyomo's solvers and our bridge call.

    def input_names(self) -> list[str]:
        return [self.evaluator.names[p] for p in self.indices] or ["placeholder"]

    def output_names(self) -> list[str]:
        return self._output_names

    def equality_constraint_names(self) -> list[Any]:
        return [] if self.constraints is None else list(self.constraints.smooth.names)

    def n_inputs(self) -> int:
        return max(len(self.indices), 1)

    def n_outputs(self) -> int:
        return 0 if self.outputs is None else self.outputs.smooth.size

    def n_equality_constraints(self) -> int:
        return 0 if self.constraints is None else self.constraints.smooth.size

    def sparsity(self) -> tuple[list[Entries], list[Entries]]:
        """Return the entries of the Jacobians and of the Hessians, with the constraints' before the outputs'."""
        groups = [rows for rows in (self.constraints, self.outputs) if rows and rows.smooth.size]
        return [rows.jacobian_entries for rows in groups], [rows.hessian_entries for rows in groups]

    def set_input_values(self, input_values: Array) -> None:
        x = np.zeros(len(self.evaluator.variables))
        x[self.indices] = input_values[: len(self.indices)]
        for rows in filter(None, (self.constraints, self.outputs)):
            rows.move_to(x)

    def set_output_constraint_multipliers(self, output_con_multiplier_values: Array) -> None:
        self._output_weights = np.array(output_con_multiplier_values)

    def set_equality_constraint_multipliers(self, eq_con_multiplier_values: Array) -> None:
        self._constraint_weights = np.array(eq_con_multiplier_values)

    def evaluate_outputs(self) -> Array:
        return _required(self.outputs).evaluation.value

    def evaluate_jacobian_outputs(self) -> Any:
        return _required(self.outputs).jacobian()

    def evaluate_hessian_outputs(self) -> Any:
        return _required(self.outputs).hessian(self._output_weights)

    def evaluate_equality_constraints(self) -> Array:
        return _required(self.constraints).evaluation.value

    def evaluate_jacobian_equality_constraints(self) -> Any:
        return _required(self.constraints).jacobian()

    def evaluate_hessian_equality_constraints(self) -> Any:
        return _required(self.constraints).hessian(self._constraint_weights)


def _required(rows: "_Rows | None") -> "_Rows":
    assert rows is not None
    return rows


class _Rows:
    """One function in a box: its evaluation at the box's inputs, and its derivatives as sparse matrices in them."""

    def __init__(self, smooth: Smooth, box: SmoothBox, keeps_hessian: bool) -> None:
        self._evaluator = box.evaluator
        self._keeps_hessian = keeps_hessian
        self._n_inputs = max(len(box.indices), 1)
        self._inputs = np.array(smooth.inputs, dtype=int)
        self._nonlinear = np.array(smooth.nonlinear_inputs, dtype=int)
        self._position = np.zeros(len(box.evaluator.variables), dtype=int)  # Of each element of x, among the inputs.
        self._position[box.indices] = np.arange(len(box.indices))
        self._x = np.zeros(len(self._position))
        self.load(smooth)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_evaluation": None}

    def load(self, smooth: Smooth) -> None:
        """Take another function with the same inputs and outputs, such as the moments of other instruments."""
        self.smooth = smooth
        entries = smooth.sparsity()
        jacobian, hessian = entries or (dense_entries(smooth.size, self._inputs), lower_triangle(self._nonlinear))
        self._is_dense = entries is None
        self._hessian_in_x = hessian if self._is_dense else None
        self.jacobian_entries = jacobian[0], self._position[jacobian[1]]
        self.hessian_entries = self._position[hessian[0]], self._position[hessian[1]]
        self._templates: dict[str, Any] = {}
        self._evaluation: Evaluation | None = None
        self._last_hessian: tuple[Array, Array, Array] | None = None  # Its inputs, its unit weights, and its entries.

    def move_to(self, x: Array) -> None:
        self._x = x
        self._evaluation = None

    @property
    def evaluation(self) -> Evaluation:
        if self._evaluation is None:
            self._evaluation = self._evaluator.at(self.smooth, self._x, trial=True)
        return self._evaluation

    def jacobian(self) -> Any:
        jacobian = self.evaluation.jacobian
        values = jacobian[:, self._inputs].ravel() if self._is_dense else jacobian
        return self._matrix("jacobian", values, self.jacobian_entries, self.smooth.size)

    def hessian(self, weights: Array) -> Any:
        size = np.abs(weights).max(initial=0)
        if not size or not len(self.hessian_entries[0]):
            values = np.zeros(len(self.hessian_entries[0]))
        else:
            values = size * self._unit_hessian(weights / size)
        return self._matrix("hessian", values, self.hessian_entries, self._n_inputs)

    def _unit_hessian(self, weights: Array) -> Array:
        """Return the Hessian's entries, for weights whose largest is one."""
        inputs, last = self._x[self._nonlinear], self._last_hessian
        still = last is not None and (np.abs(inputs - last[0]) <= STILL * np.abs(inputs)).all()
        if last is not None and still and np.abs(weights - last[1]).max() <= STILL:
            return last[2]
        if self._is_dense:
            values = self.evaluation.hessian(weights)[self._hessian_in_x]
        else:
            values = self.smooth.sparse_hessian(self.evaluation, weights)
        if self._keeps_hessian:
            self._last_hessian = inputs, weights, values
        return values

    def _matrix(self, kind: str, values: Array, entries: Entries, n_rows: int) -> Any:
        """SciPy's checks of a new sparse matrix cost more than a small box's arithmetic, so they are made once."""
        if kind not in self._templates:
            self._templates[kind] = sparse.coo_matrix((values, entries), (n_rows, self._n_inputs))
        matrix = copy.copy(self._templates[kind])
        matrix.data = values
        return matrix
