"""The grey box that all of ours derive from."""

import copy
from typing import Any

import numpy as np
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock, ExternalGreyBoxModel
from pyomo.core import Var
from scipy import sparse

from mpecdemand.common.arrays import Array
from mpecdemand.solver.bridge.sparsity import Pattern


def dense_pattern(n_rows: int, n_columns: int, first_column: int = 0) -> Pattern:
    return np.repeat(np.arange(n_rows), n_columns), np.tile(np.arange(n_columns) + first_column, n_rows)


def joined(*patterns: Pattern) -> Pattern:
    return np.concatenate([pattern[0] for pattern in patterns]), np.concatenate([pattern[1] for pattern in patterns])


class DenseBox(ExternalGreyBoxModel):
    """Outputs that depend on every one of a few inputs: some of beta, then theta."""

    def __init__(self, n_beta: int, n_theta: int, n_outputs: int) -> None:
        self.n_beta, self.n_parameters, self._n_outputs = n_beta, n_beta + n_theta, n_outputs
        self._templates: dict[int, tuple[Pattern, Any]] = {}

    def attach(self, block: Any, inputs: list[Any], outputs: list[Any] | None) -> None:
        if not inputs:  # Pyomo insists on one input.
            block.placeholder = Var()
            block.placeholder.fix(0)
        block.box = ExternalGreyBoxBlock()
        block.box.set_external_model(self, inputs=inputs or [block.placeholder], outputs=outputs)

    def n_inputs(self) -> int:
        return max(self.n_parameters, 1)

    def n_outputs(self) -> int:
        return self._n_outputs

    def input_names(self) -> list[int]:
        return list(range(self.n_inputs()))

    def output_names(self) -> list[int]:
        return list(range(self._n_outputs))

    def sparsity(self) -> tuple[list[Pattern], list[Pattern]]:
        rows, columns = np.tril_indices(self.n_parameters)
        self._patterns = dense_pattern(self._n_outputs, self.n_parameters), (rows, columns)
        return [self._patterns[0]], [self._patterns[1]]

    def set_input_values(self, input_values: Array) -> None:
        self.beta, self.theta = input_values[: self.n_beta], input_values[self.n_beta : self.n_parameters]

    def set_output_constraint_multipliers(self, output_con_multiplier_values: Array) -> None:
        self.weights = np.array(output_con_multiplier_values)

    def jacobian(self) -> Array:
        raise NotImplementedError

    def hessian(self) -> Array:
        raise NotImplementedError

    def evaluate_jacobian_outputs(self) -> Any:
        return self._on_pattern(0, self.jacobian().ravel(), self._n_outputs)

    def evaluate_hessian_outputs(self) -> Any:
        return self._on_pattern(1, self.hessian()[self._patterns[1]], self.n_inputs())

    def _on_pattern(self, which: int, values: Array, height: int) -> Any:
        """SciPy's checks of a new sparse matrix cost more than a small box's arithmetic, so they are made once."""
        pattern = self._patterns[which]
        if which not in self._templates or self._templates[which][0] is not pattern:
            self._templates[which] = pattern, sparse.coo_matrix((values, pattern), (height, self.n_inputs()))
        matrix = copy.copy(self._templates[which][1])
        matrix.data = values
        return matrix

    def finalize_block_construction(self, pyomo_block: Any) -> None:
        self.sparsity()


class MatrixBox(DenseBox):
    """outputs = matrix @ inputs."""

    def __init__(self, matrix: Array) -> None:
        super().__init__(0, matrix.shape[1], len(matrix))
        self.matrix = matrix

    def sparsity(self) -> tuple[list[Pattern], list[Pattern]]:
        self._patterns = dense_pattern(*self.matrix.shape), dense_pattern(0, 0)
        return [self._patterns[0]], [self._patterns[1]]

    def evaluate_outputs(self) -> Array:
        return self.matrix @ self.theta

    def jacobian(self) -> Array:
        return self.matrix

    def hessian(self) -> Array:
        return np.zeros((0, 0))
