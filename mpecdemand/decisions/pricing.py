"""A firm's prices as a program:

maximise    the sum of (price - cost - tax) * sales         model.profit
over        price, and any rivals' prices
subject to  shares = demand at those prices                 model.demand
            each responding rival's first-order condition
"""

from typing import Any

import numpy as np
from pyomo.core import Constraint, Expression, Set, Var, quicksum

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, NumericalError, require_choice
from mpecdemand.decisions.algebra import MarketAlgebra
from mpecdemand.decisions.decision import DecideOptions, Decision, Solved
from mpecdemand.decisions.greybox import DemandAtPrices, ShareBox
from mpecdemand.decisions.price_search import PriceSearch
from mpecdemand.decisions.setting import MarketDraw, Setting, described
from mpecdemand.demand import welfare
from mpecdemand.output.results.results import Results
from mpecdemand.solver.components.expressions import objects
from mpecdemand.solver.components.variables import set_values, values_of
from mpecdemand.supply.equilibria import Sellers

LEAST_PRICE = 1e-6  # Of the mean price, where utility needs a positive one.


class Pricing(Decision):
    title = "Pricing plan"

    def __init__(self, setting: Setting, responding: bool, algebraic: bool) -> None:
        super().__init__("pricing", setting)
        model, market_draws, keys, self.responding = self.model, setting.market_draws, setting.keys, responding
        effect = market_draws[0].demand.price_effect
        curved = effect.needs_positive_values
        self._floor = LEAST_PRICE * float(setting.products["price"].abs().mean()) if curved else None
        self._surplus = all(welfare.has_money_metric(drawn.demand) for drawn in market_draws)
        model.price = self.price = Var(model.products, bounds=(self._floor, None))
        model.all_products = Set(initialize=keys, dimen=None)
        model.tax = self.tax = Var(model.all_products, initialize=0.0)
        model.tax.fix()
        self.unit = float(np.mean([np.abs(drawn.demand.prices - drawn.costs).mean() for drawn in market_draws])) or 1.0
        model.scaling_factor.update((v, 1 / self.unit) for v in (*model.price.values(), *model.tax.values()))
        set_values(self.choices, setting.products["price"].to_numpy()[setting.own])
        self.algebra: list[MarketAlgebra] = []
        parts = [
            self._declare(block, drawn, algebraic)
            for block, drawn in zip(self.demand.values(), market_draws, strict=True)
        ]

        def mean(name: str, rows: np.ndarray) -> list[Any]:
            terms: list[list[Any]] = [[] for _ in keys]
            for drawn, own in zip(market_draws, parts, strict=True):
                for row, term in zip(drawn.rows, own[name], strict=True):
                    terms[row].append(term)
            return [quicksum(terms[row]) / setting.n_draws for row in np.flatnonzero(rows)]

        everyone = np.ones(len(keys), dtype=bool)
        for name, part in (("share", "shares"), ("sales", "sales")):
            model.add_component(
                name,
                Expression(
                    model.products, initialize=dict(zip(setting.own_keys, mean(part, setting.own), strict=True))
                ),
            )
        rivals = setting.products.index[~setting.own].tolist()
        model.rival_price = Expression(
            Set(initialize=rivals, dimen=None), initialize=dict(zip(rivals, mean("prices", ~setting.own), strict=True))
        )
        model.industry_profit = Expression(expr=quicksum(mean("profits", everyone)))
        model.tax_revenue = Expression(expr=quicksum(mean("taxes", everyone)))
        if self._surplus:
            model.consumer_surplus = Expression(
                expr=quicksum(b.surplus for b in self.demand.values()) / setting.n_draws
            )
        self.finish(quicksum(mean("profits", setting.own)), quicksum(mean("revenues", setting.own)))
        self.refresh()

    def _declare(self, block: Any, drawn: MarketDraw, algebraic: bool) -> dict[str, np.ndarray]:
        setting, demand, scaling = self.setting, drawn.demand, self.model.scaling_factor
        own, keys = setting.own[drawn.rows], setting.products.index[drawn.rows].tolist()
        prices, taxes = demand.prices.astype(object), objects(self.tax[key] for key in keys)
        prices[own] = objects(self.price[key] for key, mine in zip(keys, own, strict=True) if mine)
        block.share = Var(range(len(keys)))
        block.rival_price = Var(np.flatnonzero(~own & self.responding).tolist(), bounds=(self._floor, None))
        prices[~own & self.responding] = objects(block.rival_price.values())
        shares, margins = objects(block.share.values()), prices - drawn.costs - taxes
        scaling.update((v, 1 / self.unit) for v in block.rival_price.values())
        scaling.update(zip(shares, (1 / np.sqrt(demand.shares * demand.shares.max())).tolist(), strict=True))
        outputs = list(shares)
        if self._surplus:
            block.surplus = Var()
            scaling[block.surplus] = 1 / (self.unit * demand.quantities.sum())
            outputs.append(block.surplus)
        if algebraic:
            self.algebra.append(algebra := MarketAlgebra(block, drawn, prices, own | self.responding))
            block.outputs = Constraint(range(len(outputs)))
            for r, expression in enumerate([*algebra.shares(), *([algebra.surplus()] if self._surplus else [])]):
                block.outputs[r] = outputs[r] == expression
            rows = algebra.conditions(margins, shares, ~own) if self.responding and not own.all() else []
            block.conditions = Constraint(range(len(rows)), rule=lambda _, r: rows[r] == 0)
        else:
            ShareBox(drawn, own, self._surplus).attach(block, list(prices[own]), outputs)
        sales = shares / prices if demand.is_of_expenditure else shares
        return {
            "prices": prices,
            "shares": shares,
            "sales": sales,
            "profits": margins * sales,
            "revenues": prices * sales,
            "taxes": taxes * sales,
        }

    @property
    def choices(self) -> list[Any]:
        return list(self.price.values())

    def _sellers(self, drawn: MarketDraw) -> Sellers:
        taxes, rivals = values_of(self.tax.values())[drawn.rows], ~self.setting.own[drawn.rows]
        return Sellers(drawn.costs + taxes, np.ones(len(taxes)), rivals & self.responding)

    def _prices(self, drawn: MarketDraw, block: Any) -> Array:
        everyone = self.setting.products["price"].to_numpy(copy=True)
        everyone[self.setting.own] = values_of(self.choices)
        prices = everyone[drawn.rows]
        for row, variable in block.rival_price.items():
            prices[row] = prices[row] if variable.value is None else variable.value
        return prices

    def refresh(self, respond: bool = True) -> None:
        """Make the other variables agree with the firm's prices and the taxes."""
        for drawn, block in zip(self.setting.market_draws, self.demand.values(), strict=True):
            prices = self._prices(drawn, block)
            if len(block.rival_price) and respond:
                prices[list(block.rival_price)] = drawn.demand.prices[list(block.rival_price)]
                after, failed = drawn.conduct.equilibrium(DemandAtPrices(drawn, prices).demand, self._sellers(drawn))
                prices = prices if failed else after.prices
            set_values(block.rival_price.values(), prices[list(block.rival_price)])
            with np.errstate(all="ignore"):
                here = DemandAtPrices(drawn, prices)
                set_values(block.share.values(), here.shares)
                set_values([block.surplus] if self._surplus else [], [here.surplus] if self._surplus else [])
        try:
            for algebra in self.algebra if respond else ():
                algebra.refresh()
        except (ValueError, ArithmeticError):
            raise NumericalError("Demand has no finite value at these prices.") from None

    def outcomes(self) -> list[tuple[Array, Array, Array]]:
        found = []
        for drawn, block in zip(self.setting.market_draws, self.demand.values(), strict=True):
            here = DemandAtPrices(drawn, prices := self._prices(drawn, block))
            found.append((prices, here.shares, self._sellers(drawn).margins(here.demand) * here.demand.quantities))
        return found

    def rivals_at_maxima(self) -> bool:
        for drawn, block in zip(self.setting.market_draws, self.demand.values(), strict=True):
            if len(block.rival_price):
                here = DemandAtPrices(drawn, self._prices(drawn, block))
                sellers = self._sellers(drawn)
                stacked = here.choices.block
                margins = stacked.gather(sellers.margins(here.demand))
                if not drawn.conduct.incentives(here.view).is_maximum(margins, sellers.free[stacked.rows]).all():
                    return False
        return True

    def solve(self, root: Any, options: DecideOptions) -> Solved:
        return PriceSearch(self, root, options).run()


@described
def pricing_model(
    fit: Results,
    market: Any,
    firm: Any = 1,
    *,
    rivals: str = "fixed",
    costs: Any = None,
    formulation: str | None = None,
    draws: int = 0,
    seed: int = 0,
) -> Any:
    """One firm's prices as a Pyomo model, which maximises its profit. Change it as you like, then call `decide`.

    With `firm=None` and responding rivals, every firm responds, to the taxes `model.tax`.
    """
    require_choice("rivals", rivals, ("fixed", "respond"))
    formulation = formulation or ("algebraic" if rivals == "respond" else "kernel")
    require_choice("formulation", formulation, ("kernel", "algebraic"))
    if rivals == "respond" and formulation == "kernel":
        raise InputError("Responding rivals need formulation='algebraic', which is their default.")
    if firm is None and rivals == "fixed":
        raise InputError("With firm=None no price would move. Name a firm, or use rivals='respond'.")
    return Pricing(
        Setting.of(fit, market, firm, costs, draws, seed), rivals == "respond", formulation == "algebraic"
    ).model
