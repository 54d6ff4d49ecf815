"""A linear statistic as plain rows. With no tastes to estimate, these are the whole demand block."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core import Block, Constraint
from pyomo.core.expr import LinearExpression
from scipy import sparse

from mpecdemand.common.arrays import Array
from mpecdemand.estimators.modeling.expressions import Coefficients, linear_terms, objects
from mpecdemand.estimators.modeling.formulations.demand import Definition, DemandBlock
from mpecdemand.estimators.modeling.inversion import Inversion
from mpecdemand.estimators.modeling.statistic import Statistic
from mpecdemand.solver.bridge.nlp import Nlp


class Linear(DemandBlock):
    name = "linear"

    def _declare(self, statistic: Statistic, outputs: list[Any]) -> Definition:
        self.block.statistic = Block()
        return self.define(self.block.statistic, statistic, outputs)

    def define(self, block: Any, statistic: Statistic, outputs: list[Any]) -> Definition:
        return LinearRows(block, self.inversion, statistic, outputs)

    def balance(self, program: Nlp, multipliers: Array, gradient: Array) -> bool:
        multipliers[program.rows_of(self.block.statistic.definition)] = -gradient
        return True


class LinearRows(Definition):
    """`definition[r]`: output + (the statistic of X) beta = the statistic of delta, which is known or is in `delta`."""

    def __init__(
        self, block: Any, inversion: Inversion, statistic: Statistic, outputs: list[Any], delta: Sequence[Any] = ()
    ) -> None:
        super().__init__(inversion, statistic, outputs)
        self._explicit = bool(delta)
        on_beta, on_delta = self.coefficients = [
            Coefficients(block, name, values, statistic.constant)
            for name, values in zip(("on_beta", "on_delta"), self._numbers(), strict=True)
        ]
        sides = on_delta.symbols.tolist()
        if delta:
            matrix, variables = self._matrix(), objects(delta)
            spans = zip(matrix.indptr, matrix.indptr[1:], strict=False)
            sides = [
                LinearExpression(linear_terms(on_delta.symbols[a:b], variables[matrix.indices[a:b]])) for a, b in spans
            ]
        block.definition, beta = Constraint(range(len(outputs))), inversion.beta(statistic.places)
        for r, (output, slopes, side) in enumerate(zip(outputs, on_beta.symbols, sides, strict=True)):
            block.definition[r] = LinearExpression([*linear_terms(slopes, beta), output]) == side

    def _matrix(self) -> Any:
        """The statistic's rows, with the zeros that a later statistic may fill."""
        matrix = self.statistic.matrix(self.inversion.delta())
        if sparse.issparse(matrix):
            return matrix.tocsr()
        height, width = matrix.shape
        return sparse.csr_array((matrix.ravel(), np.tile(np.arange(width), height), np.arange(height + 1) * width))

    def _numbers(self) -> tuple[Array, Array]:
        statistic, delta = self.statistic, self.inversion.delta()
        on_beta = statistic.push(delta, self.inversion.problem.x[:, statistic.places])
        return on_beta, self._matrix().data if self._explicit else statistic.value(delta)

    def restate(self, statistic: Statistic) -> None:
        self.statistic = statistic
        for coefficients, values in zip(self.coefficients, self._numbers(), strict=True):
            coefficients.assign(values)
