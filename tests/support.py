"""Simulated data and independent references that the tests share."""

import runpy
import warnings
from functools import cache, wraps
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import mpecdemand as md
from mpecdemand.solver.bridge.nlp import Nlp

ROOT = Path(__file__).parents[1]
manual = SimpleNamespace(**runpy.run_path(str(ROOT / "scripts" / "manual.py")))
CEREAL = {
    "linear": "0 + prices",
    "absorb": ["product_ids"],
    "random": "1 + prices + sugar + mushy",
    "demographics": {
        "const": ["income", "age"],
        "prices": ["income", "income_squared", "child"],
        "sugar": ["income", "age"],
        "mushy": ["income", "age"],
    },
}
BASE = {"beta[const]": -1.0, "beta[x]": 1.0, "beta[prices]": -2.0}
# For each taste model: the arguments of Problem, and the true parameters.
TASTES = {
    "normal": ({"random": "0 + x + prices"}, BASE | {"sigma[x]": 1.0, "sigma[prices]": 0.3}),
    "demographics": (
        {"random": "0 + x", "demographics": {"x": ["age"], "prices": ["I(1 / income)"]}},
        BASE | {"sigma[x]": 1.0, "pi[x,age]": 0.7, "pi[prices,I(1 / income)]": -0.8},
    ),
    "full": (
        {"random": "0 + x + prices", "covariance": "full"},
        BASE | {"sigma[x]": 1.0, "sigma[prices,x]": 0.2, "sigma[prices]": 0.3},
    ),
    "lognormal": (
        {"random": "0 + x + prices", "distributions": {"prices": "-lognormal"}, "demographics": {"prices": ["age"]}},
        {
            "beta[const]": -1.0,
            "beta[x]": 1.0,
            "mu[prices]": 0.6,
            "sigma[x]": 1.0,
            "sigma[prices]": 0.3,
            "pi[prices,age]": 0.2,
        },
    ),
    "nested": ({"random": "0 + x", "nest": "nesting_ids"}, BASE | {"sigma[x]": 1.0, "rho": 0.4}),
    "per_nest": (
        {"random": "0 + prices", "nest": "nesting_ids", "rho": "per_nest"},
        BASE | {"sigma[prices]": 0.3, "rho[a]": 0.3, "rho[b]": 0.5},
    ),
}
INSTRUMENTS = "w + I(w**2) + I(x**2) + x:w + others(x) + others(w) + quadratic(x)"
INSTRUMENTS += " + mates + nest_a:mates + x:mean_age + w:mean_age + w:poverty"


def may_warn(*phrases):
    """Any warning fails a test, except ours that hold one of these phrases. A phrase that never comes fails the run."""
    return pytest.mark.may_warn(*phrases)


def quietly(function):
    """For a shared fit, whose remarks on a small design would fall on whichever test came first."""

    @wraps(function)
    def quiet(*arguments, **options):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(instruments are weak|clusters are too few)", md.EstimationWarning)
            return function(*arguments, **options)

    return quiet


def unbalanced_tables(seed=0, markets=40, most=12, agents=(12, 30)):
    """Products and agents in shuffled rows, with markets that differ in both, and no shares yet."""
    rng = np.random.default_rng(seed)
    sizes, counts = rng.integers(3, most + 1, markets), rng.integers(*agents, markets)
    owner = np.repeat(np.arange(markets), counts)
    people = pd.DataFrame({"market_ids": [f"m{t:02}" for t in owner], "weights": rng.uniform(0.5, 1.5, len(owner))})
    people["weights"] /= people.groupby("market_ids")["weights"].transform("sum")
    people[["nodes0", "nodes1"]] = rng.standard_normal((len(owner), 2))
    people["age"] = rng.standard_normal(markets)[owner] + 0.5 * rng.standard_normal(len(owner))
    people["income"] = np.exp(0.4 * rng.standard_normal(markets)[owner] + 0.2 * rng.standard_normal(len(owner)))
    ids = np.concatenate([rng.permutation(most)[:size] for size in sizes])
    products = pd.DataFrame(
        {"market_ids": [f"m{t:02}" for t in np.repeat(np.arange(markets), sizes)], "product_ids": ids}
    )
    products = products.assign(
        firm_ids=ids % 4, nesting_ids=np.where(ids % 3 == 0, "a", "b"), nest_a=1.0 * (ids % 3 == 0)
    )
    products = products.assign(
        x=rng.standard_normal(len(ids)), w=rng.random(len(ids)), xi=0.1 * rng.standard_normal(len(ids))
    )
    products["prices"] = 1 + 1.5 * products["w"] + 0.5 * products["xi"] + 0.1 * rng.random(len(ids))
    products["mates"] = products.groupby(["market_ids", "nesting_ids"])["x"].transform("size")
    means = people.assign(poverty=1 / people["income"]).groupby("market_ids")[["age", "poverty"]].mean()
    products = products.join(means.rename(columns={"age": "mean_age"}), on="market_ids")
    return products.sample(frac=1, random_state=seed), people.sample(frac=1, random_state=seed)


@cache
def simulated(tastes="normal", seed=0, markets=40, most=12, agents=(12, 30)):
    products, people = unbalanced_tables(seed, markets, most, agents)
    arguments, truth = TASTES[tastes]
    return md.simulate.custom(
        products, truth, xi="xi", agents=people, linear="1 + x + prices", instruments=INSTRUMENTS, **arguments
    )


