"""`decide`, and the plan that it returns."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core import value

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, require_count_or, warn
from mpecdemand.common.threads import block_threads
from mpecdemand.decisions.decision import DecideOptions, Decision, MarketFigures, Verdict, open_decision
from mpecdemand.decisions.setting import Setting
from mpecdemand.output.results.formats import Grid, number
from mpecdemand.output.results.results import ShadowPrices
from mpecdemand.output.results.summary import Summary
from mpecdemand.solver.bridge.nlp import active_objective
from mpecdemand.solver.open_model import OpenModel

# A summary lists this many products and constraints, which is about a page.
MOST_SHOWN = 60


@dataclass(frozen=True, repr=False)
class Plan:
    """Series are by the firm's products, and `table` has its rivals' too. With draws, figures are their means.

    Profit is for each potential consumer. An infeasible or unbounded plan's figures are NaN.
    """

    prices: pd.Series
    shares: pd.Series
    offered: pd.Series
    profit: float
    profit_draws: pd.Series
    objective: float
    shadow_prices: ShadowPrices
    status: str
    gap: float
    table: pd.DataFrame
    details: dict[str, str]
    notes: list[str]
    title: str

    @property
    def converged(self) -> bool:
        """Whether the plan was verified as optimal."""
        return self.status == "optimal"

    def summary(self) -> Summary:
        """The plan beside the baseline, with what binds."""
        # Where no firm decides, as for a regulator, every product is shown.
        shown = self.table.loc[self.prices.index] if len(self.prices) else self.table
        hidden = ["firm", "profit_before"]
        if "offered" in shown:
            hidden.append("price_before")  # An assortment leaves the prices as they were.
        shown = shown.drop(columns=hidden).head(MOST_SHOWN)
        names = [" ".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in shown.index]
        grids = {"": Grid.of(shown.set_axis(names).rename(columns=lambda name: name.replace("_", " ")), digits=4)}
        binding = {name: price for name, price in self.shadow_prices.items() if price}
        if binding:
            grids["Binding constraints"] = Grid.of(pd.DataFrame({"shadow price": binding}).head(MOST_SHOWN))
        notes = list(self.notes)
        if len(self.prices) > MOST_SHOWN:
            notes.append(f"The first {MOST_SHOWN} products are shown. plan.table has all.")
        return Summary.of(self.title, self.details, {} if np.isnan(self.profit) else grids, notes)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def decide(
    model: Any,
    solver: Any = None,
    *,
    starts: int | str = "auto",
    seed: int = 0,
    gap: float = 1e-6,
    time_limit: float | None = 600.0,
    ipopt: Mapping[str, Any] | None = None,
) -> Plan:
    """Solve a decision model, with whatever was added to it, and leave the answer in it.

    Parameters
    ----------
    model
        From `pricing_model` or `assortment_model`, or a larger model that has one as a block.
    solver
        For algebraic pricing, a Pyomo solver or its name. By default IPOPT.
    starts
        For pricing: "auto" searches further when it finds several optima. Or a number of starting points.
    seed
        The seed of those points.
    gap
        For an assortment: stop once no other can be better by more than this fraction.
    time_limit
        Seconds for the assortment's solver, or for each start.
    ipopt
        For pricing, the solver's options by their own names.
    """
    opened = open_decision(model)
    require_count_or("starts", starts, "auto")
    _require_not_negative("gap", gap)
    if time_limit is not None:
        _require_not_negative("time_limit", time_limit)
    options = DecideOptions(starts, seed, gap, time_limit, solver, dict(ipopt or {}))
    with block_threads():
        plan = _plan(opened, opened.program.solve(opened, options))
    for note in plan.notes:
        warn(note)
    return plan


def _require_not_negative(name: str, given: Any) -> None:
    if not isinstance(given, int | float) or not given >= 0:
        raise InputError(f"{name} must be a number of zero or more, not {given!r}.")


def _plan(model: OpenModel[Decision], verdict: Verdict) -> Plan:
    """Return the plan that the model holds. Its figures are NaN if the solve left none worth showing."""
    decision = model.program
    setting = decision.setting
    figures = decision.figures()
    objective = float(value(active_objective(model.root), exception=False) or 0.0)
    if not verdict.has_plan:
        figures = [MarketFigures(*(np.full(len(column), np.nan) for column in market)) for market in figures]
        objective = np.nan
    table = _table(setting, figures)
    offered = decision.offered()
    if offered is None:
        offered = np.ones(len(table), dtype=bool)
    else:
        offered = offered & (verdict.has_plan | ~setting.own)
        table.insert(1, "offered", offered)
    profit_draws = np.zeros(setting.n_draws)
    for drawn, market in zip(setting.market_draws, figures, strict=True):
        profit_draws[drawn.draw] += market.profits @ setting.own[drawn.rows]
    profit_before = float(table["profit_before"].to_numpy() @ setting.own)
    own = table[setting.own]
    return Plan(
        prices=own["price"].rename("prices"),
        shares=own["share"].rename("shares"),
        offered=pd.Series(offered[setting.own], own.index, name="offered"),
        profit=float(profit_draws.mean()),
        profit_draws=pd.Series(profit_draws, name="profit"),
        objective=objective,
        shadow_prices=ShadowPrices(verdict.shadow_prices),
        status=verdict.status,
        gap=verdict.gap,
        table=table,
        details=_details(verdict, profit_draws, profit_before, objective),
        notes=[*verdict.notes, *setting.notes],
        title=decision.title,
    )


def _table(setting: Setting, figures: list[MarketFigures]) -> pd.DataFrame:
    """Return every product's figures beside the observed ones, as means over the draws."""

    def mean(by_market: Iterable[Array]) -> Array:
        means = np.zeros(len(setting.own))
        for drawn, values in zip(setting.market_draws, by_market, strict=True):
            means[drawn.rows] += values / setting.n_draws
        return means

    observed = setting.products
    columns = {
        "firm": observed["firm"],
        "cost": mean(drawn.costs for drawn in setting.market_draws),
        "price_before": observed["price"],
        "price": mean(market.prices for market in figures),
        "share_before": observed["share"],
        "share": mean(market.shares for market in figures),
        "profit_before": mean((d.demand.prices - d.costs) * d.demand.quantities for d in setting.market_draws),
        "profit": mean(market.profits for market in figures),
    }
    return pd.DataFrame(columns)


def _details(verdict: Verdict, profit_draws: Array, profit_before: float, objective: float) -> dict[str, str]:
    """Return the summary's header lines. The objective has one only where it is not the profit."""
    profit = float(profit_draws.mean())
    details = {
        "Status": verdict.status,
        "Profit": f"{number(profit) or 'none'}, against {number(profit_before)} before",
    }
    if not np.isclose(objective, profit, equal_nan=True):
        details["Objective"] = number(objective)
    if len(profit_draws) > 1 and verdict.has_plan:
        low, high = np.quantile(profit_draws, [0.05, 0.95])
        spread = f"standard deviation {profit_draws.std(ddof=1):.4g}"
        details["Over draws"] = f"{spread}; 90% of {len(profit_draws)} from {low:.4g} to {high:.4g}"
    return details | verdict.details
