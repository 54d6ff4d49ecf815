"""Time a pricing and an assortment model on one thread, from the fit to a verified plan."""

import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from common import print_table
from threadpoolctl import threadpool_limits

import mpecdemand as md

warnings.simplefilter("ignore")
TRUTH = {"beta[x]": 1.0, "mu[prices]": 0.5, "sigma[x]": 1.5, "sigma[prices]": 0.3}


def market(products: int, consumers: int, appeal: float, seed: int) -> md.Results:
    """One market at the equilibrium of five firms, with its true parameters."""
    generator = np.random.default_rng(seed)
    frame = pd.DataFrame({"market_ids": 1, "product_ids": range(products), "firm_ids": np.arange(products) % 5})
    frame = frame.assign(x=generator.standard_normal(products), cost=generator.uniform(0.5, 1.5, products))
    truth = TRUTH | {"beta[const]": appeal - np.log(products)}
    arguments: dict[str, Any] = {
        "linear": "1 + x",
        "random": "0 + x + prices",
        "distributions": {"prices": "-lognormal"},
    }
    arguments |= {"integration": {"rule": "halton", "size": consumers}, "instruments": "cost"}
    made = md.simulate.custom(frame, truth, xi=generator.standard_normal(products) / 2, costs="cost", **arguments)
    return md.mpec(made.problem, steps=1, bounds={name: [value, value] for name, value in truth.items()})


def pricing(fit: md.Results) -> md.Plan:
    model = md.pricing_model(fit, 1, firm=list(range(5)))
    model.capacity = pyo.Constraint(expr=sum(model.share.values()) <= 0.5 * fit.shares.sum())
    return md.decide(model)


def assortment(fit: md.Results) -> md.Plan:
    model = md.assortment_model(fit, 1, firm=list(range(5)))
    model.shelf = pyo.Constraint(expr=sum(model.offered.values()) <= 15)
    return md.decide(model, gap=0.01, time_limit=90)


def main() -> None:
    rows = []
    cases = [
        ("price 200 products, 1,000 consumers", pricing, 200, 1000),
        ("choose 15 of 50, 100 consumers", assortment, 50, 100),
    ]
    for name, solve, products, consumers in cases:
        for seed, appeal in enumerate((0.0, 2.0, 4.0)):
            fit = market(products, consumers, appeal, seed)
            with threadpool_limits(1):
                began, plan = time.perf_counter(), solve(fit)
            row = {"case": name, "inside share": f"{fit.shares.sum():.0%}", "seconds": time.perf_counter() - began}
            rows.append(row | {"status": plan.status, "proven gap": "" if np.isnan(plan.gap) else f"{plan.gap:.2%}"})
    print_table("Decision models", rows)


if __name__ == "__main__":
    main()