def small(tastes="normal"):
    """Small enough for the algebraic formulation."""
    return simulated(tastes, 1, 16, 6, (4, 7))


@cache
@quietly
def fitted(tastes="normal", **options):
    return md.mpec(simulated(tastes).problem, **options)


@cache
@quietly
def cereal_fit():
    return md.mpec(md.Problem(*md.datasets.cereal(), **CEREAL), steps=1, signed_sigma=True)


def in_pyblp(tastes, problem):
    """The same model in PyBLP, a function from our parameters to its arguments, and one from its results to ours."""
    import pyblp

    pyblp.options.verbose = False
    products, agents = problem.products, problem.agents.assign(one=1.0, poverty=lambda d: 1 / d["income"])
    for k, column in enumerate(problem.excluded_instruments().T):
        products[f"demand_instruments{k}"] = problem.table.series(column, "").array
    if problem.nests is None:
        products = products.drop(columns="nesting_ids")
    lognormal, names = tastes == "lognormal", [column.name for column in problem.taste_model.columns]
    signs = np.array([-1 if lognormal and name == "prices" else 1 for name in names])
    random = " + ".join(name if sign > 0 else f"I(-{name})" for name, sign in zip(names, signs, strict=True))
    formulas = pyblp.Formulation("1 + x" if lognormal else "1 + x + prices"), pyblp.Formulation(f"0 + {random}")
    demographics = {"demographics": ["age", "I(1 / income)"], "lognormal": ["one", "age"]}.get(tastes, [])
    agent_formula = (
        pyblp.Formulation("0 + " + " + ".join(demographics).replace("I(1 / income)", "poverty"))
        if demographics
        else None
    )
    types = ["linear" if sign > 0 else "log" for sign in signs]
    theirs = pyblp.Problem(formulas, products, agent_formula, agents, rc_types=types)
    cells = {"beta": [[f"beta[{column.name}]"] for column in problem.linear_columns]}
    cells["sigma"] = [[f"sigma[{a}]" if a == b else f"sigma[{a},{b}]" for b in names] for a in names]
    cells["pi"] = [[f"mu[{a}]" if d == "one" else f"pi[{a},{d}]" for d in demographics] for a in names]
    cells["rho"] = [[name] for name in problem.parameter_names if name.startswith("rho")]

    def arguments(params):
        return {
            k: np.array([[params.get(n, 0.0) for n in row] for row in cells[k]])
            for k in ("sigma", "pi", "rho")
            if np.size(cells[k])
        }

    def read(results, suffix=""):
        pairs = (zip(np.ravel(cells[k]), getattr(results, k + suffix).ravel(), strict=False) for k in cells)
        return pd.Series({name: value for pair in pairs for name, value in pair})[problem.parameter_names]

    return theirs, arguments, read


def differences(function, point, step=1e-5):
    """Central differences, with the variable last."""
    moves = step * np.eye(len(point))
    return np.stack([(np.asarray(function(point + m)) - function(point - m)) / (2 * step) for m in moves], axis=-1)


def assert_exact_derivatives(model, seed=0, tolerance=2e-6, distance=0.01):
    """What IPOPT would be told, against finite differences along random directions, off the starting point."""
    program, rng = Nlp(model), np.random.default_rng(seed)
    x = (program.start + distance * rng.standard_normal(len(program.start))).clip(
        program.lower + 1e-3, program.upper - 1e-3
    )
    multipliers, directions = rng.standard_normal(program.n_rows), rng.standard_normal((len(x), 3))
    origin = np.zeros(3)
    jacobian = program.jacobian_matrix(x) @ directions
    lower = np.zeros((len(x), len(x)))
    lower[program.hessian_pattern] = program.hessian(x, multipliers)
    assert not np.triu(lower, 1).any()
    pairs = [
        (jacobian, differences(lambda t: program.rows(x + directions @ t), origin, 1e-6)),
        (
            (lower + np.tril(lower, -1).T) @ directions,
            differences(lambda t: multipliers @ program.jacobian_matrix(x + directions @ t), origin, 1e-6),
        ),
    ]
    for exact, numerical in pairs:
        np.testing.assert_allclose(exact, numerical, rtol=1e-5, atol=tolerance * max(1, np.abs(exact).max()))


# Each estimator on a problem small enough for every formulation.
MODELS = {
    "mpec": lambda **o: md.mpec_model(md.simulate.vincent(15, 5, 8).problem, steps=1, **o),
    "bounds": lambda **o: md.bounds_model(
        md.simulate.zero_shares(8, 15, 6, intercept=-7).problem, r_max=8, iota=1e-4, **o
    ),
    "lsmd": lambda **o: md.lsmd_model(md.simulate.interactive_effects(12, 10, nodes=7, seed=2).problem, **o),
}


def spread(model):
    return next(iter(model.sigma.values()))


@cache
def trapped():
    """From FRAC, sigma stops at zero, though the criterion is lower near 5.7."""
    return md.Problem(
        md.datasets.cars(),
        linear="1 + prices + hpwt + air + mpd + space",
        random="0 + air",
        absorb="market_ids",
        instruments="quadratic(hpwt, mpd, space) + same_firm(1, air)",
        integration={"rule": "halton", "size": 100},
    )
