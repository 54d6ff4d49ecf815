"""Small demand systems at known parameters, which between them use every branch of the formulas for responses."""

from functools import cache

import numpy as np
from support import BASE, INSTRUMENTS, TASTES, unbalanced_tables

import mpecdemand as md
from mpecdemand.demand.system import Demand
from mpecdemand.kernel.mean_utilities import MeanUtilities

IN_LOGS = {"beta[const]": 1.0, "beta[x]": 1.0, "beta[log(prices)]": -2.0}
# For each kind of demand: the arguments of Problem, and the parameters.
DEMANDS = {
    "logit": ({}, BASE),
    "demographics": TASTES["demographics"],
    "lognormal": TASTES["lognormal"],
    "per_nest": TASTES["per_nest"],
    "two_levels": ({"nest": ["nesting_ids", "inner"]}, BASE | {"rho[nesting_ids]": 0.3, "rho[inner]": 0.6}),
    "curved": (
        {"linear": "1 + x + log(prices) + prices:w", "random": "0 + I(prices**2)"},
        IN_LOGS | {"beta[prices:w]": -1.5, "sigma[I(prices ** 2)]": 0.005},
    ),
    "expenditure": (
        {"linear": "1 + x + log(prices)", "random": "0 + log(prices)", "demand": "expenditure"},
        IN_LOGS | {"sigma[log(prices)]": 0.3},
    ),
    "nested_expenditure": (
        {"linear": "1 + x + log(prices)", "nest": "nesting_ids", "demand": "expenditure"},
        IN_LOGS | {"rho": 0.4},
    ),
    "pairs": ({"demographics": {"prices": ["distance"]}}, BASE | {"pi[prices,distance]": -0.3}),
}


@cache
def known_demand(kind):
    """Return a demand of this kind in five markets of unequal size, so that its block has padding."""
    products, agents = unbalanced_tables(1, 5, 7, (4, 7))
    products = products.assign(inner=products["product_ids"] % 2)
    arguments, truth = DEMANDS[kind]
    arguments = {"linear": "1 + x + prices", "instruments": INSTRUMENTS} | arguments
    if kind == "pairs":
        agents = agents.assign(agent_ids=agents.groupby("market_ids").cumcount())
        pairs = agents[["market_ids", "agent_ids"]].merge(products[["market_ids", "product_ids"]])
        rng = np.random.default_rng(0)
        available = (rng.random(len(pairs)) < 0.7) | (pairs["agent_ids"] < 2)
        arguments["pairs"] = pairs.assign(distance=rng.random(len(pairs)), availability=1.0 * available)
    has_tastes = "random" in arguments or "demographics" in arguments
    simulation = md.simulate.custom(products, truth, xi="xi", agents=agents if has_tastes else None, **arguments)
    problem = simulation.problem
    values = simulation.truth.to_numpy()
    return Demand.fitted(problem, values, problem.x @ values[: problem.n_beta] + problem.table.numbers("xi"))


def mean_utilities(problem):
    """Return the mean utilities as a function of all the problem's parameters."""
    return MeanUtilities(problem.markets, problem.shares, first=problem.n_beta)
