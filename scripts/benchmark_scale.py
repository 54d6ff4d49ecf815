"""Time and peak memory on large problems and for each estimator. Every case runs alone in a new process, on one thread.

Times run from tables in memory. Peak memory is the whole process's, with those tables and their simulation.
"""

import argparse
import json
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import CEREAL, median_time, peak_memory, print_table
from threadpoolctl import threadpool_limits

import mpecdemand as md

Case = tuple[Callable[[], Any], int]  # What to time, and how many times.


def estimating(
    simulation: md.simulate.Simulation, method: Callable[..., md.Results], repeats: int = 1, **options: Any
) -> Case:
    return lambda: method(
        md.Problem(simulation.products, simulation.agents, **simulation.arguments), **options
    ), repeats


def markets(count: int, products: int = 25) -> Case:
    return estimating(
        md.simulate.dube_fox_su(count, products, 200), md.mpec, 3 if count * products < 20_000 else 1, steps=1, starts=1
    )


def unequal_markets() -> Case:
    """One market of 2,000 products, 20 of 200 and 2,000 of 5."""
    sizes = np.repeat([2000, 200, 5], [1, 20, 2000])
    full = md.simulate.dube_fox_su(sizes.sum() // 25, 25, 1)
    frame = full.products.assign(market_ids=np.repeat(np.arange(len(sizes)), sizes), product_ids=range(sizes.sum()))
    arguments = full.arguments | {"integration": {"rule": "monte_carlo", "size": 200}}
    return estimating(md.simulate.custom(frame, full.truth, xi="xi", **arguments), md.mpec, steps=1, starts=1)


def with_supply(count: int, products: int, draws: int, covariance: bool) -> Case:
    """Five firms, log costs, and one random coefficient."""
    generator, rows = np.random.default_rng(0), np.arange(count * products)
    frame = pd.DataFrame({"market_ids": rows // products, "product_ids": rows % products, "firm_ids": rows % 5})
    frame = frame.assign(**{name: generator.standard_normal(len(rows)) / 3 for name in ("x", "w", "xi", "omega")})
    truth = {"beta[const]": 1 - np.log(products), "beta[x]": 1.0, "beta[prices]": -1.5, "sigma[x]": 2.0}
    truth |= {"gamma[const]": 0.0, "gamma[x]": 0.2, "gamma[w]": 1.0}
    arguments = {"linear": "1 + x + prices", "random": "0 + x", "supply": "1 + x + w", "supply_form": "log"}
    arguments |= {"instruments": "w + I(x**2) + quadratic(x)", "supply_instruments": "rivals(x) + rivals(w)"}
    simulation = md.simulate.custom(
        frame,
        truth,
        xi="xi",
        omega="omega",
        covariance_instruments="1 + x" if covariance else None,
        integration={"rule": "halton", "size": draws},
        **arguments,
    )
    return estimating(simulation, md.mpec, starts=1)


def zeros(laplace: bool) -> Case:
    """The design and options of the reference case for bounds."""
    simulation = md.simulate.zero_shares(50, 50)
    frame, arguments = (
        simulation.products,
        simulation.arguments | {"integration": {"rule": "gauss_hermite", "size": 21}},
    )
    if laplace:
        frame = frame.assign(shares=(frame["quantity"] + 1) / (frame["consumers"] + 51))
        return lambda: md.mpec(md.Problem(frame, **arguments | {"quantity": None}), starts=1), 11
    return lambda: md.bounds(md.Problem(frame, **arguments), continuous=["x"], r_max=50, iota=1e-6, starts=1), 11


def scanner_logit() -> Case:
    generator, count = np.random.default_rng(0), 960_000
    frame = pd.DataFrame(
        {"market_ids": np.arange(count) // 120, "product_ids": np.arange(count) % 120, "consumers": 5000}
    )
    frame["prices"] = generator.uniform(1, 2, 120)[frame["product_ids"]] * generator.uniform(0.6, 1.2, count)
    xi = generator.normal(-5, 1.5, 120)[frame["product_ids"]] + generator.normal(0, 0.3, count)
    arguments: dict[str, Any] = {
        "quantity": "quantity",
        "size": "consumers",
        "absorb": ["product_ids"],
        "endogenous": [],
    }
    return estimating(
        md.simulate.custom(frame, {"beta[prices]": -2.0}, xi=xi, linear="0 + prices", **arguments), md.bounds, r_max=10
    )


def million_rows_frac() -> Case:
    """Simulated in pieces, so that the peak is FRAC's and not the simulator's."""
    columns = md.simulate.dube_fox_su(1, 25, 1).products.columns
    values = np.empty((len(columns), 1_000_000))
    for piece in range(20):
        frame = md.simulate.dube_fox_su(2000, 25, 50, seed=piece).products
        values[:, 50_000 * piece : 50_000 * (piece + 1)] = frame.assign(market_ids=frame["market_ids"] + 2000 * piece).T
    products = pd.DataFrame(values.T, columns=columns, copy=False)
    return lambda: md.frac(
        md.Problem(products, linear="1 + x1 + x2 + x3 + prices", random="0 + x1 + x2 + x3 + prices")
    ), 1


def differentiation() -> Case:
    generator, count = np.random.default_rng(0), 20_000
    frame = pd.DataFrame(generator.random((count, 4)), columns=["x1", "x2", "x3", "prices"])
    frame = frame.assign(
        market_ids=0, firm_ids=generator.integers(50, size=count), shares=generator.random(count) / count
    )
    instruments = "local(x1, x2, x3, interact=True) + quadratic(x1, x2, x3, interact=True)"
    return lambda: md.logit(md.Problem(frame, linear="1 + x1 + x2 + x3 + prices", instruments=instruments)), 1


def elasticity_constraints() -> Case:
    import pyomo.environ as pyo

    products, agents = md.datasets.cereal()

    def run() -> md.Results:
        model = md.mpec_model(md.Problem(products, agents, **CEREAL), steps=1, signed_sigma=True, starts=1)
        own = md.Quantities(model).own_elasticities()
        model.elastic = pyo.Constraint(own.index_set(), rule=lambda _, *row: own[row] <= -1.5)
        return md.solve(model)

    return run, 1


CASES: dict[str, Callable[[], Case]] = {
    "mpec, 500 x 25 x 200": partial(markets, 500),
    "mpec, 5,000 x 25 x 200": partial(markets, 5000),
    "mpec, 40,000 x 25 x 200": partial(markets, 40_000),
    "mpec, 10 x 2,000 x 200": partial(markets, 10, 2000),
    "mpec, 2,021 markets of 5 to 2,000 products": unequal_markets,
    "mpec, cereal with 2,256 elasticity constraints": elasticity_constraints,
    "bounds, 50 x 50 x 21 with 2,550 cubes": partial(zeros, False),
    "mpec on the same Laplace shares": partial(zeros, True),
    "bounds, logit with 960,000 rows and 120 effects": scanner_logit,
    "mpec with supply and covariance restrictions, 20,000 x 25 x 50": partial(with_supply, 20_000, 25, 50, True),
    "mpec with supply, 5 x 2,000 x 200": partial(with_supply, 5, 2000, 200, False),
    "lsmd, 80 x 80 x 31": lambda: estimating(
        md.simulate.interactive_effects(80, 80), md.lsmd, 3, starts=1, bias_correction=True
    ),
    "frac, 1,000,000 rows and 42 instruments": million_rows_frac,
    "logit, differentiation instruments for 20,000 products in one market": differentiation,
}


def measure(name: str) -> dict[str, Any]:
    with threadpool_limits(1):
        seconds, fit = median_time(*CASES[name]())
    peak = peak_memory()
    return {"case": name, "seconds": seconds, "peak memory (GB)": peak, "converged": "yes" if fit.converged else "NO"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", default=[""], help="run only the cases whose names hold one of these")
    parser.add_argument("--one", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.one:
        print(json.dumps(measure(arguments.one)))
        return
    names = [name for name in CASES if any(word in name for word in arguments.words)]
    rows = [json.loads(subprocess.check_output([sys.executable, __file__, "--one", name])) for name in names]
    print_table("Scale (markets x products x draws)", rows)


if __name__ == "__main__":
    main()
