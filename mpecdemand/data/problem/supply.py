"""The supply side of a problem: the terms of marginal cost, and the instruments for its shock."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError
from mpecdemand.data import formulas
from mpecdemand.data.formulas.columns import INTERCEPT, Column
from mpecdemand.data.problem.effects import Effects
from mpecdemand.data.problem.instruments import InstrumentArgument, Instruments, build_instruments
from mpecdemand.data.problem.parameters import Parameter, root_mean_square
from mpecdemand.data.problem.rank import require_independent
from mpecdemand.data.problem.spec import Specification
from mpecdemand.data.tables.cells import name_key
from mpecdemand.data.tables.table import Table


@dataclass(frozen=True, eq=False, repr=False)
class CostTerms:
    """The cost equation, index(marginal cost) = x @ gamma + fixed effects + omega.

    The index is the cost itself or its logarithm, as `spec.supply_form` says.

    Attributes
    ----------
    spec
        The arguments of the problem.
    columns, x
        The terms of the equation, and their values as (rows, terms). There is a gamma for each.
    effects, absorbed_x
        The fixed effects in cost, and the residuals of `x` on them.
    sales
        The columns of the products table that hold shares or quantities. A term that uses one makes cost depend on
        output.
    """

    spec: Specification
    columns: list[Column]
    x: Array
    effects: Effects
    absorbed_x: Array
    sales: list[str]

    @property
    def is_log(self) -> bool:
        """Whether the equation is for the logarithm of marginal cost."""
        return self.spec.supply_form == "log"

    @property
    def sales_indices(self) -> list[int]:
        """The indices, among `columns`, of the terms that depend on how much is sold."""
        return [k for k, column in enumerate(self.columns) if any(map(column.uses, self.sales))]

    def index(self, costs: Array) -> Array:
        """Return the equation's left side. With log costs it is not finite where a cost is not positive."""
        with np.errstate(all="ignore"):
            return np.log(costs) if self.is_log else costs

    def part(self, rows: slice, spec: Specification) -> "CostTerms":
        """Return the terms for a run of the rows, whose arguments are `spec`. It absorbs no effects."""
        x = self.x[rows]
        return CostTerms(spec, self.columns, x, Effects({}), x, self.sales)


@dataclass(frozen=True, eq=False, repr=False)
class Supply(CostTerms):
    """The cost equation of a whole problem, with what is needed to estimate it.

    Attributes
    ----------
    table
        The products.
    endogenous
        The `name_key` of each column that may be correlated with omega: the problem's endogenous columns, the price
        and the sales.
    parameters
        A gamma for each term, and then kappa if conduct is estimated.
    notes
        Sentences for the summary, about how the formula was interpreted.
    """

    table: Table
    endogenous: set[str]
    parameters: list[Parameter]
    notes: list[str]

    @cached_property
    def instruments(self) -> Instruments:
        """The instruments for omega: the exogenous terms of the equation, and then the excluded ones."""
        included = [column for column in self.columns if not column.variables & self.endogenous]
        argument = InstrumentArgument("supply_instruments", self.spec.supply_instruments, "supply_instruments")
        return build_instruments(self.table, self.spec, argument, self.effects, included, [], self.endogenous)

    @cached_property
    def covariance_instruments(self) -> Instruments:
        """The instruments for the product xi * omega. There may be none, and no effects are absorbed from them."""
        name = "covariance_instruments"
        argument = InstrumentArgument(name, self.spec.covariance_instruments, name)
        return build_instruments(self.table, self.spec, argument, Effects({}), [], [], self.endogenous)


def read_supply(table: Table, spec: Specification, endogenous: set[str]) -> Supply:
    """Read and check the supply side. `endogenous` holds the `name_key` of each of demand's endogenous columns."""
    effects = Effects.of(table, spec.supply_absorb)
    columns, notes = _cost_columns(table, spec)
    prices = table.numbers(spec.price)
    is_log = spec.supply_form == "log"
    if is_log:
        remedy = "No parameters make its cost positive. Correct the price, or use supply_form='linear'."
        table.refuse(prices <= 0, f"Column '{spec.price}' is not positive", remedy)
    x = formulas.evaluate(columns, table)
    absorbed_x = effects.absorb(x)
    require_independent("supply", [column.name for column in columns], x, absorbed_x, effects)

    # A gamma of one unit moves cost by about a typical price, or log cost by about one.
    cost_scale = 1.0 if is_log else root_mean_square(prices[:, None])
    units = (cost_scale / root_mean_square(x)).tolist()
    parameters = [Parameter("gamma", (column.name,), unit) for column, unit in zip(columns, units, strict=True)]
    if spec.conduct == "estimate":
        parameters.append(Parameter("kappa", ()))

    sales = [name for name in (spec.share or "shares", spec.quantity) if name and table.has(name)]
    endogenous = endogenous | {name_key(name) for name in (spec.price, *sales)}
    supply = Supply(spec, columns, x, effects, absorbed_x, sales, table, endogenous, parameters, notes)
    if supply.sales_indices and spec.demand == "expenditure":
        raise InputError("Costs that depend on sales need demand='unit'. Remove the term from supply.")
    return supply


def _cost_columns(table: Table, spec: Specification) -> tuple[list[Column], list[str]]:
    """Return the terms of the cost equation, and a note if absorbed effects displace its intercept."""
    assert spec.supply is not None
    notes = []
    intercept = isinstance(spec.supply, str)
    columns = formulas.columns_of(spec.supply, table, "supply", intercept, absorbed=spec.supply_absorb)
    if spec.supply_absorb and any(column.name == INTERCEPT for column in columns):
        notes.append("The absorbed effects in cost take the place of its intercept.")
        columns = [column for column in columns if column.name != INTERCEPT]
    for column in columns:
        if column.uses(spec.price):
            raise InputError(
                f"The cost term '{column.name}' uses the price, which firms choose given their costs. Remove it "
                "from supply."
            )
    return columns, notes
