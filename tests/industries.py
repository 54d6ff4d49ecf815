"""Simulated industries whose firms set prices."""

from functools import cache

import numpy as np
import pandas as pd
from support import INSTRUMENTS, TASTES, unbalanced_tables

import mpecdemand as md

GAMMA = {"gamma[const]": 0.5, "gamma[x]": 0.1, "gamma[w]": 1.0}
SHIFTERS = "others(w) + rivals(x) + same_firm(1) + mates + I(x**2) + mean_age"
MODELS = TASTES | {
    "logit": ({}, {"beta[const]": -1.0, "beta[x]": 1.0, "beta[prices]": -2.0}),
    "log price": (
        {"linear": "1 + x + log(prices)", "random": "0 + x", "demographics": {"prices": ["income"]}},
        {"beta[const]": -1.0, "beta[x]": 1.0, "beta[log(prices)]": -3.0, "sigma[x]": 1.0, "pi[prices,income]": -0.5},
    ),
}


def tables(markets=40, most=12, agents=(12, 30), seed=0):
    products, people = unbalanced_tables(seed, markets, most, agents)
    omega = 0.05 * np.random.default_rng(seed + 1).standard_normal(len(products))
    people[["nodes0", "nodes1"]] = people[["nodes0", "nodes1"]].clip(-2, 2)
    return products.assign(omega=omega, size=1000.0).drop(columns="prices").reset_index(drop=True), people


def simulate(tastes="demographics", truth=(), shape=(), products=None, **changes):
    own, people = tables(*shape)
    arguments, values = MODELS[tastes]
    arguments = {"linear": "1 + x + prices", "supply": "1 + x + w", **arguments, **changes}
    arguments = {"instruments": INSTRUMENTS, "supply_instruments": SHIFTERS} | arguments
    values = {name: value for name, value in (values | GAMMA | dict(truth)).items() if value is not None}
    agents = None if tastes == "logit" else people
    return md.simulate.custom(
        own if products is None else products, values, xi="xi", omega="omega", agents=agents, **arguments
    )


@cache
def industry(tastes="demographics", form="linear", small=False, estimate=False):
    conduct = {"conduct": "estimate", "truth": {"kappa": 0.3}} if estimate else {}
    return simulate(tastes, shape=(16, 6, (4, 7), 1) if small else (), supply_form=form, **conduct)


def panel(places=30, periods=8, products=4, phi=(0.6, 0.3), fixed=0.0, seed=0):
    """Each product's two shocks in each place follow AR(1) processes, around a level of size `fixed`."""
    rng, shape = np.random.default_rng(seed), (periods + 20, places * products)
    shocks = {}
    for name, persistence, size in zip(("xi", "omega"), phi, (0.2, 0.1), strict=True):
        path = size * rng.standard_normal(shape)
        for t in range(1, len(path)):
            path[t] += persistence * path[t - 1]
        shocks[name] = path[-periods:] + fixed * rng.standard_normal(shape[1])
    year, unit = np.indices((periods, shape[1]))
    frame = pd.DataFrame({"year": 2000 + year.ravel(), "place": unit.ravel() // products})
    frame = frame.assign(product_ids=unit.ravel() % products, unit=unit.ravel())
    frame = frame.assign(**{name: values.ravel() for name, values in shocks.items()})
    frame = frame.assign(x=rng.standard_normal(len(frame)), w=rng.random(len(frame)))
    return frame.assign(market_ids=frame["year"] * 1000 + frame["place"], firm_ids=frame["product_ids"] // 2)
