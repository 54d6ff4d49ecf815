"""The moment blocks of the cost shock, of covariance restrictions and of innovations."""

from functools import partial
from typing import Any

import numpy as np
from pyomo.core import Block, Constraint
from pyomo.core.expr import SumExpression

from mpecdemand.common.arrays import Array
from mpecdemand.estimators.gmm.blocks import MomentBlock
from mpecdemand.inference.moments import Part, RowMoments
from mpecdemand.modeling.estimator import EstimatorModel
from mpecdemand.modeling.expressions import Coefficients
from mpecdemand.modeling.shocks.innovations import Innovation
from mpecdemand.modeling.shocks.levels import Shocks
from mpecdemand.modeling.shocks.shock import Shock, ShockBox, Symbols
from mpecdemand.modeling.variables import set_values, values_of
from mpecdemand.problem.timing import TimingMoments


class ShockMoments(MomentBlock):
    """Defined on the block `<name>_definition`, by a grey box or by `rows`."""

    n_included = 0
    n_rows: int | None = None
    _coefficients: Coefficients | None = None

    def declare(self, symbols: Symbols | None) -> None:
        estimator, block = self.estimator, Block()
        estimator.model.add_component(f"{self.name}_definition", block)
        self._block = block
        self._box = ShockBox(self.sums(estimator.shocks), len(estimator.parameters), len(self.variables))
        if symbols is None:
            self._box.attach(block, estimator.parameters, self.variables)
            return
        residuals = self.shock(estimator.shocks).expressions(symbols)
        constant = not getattr(estimator.options, "optimal_instruments", False)
        self._coefficients = Coefficients(block, "instruments", self.padded.T, constant)
        estimator.coefficients.append(self._coefficients)
        block.rows = Constraint(range(len(self.variables)))
        for r, row in enumerate(self._coefficients.symbols):
            block.rows[r] = self.variables[r] == SumExpression(
                [z * e for z, e in zip(row.tolist(), residuals, strict=True)]
            )

    def use(self, basis: Array | None) -> None:
        super().use(basis)
        self._box.shock = self.sums(self.estimator.shocks)
        if self._coefficients is not None:
            self._coefficients.assign(self.padded.T)

    def sample(self) -> Part:
        shock, values = self.shock(self.estimator.shocks), values_of(self.estimator.parameters)
        included = self.n_included if self.basis is self.first_basis else self.size
        return RowMoments(self.basis, shock.values(values), included, partial(shock.slopes, values), n_rows=self.n_rows)

    def refresh(self) -> None:
        self._box.set_input_values(values_of(self.estimator.parameters))
        set_values(self.variables, self._box.evaluate_outputs())

    def definitions(self) -> list[Any]:
        rows = self._block.component("rows")
        return [] if rows is None else list(map(dict(rows.items()).get, range(self.size)))


class SupplyMoments(ShockMoments):
    is_linear = tests_supply = True

    def shock(self, shocks: Shocks) -> Shock:
        return shocks.omega

    def gross_shock(self, shocks: Shocks) -> Shock:
        return shocks.gross_omega


class CovarianceMoments(ShockMoments):
    tests_supply = True

    def shock(self, shocks: Shocks) -> Shock:
        return shocks.product


class InnovationMoments(ShockMoments):
    def __init__(self, estimator: EstimatorModel, timing: TimingMoments, unit: float) -> None:
        super().__init__(estimator, timing.name, timing.basis, unit=unit)
        crossed = any(
            len(parameter.index) > 1 for parameter in estimator.problem.parameters if parameter.family == "phi"
        )
        self.timing, self.n_rows, self.tests_supply = timing, timing.n_rows, timing.side == "supply" or crossed

    def shock(self, shocks: Shocks) -> Shock:
        return Innovation(self.timing, shocks)


def supply_blocks(estimator: EstimatorModel, room: int) -> list[MomentBlock]:
    """Those of them that the problem has."""
    problem, unit = estimator.problem, 1.0
    blocks: list[MomentBlock] = []
    if (supply := problem.supply) is not None:
        unit = 1.0 if supply.is_log else float(np.abs(problem.table.numbers(problem.spec.price)).mean())
        blocks.append(own := SupplyMoments(estimator, "supply", supply.instruments.basis, room, unit))
        own.n_included = supply.instruments.n_included
        if supply.covariance_instruments.names:
            blocks.append(CovarianceMoments(estimator, "covariance", supply.covariance_instruments.basis, unit=unit))
    timing = problem.timing.moments if problem.timing else []
    return blocks + [InnovationMoments(estimator, own, unit if own.side == "supply" else 1.0) for own in timing]
