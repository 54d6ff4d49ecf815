"""The moment block of any shock: instruments times its residuals."""

from functools import partial
from typing import Any

from pyomo.core import Block, Constraint
from pyomo.core.expr import SumExpression

from mpecdemand.common.arrays import Array
from mpecdemand.estimators.gmm.blocks import MomentBlock
from mpecdemand.estimators.modeling.expressions import Coefficients
from mpecdemand.estimators.modeling.shocks.shock import ShockBox, Symbols
from mpecdemand.estimators.modeling.variables import set_values, values_of
from mpecdemand.inference.moments import Part, RowMoments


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
