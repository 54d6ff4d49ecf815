"""Prices and shares from known parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, NumericalError, listing, require_choice, suggestion
from mpecdemand.common.help import passing_on
from mpecdemand.data.problem.problem import Problem
from mpecdemand.data.problem.shares import read_sizes
from mpecdemand.data.tables.alignment import numbers_on_rows
from mpecdemand.data.tables.files import Source
from mpecdemand.data.tables.table import Table
from mpecdemand.demand.system import Demand
from mpecdemand.supply.costs import CostCurves
from mpecdemand.supply.equilibria import Sellers
from mpecdemand.supply.games.factory import fitted_conduct

# How far above its cost a price starts, in the search for an equilibrium. Any small fraction would do.
FIRST_MARKUP = 0.01
# How much the stand-ins for unknown sales and prices vary by row. Any amount that is clear of rounding would do.
STAND_IN_SPREAD = 0.1


@dataclass(frozen=True, repr=False)
class Simulation:
    """Simulated tables, the arguments of the `Problem` that estimates them, and the true parameters."""

    products: pd.DataFrame
    agents: Source | None
    arguments: dict[str, Any]
    truth: pd.Series

    @cached_property
    def problem(self) -> Problem:
        """The problem that estimates the simulated data with the true specification."""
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
    has_cost_function = arguments.get("supply") is not None or bool(arguments.get("supply_absorb"))
    uses_cost_function = costs is None and has_cost_function
    _check_pricing(costs, omega, competition, uses_cost_function)
    firms_set_prices = uses_cost_function or (costs is not None and competition != "competitive")
    price = arguments.get("price", "prices")
    sales = arguments.get("quantity") or arguments.get("share", "shares")
    identifiers = [arguments.get("product", "product_ids"), arguments.get("firm", "firm_ids")]
    market = arguments.get("market", "market_ids")
    table = Table.load(products, "products", market, identifiers, arguments.get("encoding"))

    # A problem needs prices and sales before they are known, so a draft of it is built on stand-ins.
    frame = table.frame.assign(**{sales: 0.0})
    if uses_cost_function:
        stand_in_sales, stand_in_prices = _stand_ins(table, arguments)
        frame[sales] = table.series(stand_in_sales, sales).array
        frame[price] = table.series(stand_in_prices, price).array
    elif costs is not None:
        costs = numbers_on_rows(costs, table, "costs")
        frame[price] = table.series(_first_prices(costs) if firms_set_prices else costs, price).array
    draft = Problem(frame, agents, **arguments)
    values = _in_order(draft, params)
    demand = Demand.fitted(draft, values, draft.x @ values[: draft.n_beta] + numbers_on_rows(xi, table, "xi"))

    if firms_set_prices:
        if uses_cost_function:
            shocks = numbers_on_rows(0.0 if omega is None else omega, table, "omega")
            demand = _equilibrium_on_cost_function(demand, shocks)
        else:
            demand = _equilibrium(demand, Sellers.untaxed(costs))
        frame[price] = table.series(demand.prices, price).array
    frame[sales] = table.series(_sales(demand, seed), sales).array
    return Simulation(frame, agents, arguments, pd.Series(values, draft.parameter_names))


def _check_pricing(costs: Any, omega: Any, competition: str | None, uses_cost_function: bool) -> None:
    """Refuse arguments that disagree about where prices come from."""
    if omega is not None and not uses_cost_function:
        raise InputError("omega is the shock in a cost function. Give supply with it, and leave costs out.")
    if uses_cost_function and competition == "competitive":
        raise InputError("A supply side has firms that set prices. For competitive prices, give costs and no supply.")
    if competition is not None and costs is None and not uses_cost_function:
        raise InputError(
            "competition sets prices from marginal costs. Give costs, or leave both out to keep the prices."
        )
    if competition:
        require_choice("competition", competition, ("bertrand", "competitive"))


def _ragged(n_rows: int, spread: float) -> Array:
    """Return numbers from 1 to 1 + spread that follow no pattern of the data, and that need no random seed."""
    return 1 + spread * np.sin(np.arange(n_rows)) ** 2


def _stand_ins(table: Table, arguments: Mapping[str, Any]) -> tuple[Array, Array]:
    """Return sales and prices at which the cost terms are finite and not collinear, and shares sum to less than one."""
    ragged = _ragged(len(table), STAND_IN_SPREAD)
    has_sizes = arguments.get("quantity") and arguments.get("size")
    sizes = read_sizes(table, str(arguments["size"])) if has_sizes else 1.0
    return sizes * ragged / (2 + 2 * np.diff(table.starts).max()), ragged[::-1] ** 3


def _first_prices(costs: Array) -> Array:
    """Return prices just above the costs. They are ragged, since costs may be collinear with the characteristics."""
    ragged = _ragged(len(costs), FIRST_MARKUP)
    return np.where(costs == 0, ragged - 1, costs * ragged)


def _in_order(problem: Problem, params: Mapping[str, float]) -> Array:
    """Return the user's parameter values in the problem's order, after checking that the names are just those."""
    names = problem.parameter_names
    unknown = [name for name in dict(params) if name not in names]
    if unknown:
        raise InputError(f"params names '{unknown[0]}', which is not a parameter. {suggestion(unknown[0], names)}")
    missing = [name for name in names if name not in params]
    if missing:
        raise InputError(f"params has no value for {listing(missing)}. Give every parameter one.")
    return np.array([params[name] for name in names], dtype=float)


def _equilibrium_on_cost_function(demand: Demand, omega: Array) -> Demand:
    """Return demand at the equilibrium prices, when costs come from the problem's cost function and these shocks."""
    problem = demand.problem
    assert problem.supply is not None
    curves = CostCurves.of(problem.supply, demand.gamma, problem.table, problem.sizes, omega)
    first_costs, _ = curves.at(problem.shares)
    start = demand.with_prices(np.abs(first_costs) * (1 + FIRST_MARKUP))
    return _equilibrium(start, Sellers.untaxed(np.zeros(len(omega)), curves))


def _equilibrium(demand: Demand, sellers: Sellers) -> Demand:
    """Return demand at the equilibrium prices of the problem's conduct, or raise if some market has none."""
    conduct = fitted_conduct(demand)
    demand, failures = conduct.equilibrium(demand, sellers)
    if failures:
        markets = listing(demand.table.markets.levels[list(failures)])
        raise NumericalError(
            f"Market {markets} has no {conduct.title} equilibrium. Make every price coefficient negative."
        )
    return demand


def _sales(demand: Demand, seed: int) -> Array:
    """Return the shares, or the quantities if the problem has them. Those of unit demand are multinomial draws."""
    sizes = demand.problem.sizes
    if demand.problem.spec.quantity is None or sizes is None:
        return demand.shares
    if demand.is_of_expenditure:
        return demand.quantities * sizes
    generator = np.random.default_rng(seed)
    # The last outcome of each draw is the outside good, to which NumPy gives the probability that is left.
    draws = [
        generator.multinomial(round(sizes[start]), np.append(demand.shares[start:end], 0))[:-1]
        for start, end in pairwise(demand.table.starts)
    ]
    return np.concatenate(draws)
