"""Which products to offer, at the observed prices, as a mixed-integer linear program."""

from typing import Any

import numpy as np
from pyomo.core import Binary, Expression, Var, quicksum

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError
from mpecdemand.decisions.decision import DecideOptions, Decision, Solved
from mpecdemand.decisions.highs import solve_assortment
from mpecdemand.decisions.linear_shares import LogitShares, SubsetShares, shares_offering
from mpecdemand.decisions.setting import Setting, described
from mpecdemand.output.results.results import Results
from mpecdemand.solver.components.expressions import objects
from mpecdemand.solver.components.variables import values_of


class Assortment(Decision):
    title = "Assortment plan"

    def __init__(self, setting: Setting) -> None:
        super().__init__("assortment", setting)
        model, self.forms = self.model, list[LogitShares | SubsetShares]()
        model.offered = self.offered = Var(model.products, domain=Binary, initialize=1)
        shares: dict[Any, list[Any]] = {key: [] for key in setting.own_keys}
        sales, profits, revenues = {key: list[Any]() for key in shares}, [], []
        for block, drawn in zip(self.demand.values(), setting.market_draws, strict=True):
            own, demand = setting.own[drawn.rows], drawn.demand
            keys, kind = (
                setting.products.index[drawn.rows[own]].tolist(),
                LogitShares if demand.problem.nests is None else SubsetShares,
            )
            self.forms.append(form := kind(block, drawn, own, objects(model.offered[key] for key in keys)))
            units = (demand.quantities / demand.shares)[own] / setting.n_draws
            for key, share, unit, price, cost in zip(
                keys, form.shares, units.tolist(), demand.prices[own].tolist(), drawn.costs[own].tolist(), strict=True
            ):
                shares[key].append(share / setting.n_draws)
                sales[key].append(unit * share)
                profits.append((price - cost) * unit * share)
                revenues.append(price * unit * share)
        for name, terms in (("share", shares), ("sales", sales)):
            model.add_component(
                name, Expression(model.products, initialize={key: quicksum(own) for key, own in terms.items()})
            )
        self.finish(quicksum(profits), quicksum(revenues))
        self.refresh()

    @property
    def choices(self) -> list[Any]:
        return list(self.offered.values())

    def refresh(self) -> None:
        for form in self.forms:
            form.refresh()

    def outcomes(self) -> list[tuple[Array, Array, Array]]:
        offered, found = np.ones(len(self.setting.own), dtype=bool), []
        offered[self.setting.own] = values_of(self.choices) > 0.5
        for drawn in self.setting.market_draws:
            demand, shares = drawn.demand, shares_offering(drawn, offered[None, drawn.rows])[0]
            found.append(
                (demand.prices, shares, (demand.prices - drawn.costs) * shares * demand.quantities / demand.shares)
            )
        return found

    def solve(self, root: Any, options: DecideOptions) -> Solved:
        if options.solver is not None or options.ipopt:
            raise InputError(
                "decide solves an assortment with HiGHS. For another solver, call it on the model yourself."
            )
        return solve_assortment(self, root, options)


@described
def assortment_model(
    fit: Results, market: Any, firm: Any = 1, *, costs: Any = None, draws: int = 0, seed: int = 0
) -> Any:
    """Which of its products a firm offers, as a Pyomo model. Add your limits, then call `decide`."""
    if firm is None:
        raise InputError("An assortment is one firm's. Name it, or give a list of firms.")
    return Assortment(Setting.of(fit, market, firm, costs, draws, seed)).model
