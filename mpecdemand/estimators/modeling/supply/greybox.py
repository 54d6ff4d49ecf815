"""The first-order conditions as the equality constraints of a grey box, whose inputs are margins and parameters."""

from typing import Any

import numpy as np
from scipy import sparse

from mpecdemand.common.arrays import Array
from mpecdemand.estimators.modeling.greybox import DenseBox, dense_pattern, joined
from mpecdemand.estimators.modeling.supply.old_margins import Margins
from mpecdemand.solver.bridge.sparsity import Pattern


class ConditionsBox(DenseBox):
    """1 + A margins / shares = 0."""

    def __init__(self, margins: Margins) -> None:
        super().__init__(len(margins.problem.table), len(margins.places), 0)
        self.margins = margins

    def n_equality_constraints(self) -> int:
        return self.n_beta

    def equality_constraint_names(self) -> list[int]:
        return list(range(self.n_beta))

    def sparsity(self) -> tuple[list[Pattern], list[Pattern]]:
        n, count, blocks = self.n_beta, len(self.margins.places), self.margins.derivatives.markets.blocks
        self._pairs = [block.present[:, :, None] & block.present[:, None] for block in blocks]
        within = [
            (np.broadcast_to(b.rows[:, :, None], both.shape)[both], np.broadcast_to(b.rows[:, None], both.shape)[both])
            for b, both in zip(blocks, self._pairs, strict=True)
        ]
        across, (rows, columns) = dense_pattern(n, count, n), np.tril_indices(count)
        self._patterns = joined(*within, across), joined(across[::-1], (rows + n, columns + n))
        return [self._patterns[0]], [self._patterns[1]]

    def set_input_values(self, input_values: Array) -> None:
        super().set_input_values(input_values)
        values = np.zeros(len(self.margins.problem.parameters))
        values[self.margins.places] = self.theta
        self._at = self.margins.point(values)

    def set_equality_constraint_multipliers(self, eq_con_multiplier_values: Array) -> None:
        self.weights = np.array(eq_con_multiplier_values)

    def _matrices(self) -> list[Array]:
        self.margins.utilities.require_near(self._at.theta)
        self.margins.utilities(self._at.theta)
        return [self.margins.matrices(self._at, b) for b in range(len(self._pairs))]

    def evaluate_equality_constraints(self) -> Array:
        markets = self.margins.derivatives.markets
        pairs = zip(self._matrices(), markets.blocks, strict=True)
        return 1 + markets.stack([(own @ block.gather(self.beta)[..., None])[..., 0] for own, block in pairs])

    def evaluate_jacobian_equality_constraints(self) -> Any:
        within = [matrices[both] for matrices, both in zip(self._matrices(), self._pairs, strict=True)]
        across = self.margins.condition_slopes(self._at, self.beta)
        values = np.concatenate([*within, across.ravel()])
        return sparse.coo_matrix((values, self._patterns[0]), (self.n_beta, self.n_inputs()))

    def evaluate_hessian_equality_constraints(self) -> Any:
        margins, deflators = self.margins, self.margins.deflators
        across = margins.derivatives.transposed_slopes(self._at, self.weights * deflators / margins.utilities.shares)
        across = across / deflators[:, None]
        own = margins.condition_curvature(self._at, self.weights, self.beta, np.zeros_like(across))
        values = np.append(across, own[np.tril_indices(len(own))])
        return sparse.coo_matrix((values, self._patterns[1]), (self.n_inputs(),) * 2)
