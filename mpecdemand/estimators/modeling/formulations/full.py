"""The full formulation: mean utilities are variables, and the share equations are constraints in a grey box."""

from typing import Any

import numpy as np
from pyomo.core import Var
from scipy import sparse

from mpecdemand.common.arrays import Array
from mpecdemand.common.limits import require_memory
from mpecdemand.data.problem.problem import Problem
from mpecdemand.estimators.modeling.formulations.demand import Definition, DemandBlock
from mpecdemand.estimators.modeling.formulations.reduced import BoxDefinition, define_by_inversion
from mpecdemand.estimators.modeling.greybox import DenseBox, dense_pattern, joined
from mpecdemand.estimators.modeling.statistic import NonlinearStatistic, Statistic
from mpecdemand.estimators.modeling.variables import row_keys, values_of
from mpecdemand.kernel.equations import ShareEquations
from mpecdemand.kernel.implicit import MeanUtilities
from mpecdemand.solver.bridge.nlp import Nlp
from mpecdemand.solver.bridge.sparsity import Pattern

BYTES_PER_ENTRY = 400  # Of the derivatives, in our arrays and MUMPS's factors.


def derivative_entries(problem: Problem, statistic: Statistic, n_outputs: int) -> float:
    """How many derivatives this formulation hands to IPOPT."""
    n, pairs = len(problem.table), (np.diff(problem.table.starts).astype(float) ** 2).sum()
    if isinstance(statistic, NonlinearStatistic):
        return n * n + 1.5 * pairs
    rows = getattr(statistic, "rows", None)
    return 1.5 * pairs + 2 * n * problem.tastes.n_theta + getattr(rows, "nnz", n * n_outputs)


class Full(DemandBlock):
    name = "full"

    def _declare(self, statistic: Statistic, outputs: list[Any]) -> Definition:
        block, inversion, problem = self.block, self.inversion, self.inversion.problem
        entries = derivative_entries(problem, statistic, len(outputs))
        require_memory(entries * BYTES_PER_ENTRY, "The full formulation", "Use formulation='reduced'.")
        block.delta = Var(row_keys(problem))
        self.delta = list(block.delta.values())
        # IPOPT damps all variables alike. At unit scale the many deltas would swamp the few parameters.
        block.parent_block().scaling_factor.update((v, max(len(self.delta) ** -0.5, 0.02)) for v in self.delta)
        box = FullBox(inversion.utilities, problem.x[:, statistic.places], statistic, len(outputs))
        box.attach(block, [*self.delta, *inversion.beta(statistic.places), *inversion.theta], outputs)
        return BoxDefinition(box, inversion, outputs)

    def define(self, block: Any, statistic: Statistic, outputs: list[Any]) -> Definition:
        return define_by_inversion(block, self.inversion, statistic, outputs)

    def balance(self, program: Nlp, multipliers: Array, gradient: Array) -> bool:
        inversion, statistic = self.inversion, self.definition.statistic
        pull = statistic.pull(inversion.xi(statistic.places), gradient)
        shares = inversion.utilities.multipliers(values_of(inversion.theta), pull)
        multipliers[program.rows_of(self.block.box)] = np.append(shares, gradient)
        return True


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
        if self.equations.markets is not self.utilities.markets:  # The integration rule was refined.
            self.equations = ShareEquations(self.utilities.markets)
        n, first = len(self.x), len(self.x) + self.n_beta
        n_theta, curved = self.n_parameters - self.n_beta, isinstance(self.statistic, NonlinearStatistic)
        self._shares = joined(self.equations.jacobian_pattern, dense_pattern(n, n_theta, first))
        rows, columns = np.tril_indices(n_theta)
        across = dense_pattern(n, n_theta, first)
        self._share_hessian = joined(self.equations.hessian_pattern, across[::-1], (rows + first, columns + first))
        matrix = None if curved else self.statistic.matrix(np.zeros(n))
        in_delta = (
            (matrix.row, matrix.col)
            if matrix is not None and sparse.issparse(matrix)
            else dense_pattern(self._n_outputs, n)
        )
        rows, columns = np.tril_indices(first if curved else 0)
        self._patterns = joined(in_delta, dense_pattern(self._n_outputs, self.n_beta, n)), (rows, columns)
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
