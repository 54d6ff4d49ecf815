"""A linear statistic as plain rows. With no tastes to estimate, these are the whole demand block."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core import Block, Constraint
from pyomo.core.expr import LinearExpression
from scipy import sparse

from mpecdemand.common.arrays import Array
from mpecdemand.common.smooth import Smooth
from mpecdemand.common.smooth_algebra import WeightedSums
from mpecdemand.estimators.formulations.formulation import Formulation, Statistic
from mpecdemand.estimators.shocks.residuals import Residual
from mpecdemand.solver.bridge.nlp import Nlp
from mpecdemand.solver.components.definitions import Definition
from mpecdemand.solver.components.expressions import Coefficients, linear_terms, objects


def linear_parts(statistic: Smooth) -> tuple[Any, Residual] | None:
    """Return the matrix A and the shock xi if the statistic is A @ xi, and otherwise None."""
    if isinstance(statistic, WeightedSums) and isinstance(xi := statistic.arguments[0], Residual) and not xi.effects:
        return statistic.matrix, xi
    return None


def with_every_entry(matrix: Any) -> Any:
    """Return a matrix by sparse rows. A dense one keeps its zeros, since a later stage may fill them."""
    if sparse.issparse(matrix):
        return matrix.tocsr()
    n_rows, n_columns = matrix.shape
    columns = np.tile(np.arange(n_columns), n_rows)
    return sparse.csr_array((matrix.ravel(), columns, np.arange(n_rows + 1) * n_columns), matrix.shape)


class Linear(Formulation):
    """Without tastes to estimate, the mean utilities are data, and there are no share equations to solve."""

    name = "linear"

    def declare(self, block: Any, statistic: Statistic) -> Definition:
        block.statistic = Block(doc=statistic.doc)
        return self.define(block.statistic, statistic)

    def define(self, block: Any, statistic: Statistic) -> Definition:
        return LinearRows(block, self, statistic)

    def fill_multipliers(self, nlp: Nlp, multipliers: Array, gradient: Array) -> bool:
        multipliers[nlp.rows_of(self.block.statistic.definition)] = -gradient
        return True


class LinearRows(Definition):
    """Declares the rows `definition`: variables + (A X) beta = A delta, with delta as data or as variables."""

    def __init__(self, block: Any, demand: Formulation, statistic: Statistic, delta: Sequence[Any] = ()) -> None:
        super().__init__(demand.evaluator, statistic.variables, statistic.smooth)
        self._delta_is_data = not delta
        matrix, xi = self._parts()
        on_beta, on_delta = self._numbers()
        self.coefficients = [
            Coefficients(block, "on_beta", on_beta, "The statistic of each linear term.", statistic.constant),
            Coefficients(block, "on_delta", on_delta, "Its weights on delta, or its value there.", statistic.constant),
        ]
        beta_symbols, delta_symbols = (coefficients.symbols for coefficients in self.coefficients)
        right_sides = delta_symbols.tolist()
        if delta:
            rows, variables = with_every_entry(matrix), objects(delta)
            spans = zip(rows.indptr, rows.indptr[1:], strict=False)
            terms = (linear_terms(delta_symbols[a:b], variables[rows.indices[a:b]]) for a, b in spans)
            right_sides = [LinearExpression(row) for row in terms]
        beta = [self.evaluator.variables[p] for p in xi.indices]
        block.definition = self.rows = Constraint(range(len(self.variables)), doc=statistic.doc)
        for r, (variable, row, right) in enumerate(zip(self.variables, beta_symbols, right_sides, strict=True)):
            block.definition[r] = LinearExpression([*linear_terms(row, beta), variable]) == right

    def load(self, smooth: Smooth) -> None:
        super().load(smooth)
        for coefficients, values in zip(self.coefficients, self._numbers(), strict=True):
            coefficients.load(values)

    def _parts(self) -> tuple[Any, Residual]:
        parts = linear_parts(self.smooth)
        assert parts is not None
        return parts

    def _numbers(self) -> tuple[Array, Array]:
        matrix, xi = self._parts()
        if self._delta_is_data:
            return xi.sums_of_x(matrix), matrix @ self.evaluator.at(xi.arguments[0]).value
        return xi.sums_of_x(matrix), with_every_entry(matrix).data
