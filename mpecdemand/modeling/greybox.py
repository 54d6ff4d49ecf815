"""The grey boxes of the `reduced` and `full` formulations."""

from typing import Any

import numpy as np
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock, ExternalGreyBoxModel
from pyomo.core import Var
from scipy import sparse

from mpecdemand.common.arrays import Array
from mpecdemand.kernel.equations import ShareEquations
from mpecdemand.kernel.implicit import MeanUtilities
from mpecdemand.modeling.statistic import NonlinearStatistic, Statistic
from mpecdemand.solver.sparsity import Pattern


def dense_pattern(n_rows: int, n_columns: int, first_column: int = 0) -> Pattern:
    return np.repeat(np.arange(n_rows), n_columns), np.tile(np.arange(n_columns) + first_column, n_rows)


def _joined(*patterns: Pattern) -> Pattern:
    return np.concatenate([pattern[0] for pattern in patterns]), np.concatenate([pattern[1] for pattern in patterns])


class DenseBox(ExternalGreyBoxModel):
    """Outputs that depend on every one of a few inputs: some of beta, then theta."""

    def __init__(self, n_beta: int, n_theta: int, n_outputs: int) -> None:
        self.n_beta, self.n_parameters, self._n_outputs = n_beta, n_beta + n_theta, n_outputs

    def attach(self, block: Any, inputs: list[Any], outputs: list[Any]) -> None:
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
        return sparse.coo_matrix((self.jacobian().ravel(), self._patterns[0]), (self._n_outputs, self.n_inputs()))

    def evaluate_hessian_outputs(self) -> Any:
        return sparse.coo_matrix((self.hessian()[self._patterns[1]], self._patterns[1]), (self.n_inputs(),) * 2)

    def finalize_block_construction(self, pyomo_block: Any) -> None:
        self.sparsity()


class ReducedBox(DenseBox):
    """The statistic as a function of beta and theta, with the shares inverted inside."""

    def __init__(self, utilities: MeanUtilities, x: Array, statistic: Statistic, n_outputs: int) -> None:
        super().__init__(x.shape[1], utilities.markets.tastes.n_theta, n_outputs)
        self.utilities, self.x, self.statistic = utilities, x, statistic

    def _xi(self) -> Array:
        return self.utilities(self.theta) - self.x @ self.beta

    def _directions(self) -> Array:
        return np.hstack([-self.x, self.utilities.jacobian(self.theta)])

    def evaluate_outputs(self) -> Array:
        self.utilities.require_near(self.theta)
        return self.statistic.value(self._xi())

    def jacobian(self) -> Array:
        return self.statistic.push(self._xi(), self._directions())

    def hessian(self) -> Array:
        xi, hessian = self._xi(), np.zeros((self.n_parameters,) * 2)
        if isinstance(self.statistic, NonlinearStatistic):
            hessian += self.statistic.curvature(xi, self.weights, self._directions())
        hessian[self.n_beta :, self.n_beta :] += self.utilities.hessian(
            self.theta, self.statistic.pull(xi, self.weights)
        )
        return hessian


class FullBox(DenseBox):
    """Inputs are delta, beta and theta. Log shares are equality constraints, and the statistic is the output."""

    def __init__(self, utilities: MeanUtilities, x: Array, statistic: Statistic, n_outputs: int) -> None:
        super().__init__(x.shape[1], utilities.markets.tastes.n_theta, n_outputs)
        self.equations, self.utilities = ShareEquations(utilities.markets), utilities
        self.x, self.statistic = x, statistic

    def n_inputs(self) -> int:
        return len(self.x) + self.n_parameters

    def n_equality_constraints(self) -> int:
        return len(self.x)

    def equality_constraint_names(self) -> list[int]:
        return list(range(len(self.x)))

    def sparsity(self) -> tuple[list[Pattern], list[Pattern]]:
        n, first = len(self.x), len(self.x) + self.n_beta
        n_theta, curved = self.n_parameters - self.n_beta, isinstance(self.statistic, NonlinearStatistic)
        self._shares = _joined(self.equations.jacobian_pattern, dense_pattern(n, n_theta, first))
        rows, columns = np.tril_indices(n_theta)
        across = dense_pattern(n, n_theta, first)
        self._share_hessian = _joined(self.equations.hessian_pattern, across[::-1], (rows + first, columns + first))
        matrix = None if curved else self.statistic.matrix(np.zeros(n))
        in_delta = (
            (matrix.row, matrix.col)
            if matrix is not None and sparse.issparse(matrix)
            else dense_pattern(self._n_outputs, n)
        )
        rows, columns = np.tril_indices(first if curved else 0)
        self._patterns = _joined(in_delta, dense_pattern(self._n_outputs, self.n_beta, n)), (rows, columns)
        return [self._shares, self._patterns[0]], [self._share_hessian, self._patterns[1]]

    def set_input_values(self, input_values: Array) -> None:
        delta = input_values[: len(self.x)]
        super().set_input_values(input_values[len(self.x) :])
        self.xi = delta - self.x @ self.beta
        self.equations.move_to(self.theta, delta)

    def set_equality_constraint_multipliers(self, eq_con_multiplier_values: Array) -> None:
        self.share_weights = np.array(eq_con_multiplier_values)

    def evaluate_equality_constraints(self) -> Array:
        return self.equations.log_shares() - np.log(self.utilities.shares)

    def evaluate_jacobian_equality_constraints(self) -> Any:
        in_delta, in_theta = self.equations.jacobian()
        return sparse.coo_matrix((np.append(in_delta, in_theta), self._shares), (len(self.x), self.n_inputs()))

    def evaluate_hessian_equality_constraints(self) -> Any:
        in_delta, across, in_theta = self.equations.hessian(self.share_weights)
        values = np.concatenate([in_delta, across.ravel(), in_theta[np.tril_indices(len(in_theta))]])
        return sparse.coo_matrix((values, self._share_hessian), (self.n_inputs(),) * 2)

    def evaluate_outputs(self) -> Array:
        return self.statistic.value(self.xi)

    def jacobian(self) -> Array:
        matrix = self.statistic.matrix(self.xi)
        return np.append(matrix.data if sparse.issparse(matrix) else matrix, -(matrix @ self.x))

    def hessian(self) -> Array:
        if not isinstance(self.statistic, NonlinearStatistic):
            return np.zeros((0, 0))
        return self.statistic.curvature(self.xi, self.weights, np.hstack([np.eye(len(self.x)), -self.x]))
