"""The supply side of a problem: the cost function, and the instruments for its shock."""

from functools import cached_property

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError
from mpecdemand.data import formulas
from mpecdemand.data.formulas.terms import INTERCEPT
from mpecdemand.data.problem.effects import Effects
from mpecdemand.data.problem.instruments import InstrumentArgument, Instruments, build_instruments
from mpecdemand.data.problem.parameters import Parameter, root_mean_square
from mpecdemand.data.problem.rank import require_independent
from mpecdemand.data.problem.spec import Specification
from mpecdemand.data.tables.cells import name_key
from mpecdemand.data.tables.table import Table


class Supply:
    """index(marginal cost) = x gamma + absorbed effects + omega, where the index is the cost or its logarithm."""

    def __init__(self, table: Table, spec: Specification, endogenous: set[str], notes: list[str]) -> None:
        assert spec.supply is not None
        self.table, self.spec, self.is_log = table, spec, spec.supply_form == "log"
        self.sales = [name for name in (spec.share or "shares", spec.quantity) if name and table.has(name)]
        self.endogenous = endogenous | {name_key(name) for name in (spec.price, *self.sales)}
        self.effects = Effects({name: table.labels(name) for name in spec.supply_absorb})
        self.columns = formulas.columns_of(
            spec.supply, table, "supply", isinstance(spec.supply, str), absorbed=spec.supply_absorb
        )
        if self.effects and any(column.name == INTERCEPT for column in self.columns):
            notes.append("The absorbed effects in cost take the place of its intercept.")
            self.columns = [column for column in self.columns if column.name != INTERCEPT]
        for column in self.columns:
            if column.uses(spec.price):
                raise InputError(
                    f"The cost term '{column.name}' uses the price, which firms choose given their costs. Remove it "
                    "from supply."
                )
        prices = table.numbers(spec.price)
        if self.is_log:
            remedy = "No parameters make its cost positive. Correct the price, or use supply_form='linear'."
            table.refuse(prices <= 0, f"Column '{spec.price}' is not positive", remedy)
        self.x = formulas.evaluate(self.columns, table)
        self.absorbed_x = self.effects.absorb(self.x)
        require_independent("supply", [column.name for column in self.columns], self.x, self.absorbed_x, self.effects)
        if self.sales_places and spec.demand == "expenditure":
            raise InputError("Costs that depend on sales need demand='unit'. Remove the term from supply.")
        units = (1.0 if self.is_log else root_mean_square(prices[:, None])) / root_mean_square(self.x)
        self.parameters = [
            *(Parameter("gamma", (c.name,), float(unit)) for c, unit in zip(self.columns, units, strict=True)),
            *([Parameter("kappa", ())] if spec.conduct == "estimate" else []),
        ]

    def index(self, costs: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.log(costs) if self.is_log else costs

    @property
    def sales_places(self) -> list[int]:
        """The cost terms that depend on how much is sold."""
        return [k for k, column in enumerate(self.columns) if any(map(column.uses, self.sales))]

    @cached_property
    def instruments(self) -> Instruments:
        included = [column for column in self.columns if not column.variables & self.endogenous]
        role = InstrumentArgument("supply_instruments", self.spec.supply_instruments, "supply_instruments")
        return build_instruments(self.table, self.spec, role, self.effects, included, [], self.endogenous)

    @cached_property
    def covariance_instruments(self) -> Instruments:
        given = self.spec.covariance_instruments
        role = InstrumentArgument("covariance_instruments", given, "covariance_instruments")
        return build_instruments(self.table, self.spec, role, Effects({}), [], [], self.endogenous)
