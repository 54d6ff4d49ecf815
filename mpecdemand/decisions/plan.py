"""`decide`, and the plan that it returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core import value

from mpecdemand.common.errors import InputError, require_count_or, warn
from mpecdemand.common.threads import block_threads
from mpecdemand.decisions.assortment import Assortment
from mpecdemand.decisions.decision import DecideOptions, Decision, Solved, decision_of
from mpecdemand.output.results.formats import Grid, number
from mpecdemand.output.results.results import ShadowPrices
from mpecdemand.output.results.summary import Summary
from mpecdemand.solver.bridge.nlp import active_objective
from mpecdemand.solver.components.variables import values_of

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
        shown = self.table.loc[self.prices.index] if len(self.prices) else self.table
        shown = shown.drop(columns=["firm", "profit_before", "price_before" if "offered" in shown else "firm"]).head(
            MOST_SHOWN
        )
        names = [" ".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in shown.index]
        grids = {"": Grid.of(shown.set_axis(names).rename(columns=lambda name: name.replace("_", " ")), digits=4)}
        if binding := {name: price for name, price in self.shadow_prices.items() if price}:
            grids["Binding constraints"] = Grid.of(pd.DataFrame({"shadow price": binding}).head(MOST_SHOWN))
        more = [f"The first {MOST_SHOWN} products are shown. plan.table has all."] * (len(self.prices) > MOST_SHOWN)
        return Summary.of(self.title, self.details, {} if np.isnan(self.profit) else grids, self.notes + more)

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
    decision = decision_of(model)
    require_count_or("starts", starts, "auto")
    for name, given in (("gap", gap), ("time_limit", 1.0 if time_limit is None else time_limit)):
        if not isinstance(given, int | float) or not given >= 0:
            raise InputError(f"{name} must be a number of zero or more, not {given!r}.")
    with block_threads():
        plan = _plan(
            decision,
            model,
            decision.solve(model, DecideOptions(starts, seed, gap, time_limit, solver, dict(ipopt or {}))),
        )
    for note in plan.notes:
        warn(note)
    return plan


def _plan(decision: Decision, root: Any, solved: Solved) -> Plan:
    setting, sound = decision.setting, 1.0 if solved.status == "optimal" or np.isfinite(solved.gap) else np.nan
    sums, draws = np.zeros((5, len(setting.own))), np.zeros(setting.n_draws)
    for drawn, (prices, shares, profits) in zip(setting.market_draws, decision.outcomes(), strict=True):
        before = (drawn.demand.prices - drawn.costs) * drawn.demand.quantities
        sums[:, drawn.rows] += (
            np.array([drawn.costs, before, sound * prices, sound * shares, sound * profits]) / setting.n_draws
        )
        draws[drawn.draw] += sound * profits @ setting.own[drawn.rows]
    base = setting.products
    columns = {"firm": base["firm"], "cost": sums[0], "price_before": base["price"], "price": sums[2]}
    columns |= {"share_before": base["share"], "share": sums[3], "profit_before": sums[1], "profit": sums[4]}
    table, offered = pd.DataFrame(columns), np.ones(len(base), dtype=bool)
    if isinstance(decision, Assortment):
        offered[setting.own] = (values_of(decision.choices) > 0.5) & (sound == 1)
        table.insert(1, "offered", offered)
    profit, objective = float(draws.mean()), sound * float(value(active_objective(root), exception=False) or 0.0)
    details = {
        "Status": solved.status,
        "Profit": f"{number(profit) or 'none'}, against {number(float(sums[1] @ setting.own))} before",
    }
    details |= {} if np.isclose(objective, profit, equal_nan=True) else {"Objective": number(objective)}
    if len(draws) > 1 and sound == 1:
        low, high = np.quantile(draws, [0.05, 0.95])
        details["Over draws"] = (
            f"standard deviation {draws.std(ddof=1):.4g}; 90% of {len(draws)} from {low:.4g} to {high:.4g}"
        )
    own = table[setting.own]
    return Plan(
        own["price"].rename("prices"),
        own["share"].rename("shares"),
        pd.Series(offered[setting.own], own.index, name="offered"),
        profit,
        pd.Series(draws, name="profit"),
        objective,
        ShadowPrices(solved.shadow_prices),
        solved.status,
        solved.gap,
        table,
        details | solved.details,
        [*solved.notes, *setting.notes],
        decision.title,
    )
