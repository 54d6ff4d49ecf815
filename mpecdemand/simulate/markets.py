"""Prices and shares from known parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, NumericalError, listing, require_choice, suggestion
from mpecdemand.common.help import passing_on
from mpecdemand.data.problem.problem import Problem
from mpecdemand.data.problem.shares import read_sizes
from mpecdemand.data.tables.alignment import numbers_on_rows
from mpecdemand.data.tables.table import Source, Table
from mpecdemand.demand.system import Demand
from mpecdemand.supply.costs import CostCurves
from mpecdemand.supply.equilibrium import Game, solve_prices
from mpecdemand.supply.ownership import Ownership


@dataclass(frozen=True, repr=False)
class Simulation:
    """Simulated tables, the arguments of the `Problem` that estimates them, and the true parameters."""

    products: pd.DataFrame
    agents: Source | None
    arguments: dict[str, Any]
    truth: pd.Series

    @cached_property
    def problem(self) -> Problem:
        return Problem(self.products, self.agents, **self.arguments)

    def __repr__(self) -> str:
        return f"<Simulation: {len(self.products):,} rows; {listing(self.truth.index)}>"


@passing_on(Problem)
def custom(
    products: Source,
    params: Mapping[str, float],
    *,
    xi: Any = 0.0,
    costs: Any = None,
    omega: Any = None,
    competition: str | None = None,
    agents: Source | None = None,
    seed: int = 0,
    **arguments: Any,
) -> Simulation:
    """Add shares, and perhaps prices, to a table of products.

    The keywords from `linear` on are those of `Problem`.

    Parameters
    ----------
    products
        A data frame or a path, without shares.
    params
        Every parameter's true value, by name.
    xi
        Unobserved quality with any fixed effects: a column's name, or a value for each row.
    costs
        Marginal costs, given likewise, from which prices are then set.
    omega
        Cost shocks, given likewise. With `supply` and no `costs`, costs come from its parameters and these.
    competition
        How costs become prices: "bertrand" (the default) or "competitive".
    seed
        For the sales, which are drawn from the multinomial if `quantity` and `size` are given.
    """
    by_function = costs is None and (arguments.get("supply") is not None or bool(arguments.get("supply_absorb")))
    if omega is not None and not by_function:
        raise InputError("omega is the shock in a cost function. Give supply with it, and leave costs out.")
    if by_function and competition == "competitive":
        raise InputError("A supply side has firms that set prices. For competitive prices, give costs and no supply.")
    if competition is not None and costs is None and not by_function:
        raise InputError(
            "competition sets prices from marginal costs. Give costs, or leave both out to keep the prices."
        )
    require_choice("competition", competition or "bertrand", ("bertrand", "competitive"))
    price, sales = arguments.get("price", "prices"), arguments.get("quantity") or arguments.get("share", "shares")
    identifiers = [arguments.get("product", "product_ids"), arguments.get("firm", "firm_ids")]
    market, encoding = arguments.get("market", "market_ids"), arguments.get("encoding")
    table = Table.load(products, "products", market, identifiers, encoding)
    frame = table.frame.assign(**{sales: 0.0})
    if by_function:
        # Ragged stand-ins, at which the cost terms are finite and not collinear.
        ragged = 1 + 0.1 * np.sin(np.arange(len(table))) ** 2
        size = read_sizes(table, str(arguments["size"])) if arguments.get("quantity") and arguments.get("size") else 1.0
        frame[sales] = table.series(size * ragged / (2 + 2 * np.diff(table.starts).max()), sales).array
        frame[price] = table.series(ragged[::-1] ** 3, price).array
    elif costs is not None:
        costs = numbers_on_rows(costs, table, "costs")
        # Bertrand's first guess is ragged, since costs alone may be collinear with the characteristics.
        ragged = 1 + (competition != "competitive") * 0.01 * np.sin(np.arange(len(table))) ** 2
        frame[price] = table.series(costs * ragged + (ragged - 1) * (costs == 0), price).array
    draft = Problem(frame, agents, **arguments)
    values = _in_order(draft, params)
    demand = Demand.fitted(draft, values, draft.x @ values[: draft.n_beta] + numbers_on_rows(xi, table, "xi"))
    curves = None
    if by_function and draft.supply is not None:
        shocks = numbers_on_rows(0.0 if omega is None else omega, table, "omega")
        curves, costs = CostCurves.of(draft.supply, demand.gamma, draft.table, draft.sizes, shocks), 0 * shocks
        demand = demand.with_prices(np.abs(curves.at(draft.shares)[0]) * 1.01)
    if costs is not None and competition != "competitive":
        ownership, everywhere = Ownership.in_model(draft, demand.conduct), np.ones(len(table))
        demand, failures = solve_prices(demand, Game(ownership, costs, everywhere, everywhere > 0, curves))
        if failures:
            markets = listing(table.markets.levels[list(failures)])
            raise NumericalError(
                f"Market {markets} has no Bertrand equilibrium. Make every price coefficient negative."
            )
        frame[price] = table.series(demand.prices, price).array
    outcome = demand.shares
    if draft.spec.quantity is not None and draft.sizes is not None:
        drawn = draft.spec.demand == "unit"
        outcome = (
            _draw_sales(table, outcome, draft.sizes, np.random.default_rng(seed))
            if drawn
            else demand.quantities * draft.sizes
        )
    frame[sales] = table.series(outcome, sales).array
    return Simulation(frame, agents, arguments, pd.Series(values, draft.parameter_names))


def _in_order(problem: Problem, params: Mapping[str, float]) -> Array:
    names = problem.parameter_names
    for unknown in set(params.keys()) - set(names):
        raise InputError(f"params names '{unknown}', which is not a parameter. {suggestion(unknown, names)}")
    if missing := [name for name in names if name not in params]:
        raise InputError(f"params has no value for {listing(missing)}. Give every parameter one.")
    return np.array([params[name] for name in names], dtype=float)


def _draw_sales(table: Table, shares: Array, sizes: Array, generator: np.random.Generator) -> Array:
    spans = zip(table.starts, table.starts[1:], strict=False)
    return np.concatenate([generator.multinomial(round(sizes[a]), np.append(shares[a:b], 0))[:-1] for a, b in spans])
