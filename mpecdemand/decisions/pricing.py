"""A firm's prices as a program. `Pricing.declare` is the program, and `price_guidance.py` guides its solve."""

from typing import Any

import numpy as np
from pyomo.core import Expression, Set, Var, quicksum

from mpecdemand.common.errors import InputError, NumericalError, require_choice
from mpecdemand.decisions.decision import DecideOptions, Verdict, by_key, status_of
from mpecdemand.decisions.price_decision import PriceDecision
from mpecdemand.decisions.price_guidance import PriceSearch, PriceTactics
from mpecdemand.decisions.priced_market import PricedMarket
from mpecdemand.decisions.setting import MarketDraw, Setting, described
from mpecdemand.output.results.results import Results
from mpecdemand.solver.components.declared import name_in
from mpecdemand.solver.components.variables import set_values, values_of
from mpecdemand.solver.open_model import OpenModel
from mpecdemand.solver.optimiser import Optimiser
from mpecdemand.solver.program import Settings, Unknown
from mpecdemand.solver.restrictions.conflicts import smooth_conflict_by_lifting
from mpecdemand.solver.solve import Solution, solve_program

# A search that looks too short is advised to use this many times its starts.
MORE_STARTS = 4


class Pricing(PriceDecision):
    """The prices that maximise a firm's profit, while its rivals' stay as observed or respond in equilibrium."""

    title = "Pricing plan"
    tactics = PriceTactics()
    search_plan = PriceSearch()

    def declare(self, model: Any) -> None:
        """Declare the program:

            maximise    sum_j (p_j - c_j - t_j) q_j                     model.profit
            over        p, s, and any responding rivals' prices
            subject to  s = s(p)                                        model.demand[:].box, or .outputs
                        each responding rival's first-order condition   model.demand[:].conditions

        The sum is over the firm's products, and is a mean over any draws. Sales q are the shares s, or s / p under
        constant expenditure. The unit taxes t are fixed at zero until the user frees them.
        """
        setting = self.setting
        self.declare_markets(model)

        # over p, and any t that the user frees
        model.price = Var(model.products, bounds=(self.floor, None), doc="The firm's prices, `p`.")
        model.all_products = Set(initialize=setting.keys, dimen=None, doc="The firm's products, and its rivals'.")
        model.tax = Var(model.all_products, initialize=0.0, doc="Unit taxes, `t`, fixed at zero until you free them.")
        model.tax.fix()
        self._choose_prices(model)

        for block, drawn in zip(model.demand.values(), setting.market_draws, strict=True):
            # over s, and any responding rivals' prices
            market = self._add_market(model, block, drawn)
            market.declare_variables(self.rivals_respond, self.floor, self.has_surplus, self.unit)

            # subject to s = s(p), and to the responding rivals' first-order conditions
            if self.formulation == "kernel":
                market.declare_demand_as_box()
            else:
                market.declare_demand_as_rows()
                market.declare_conditions()

        # maximise sum_j (p_j - c_j - t_j) q_j
        sales = [market.sales() for market in self.markets]
        profits = [market.margins() * q for market, q in zip(self.markets, sales, strict=True)]
        revenues = [market.prices * q for market, q in zip(self.markets, sales, strict=True)]
        self._declare_quantities(model, sales, profits)
        profit = quicksum(self.means_over_draws(profits, setting.own))
        revenue = quicksum(self.means_over_draws(revenues, setting.own))
        self.declare_profit(model, profit, revenue, "sum_j (p_j - c_j - t_j) q_j")

    def solve(self, model: OpenModel["Pricing"], options: DecideOptions) -> Verdict:
        """Solve from the model's values and from further starts. A failed solve puts those values back."""
        limit = {"max_wall_time": float(options.time_limit)} if options.time_limit else {}
        ipopt = limit | options.ipopt if options.solver is None else {}
        self.settings = Settings(starts=options.starts, seed=options.seed, ipopt=ipopt)
        self.last_solve = None  # A plan depends on the model's values, and not on how it came by them.
        prices = values_of(self.variables)
        set_values(self.variables, np.where(np.isnan(prices), self.observed_prices, prices))
        start = model.values()
        scale = self.tactics.objective_scale(model)
        try:
            solution = solve_program(model, options.solver, options.ipopt)
        except NumericalError:
            # The model is undefined from every start, and a restriction of the user's may be the cause.
            optimiser = Optimiser(model, options.ipopt, options.solver, objective_scale=scale)
            conflict = smooth_conflict_by_lifting(optimiser, start)
            if conflict is None:
                raise
            verdict = Verdict("infeasible", notes=[conflict])
        else:
            verdict = self.infer(solution)
        if not verdict.has_plan:
            self.search_plan.complete(model, start)
            self.settle()
        return verdict

    def infer(self, solution: Solution["Pricing"]) -> Verdict:
        """Return the status, with the search and the shadow prices of an optimum, or the reason for a failure."""
        outcome = solution.outcome
        tally = outcome.tally
        assert tally is not None
        status = status_of(outcome)
        if status == "not converged":
            rivals = " with every rival at a maximum of its own profit" if self.rivals_respond else ""
            failure = f"None of {tally.starts} start(s) led to a verified optimum{rivals}."
            return Verdict(status, notes=[f"{failure} Try more starts, or bound the prices."])
        if not solution.converged:
            return Verdict(status, notes=[outcome.explanation])
        n_optima = len(tally.basins)
        reached = tally.basins[0].times_reached
        optima = "local optima" if n_optima > 1 else "local optimum"
        details = {
            "Search": f"{tally.starts} start(s) found {n_optima} {optima}, the best from {reached}",
            "Optimality": f"infeasibility {outcome.point.violation:.1e}, gradient {outcome.point.stationarity:.1e}",
        }
        notes = []
        if n_optima > 1 and reached == 1:
            advice = f"Try starts={MORE_STARTS * tally.starts}."
            notes.append(f"There are several local optima, and only one start reached this. {advice}")
        return Verdict(status, details, notes, _shadow_prices(solution))

    def _choose_prices(self, model: Any) -> None:
        """Make the firm's prices the unknowns, at their observed values. The taxes are chosen along with them."""
        natural = (-np.inf if self.floor is None else self.floor, np.inf)
        self.choose([Unknown(price.local_name, price, self.unit, natural) for price in model.price.values()])
        set_values(self.variables, self.observed_prices)
        self.extra_variables = list(model.tax.values())
        model.scaling_factor.update((tax, 1 / self.unit) for tax in self.extra_variables)

    def _add_market(self, model: Any, block: Any, drawn: MarketDraw) -> PricedMarket:
        """Return a new market on this block, which is given its products' price and tax variables."""
        own = self.setting.own[drawn.rows]
        prices = [model.price[key] for key in self.setting.products.index[drawn.rows[own]].tolist()]
        market = PricedMarket(block, drawn, own, prices, [self.extra_variables[row] for row in drawn.rows])
        self.markets.append(market)
        self.dependents.append(market)
        return market

    def _declare_quantities(self, model: Any, sales: list[Any], profits: list[Any]) -> None:
        """Add the expressions that are there for the user's constraints and objectives. Each is a mean over draws."""
        setting, markets, mean = self.setting, self.markets, self.means_over_draws
        everyone = np.ones(len(setting.own), dtype=bool)
        shares = by_key(setting.own_keys, mean([market.shares for market in markets], setting.own))
        model.share = Expression(model.products, initialize=shares, doc="The firm's shares, `s`.")
        own_sales = by_key(setting.own_keys, mean(sales, setting.own))
        model.sales = Expression(model.products, initialize=own_sales, doc="The firm's sales, `q`.")
        rivals = setting.products.index[~setting.own].tolist()
        prices = by_key(rivals, mean([market.prices for market in markets], ~setting.own))
        model.rival_price = Expression(Set(initialize=rivals, dimen=None), initialize=prices, doc="Rivals' prices.")
        model.industry_profit = Expression(expr=quicksum(mean(profits, everyone)), doc="The profit of all the firms.")
        taxes = [market.taxes * q for market, q in zip(markets, sales, strict=True)]
        model.tax_revenue = Expression(expr=quicksum(mean(taxes, everyone)), doc="The taxes paid, `sum_j t_j q_j`.")
        if self.has_surplus:
            surplus = quicksum(market.surplus for market in markets) / setting.n_draws
            model.consumer_surplus = Expression(expr=surplus, doc="The consumer surplus, summed over the markets.")


def _shadow_prices(solution: Solution[Pricing]) -> dict[str, float]:
    """Return the gain in the objective from a unit rise in each of the user's limits, by name."""
    model, restricted = solution.model, solution.restricted
    constants = model.restrictions_on_constants
    prices: dict[Any, float] = {}
    if restricted.restrictions:
        prices |= zip(restricted.restrictions, restricted.shadow_prices().tolist(), strict=True)
    if constants:
        duals = solution.outcome.point.variable_duals([restriction.component for restriction in constants])
        prices |= zip(constants, duals.tolist(), strict=True)
    # Adding zero turns -0.0 into 0.0.
    return {name_in(r.component, model.root): prices.get(r, 0.0) + 0.0 for r in model.listed_restrictions}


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
    setting = Setting.of(fit, market, firm, costs, draws, seed)
    return Pricing(setting, rivals == "respond", formulation).build("pricing")
