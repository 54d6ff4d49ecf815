"""Models drawn across every pair of features, with nearly noiseless data from known parameters."""

import itertools
import zlib
from dataclasses import astuple, dataclass, fields

import numpy as np
import pandas as pd

import mpecdemand as md

MARKETS = 30
PRODUCTS = 8

# The standard deviation of the shocks. It is so small that an estimate far from the truth is a fault, and not bad luck.
NOISE = 1e-3

# The features that are combined, and the levels of each.
LEVELS = {
    "tastes": ["none", "normal", "full", "demographics", "lognormal", "nests", "per_nest"],
    "absorb": ["none", "product", "both"],
    "errors": ["robust", "cluster", "jackknife"],
    "supply": ["none", "linear", "log"],
    "survey": ["none", "first", "second"],
    "demand": ["unit", "expenditure"],
    "formulation": ["auto", "reduced", "full", "algebraic"],
}
ESTIMATORS = ["mpec", "logit", "frac", "bounds", "lsmd"]

# How many accepted cases of each estimator run by default. mpec has as many as the rest together, since it is the main
# estimator, and the only one that fits a supply side or a survey.
SAMPLE_SIZES = {"mpec": 12, "logit": 3, "frac": 3, "bounds": 3, "lsmd": 3}

ABSORBED = {"none": [], "product": ["product_ids"], "both": ["product_ids", "market_ids"]}
STATISTICS = {
    "first": ["corr(age, x | inside)", "mean(age | inside)"],
    "second": ["corr(x, second(x) | inside * second(inside))"],
}
INSTRUMENTS = "w + v + I(w**2) + I(x**2) + x:w + quadratic_others(x) + quadratic_others(w) + x:mean_age + w:mean_age"
INSTRUMENTS += " + x:crowd + w:crowd + mates_x + mates_w + kind_a:mates_x"


@dataclass(frozen=True)
class Case:
    """An estimator, and one level of each feature in `LEVELS`."""

    estimator: str
    tastes: str
    absorb: str
    errors: str
    supply: str
    survey: str
    demand: str
    formulation: str

    def __str__(self):
        return "-".join(astuple(self))

    @property
    def pairs(self):
        """Each two of its (feature, level), with the estimator counted as a feature."""
        return set(itertools.combinations(zip((f.name for f in fields(self)), astuple(self), strict=True), 2))

    @property
    def refusal(self):
        """Words of the error with which the estimator should refuse this case, or None if it should accept it."""
        if self.estimator in ("logit", "frac") and self.formulation != "auto":
            return "has no option 'formulation'"
        if self.estimator == "bounds" and self.errors == "jackknife":
            return "has no option 'se'"
        return "a budget has none" if self.estimator == "bounds" and self.demand == "expenditure" else None

    @property
    def options(self):
        """The keywords for the estimator."""
        options = {} if self.formulation == "auto" else {"formulation": self.formulation}
        if self.estimator != "bounds" or self.errors == "jackknife":
            options["se"] = self.errors
        particular = {
            "mpec": {"starts": 1, "first_weights": "start" if self.supply == "linear" else None},
            "frac": {"correction": "iterate"},
            "bounds": {"starts": 1, "iota": 1e-3, "continuous": "x + w", "r_max": 2},
            "lsmd": {"starts": 1},
        }
        discrete = {"discrete": ABSORBED[self.absorb][:1] or ["kind"]} if self.estimator == "bounds" else {}
        return options | particular.get(self.estimator, {}) | discrete


def covering(seed=0):
    """For each estimator, accepted models that between them have every pair of levels, and then some refused ones.

    The choice is greedy: each case is the one that adds the most pairs. So an estimator's first cases differ the most.
    """
    rng = np.random.default_rng(seed)
    chosen = []
    for estimator in ESTIMATORS:
        every = [Case(estimator, *levels) for levels in itertools.product(*LEVELS.values())]
        accepted = [every[k] for k in rng.permutation(len(every)) if not every[k].refusal]
        pairs = {case: case.pairs for case in accepted}
        left = set().union(*pairs.values())
        while left:
            chosen.append(max(accepted, key=lambda case: len(pairs[case] & left)))
            left -= pairs[chosen[-1]]
        chosen += {(case.refusal, case.formulation): case for case in every if case.refusal}.values()
    return chosen


def default_sample(cases):
    """The first accepted cases of each estimator, as many as `SAMPLE_SIZES` says, and one for each of its refusals."""
    sample = []
    for estimator, size in SAMPLE_SIZES.items():
        sample += [case for case in cases if case.estimator == estimator and not case.refusal][:size]
    refused = {(case.estimator, case.refusal): case for case in cases if case.refusal}
    return [*sample, *refused.values()]


def tables(rng):
    """The products, without prices or shares yet, and the agents."""
    market, product = np.indices((MARKETS, PRODUCTS)).reshape(2, -1)
    frame = pd.DataFrame({"market_ids": market, "product_ids": product, "firm_ids": product % 3, "size": 1e12})
    frame = frame.assign(region=market, kind=np.where(product < 4, "a", "b"), kind_a=1.0 * (product < 4))
    frame = frame.assign(x=rng.standard_normal(len(frame)), w=rng.random(len(frame)), v=rng.random(len(frame)))
    frame["crowd"] = frame.groupby("market_ids")["x"].transform("mean")
    for name in ("x", "w"):
        frame[f"mates_{name}"] = frame.groupby(["market_ids", "kind"])[name].transform("sum") - frame[name]
    # Six consumers a market, whose nodes have a standard normal's mean and covariance.
    angles = rng.uniform(0, 2 * np.pi, (MARKETS, 1)) + np.arange(6) * np.pi / 3
    agents = pd.DataFrame({"market_ids": np.repeat(np.arange(MARKETS), 6)})
    agents = agents.assign(nodes0=2**0.5 * np.cos(angles).ravel(), nodes1=2**0.5 * np.sin(angles).ravel())
    ages = rng.standard_normal(MARKETS)
    agents["age"] = (ages[:, None] + 0.5 * np.cos(2 * angles)).ravel()
    return frame.assign(mean_age=ages[market]), agents


def taste_model(tastes, price):
    """The arguments of `Problem` for a level of tastes, and the true parameters. `price` is the term for the price."""
    means = {"beta[x]": 0.8, f"beta[{price}]": -2.0}
    spread = {"sigma[x]": 0.6}
    both = {"random": f"0 + x + {price}"}
    nests = {"nest": "kind"}
    return {
        "none": ({}, means),
        "normal": (both, means | spread | {f"sigma[{price}]": 0.3}),
        "full": (both | {"covariance": "full"}, means | spread | {f"sigma[{price},x]": 0.1, f"sigma[{price}]": 0.3}),
        "demographics": (
            {"random": "0 + x", "demographics": {"x": ["age"], price: ["age"]}},
            means | spread | {"pi[x,age]": 0.3, f"pi[{price},age]": 0.15},
        ),
        "lognormal": (
            {"random": f"0 + {price}", "distributions": {price: "-lognormal"}},
            {"beta[x]": 0.8, f"mu[{price}]": 0.7, f"sigma[{price}]": 0.2},
        ),
        "nests": (nests | {"random": "0 + x"}, means | spread | {"rho": 0.3}),
        "per_nest": (nests | {"rho": "per_nest"}, means | {"rho[a]": 0.2, "rho[b]": 0.4}),
    }[tastes]


def simulated(case):
    """The problem, and the parameters that the estimator should find."""
    rng = np.random.default_rng(zlib.crc32(str(case).encode()))
    frame, agents = tables(rng)
    price = "prices" if case.demand == "unit" else "log(prices)"
    arguments, truth = taste_model(case.tastes, price)
    arguments |= {"linear": f"1 + x + {price}", "instruments": INSTRUMENTS, "absorb": ABSORBED[case.absorb]}
    arguments |= {"size": "size", "demand": case.demand, "cluster": None if case.errors == "robust" else "region"}
    truth = truth | ({} if arguments["absorb"] else {"beta[const]": 1.0 if case.demand == "unit" else -1.0})
    if case.estimator == "logit":  # It leaves random coefficients out, so the data have none.
        truth = {name: value * (not name.startswith(("sigma", "pi"))) for name, value in truth.items()}
    xi = NOISE * rng.standard_normal(len(frame))
    for name in arguments["absorb"]:
        xi += 0.3 * rng.standard_normal(MARKETS)[frame[name]]
    if case.estimator == "lsmd":
        xi += 0.4 * rng.standard_normal(PRODUCTS)[frame["product_ids"]] * rng.normal(size=MARKETS)[frame["market_ids"]]
    shocks = {}
    if case.supply == "none":
        frame["prices"] = 0.7 + 1.5 * frame["w"] + 0.3 * frame["v"] + 0.2 * xi
    else:
        arguments |= {"supply": "1 + w + v", "supply_form": case.supply, "supply_instruments": "x + rivals(x, w)"}
        truth |= {"gamma[const]": 0.4 if case.supply == "linear" else -0.7, "gamma[w]": 1.2, "gamma[v]": 0.3}
        shocks["omega"] = NOISE * rng.standard_normal(len(frame))
    # A survey brings in the agents, whether or not the tastes use them.
    agents = agents if "random" in arguments or case.survey != "none" else None
    problem = md.simulate.custom(frame, truth, xi=xi, agents=agents, **shocks, **arguments).problem
    if case.survey != "none":
        problem = with_exact_survey(problem, truth, STATISTICS[case.survey])
    return problem, expected(case, truth, price)


def with_exact_survey(problem, truth, statistics):
    """The problem with a survey whose statistics have exactly their values at the true parameters."""
    stand_in = problem.replace(surveys={"panel": {"observations": 100, "moments": {"mean(inside)": 0.5}}})
    known = md.mpec(stand_in, steps=1, bounds={name: [value, value] for name, value in truth.items()})
    moments = {text: known.survey_statistic(text) for text in statistics}
    return problem.replace(surveys={"panel": {"observations": 10**6, "moments": moments}})


def expected(case, truth, price):
    """The true values of the parameters that the case's estimator fits."""
    kept = {name: value for name, value in truth.items() if case.estimator == "mpec" or not name.startswith("gamma")}
    if case.estimator == "logit":
        if case.tastes == "lognormal":
            kept[f"beta[{price}]"] = -np.exp(kept[f"mu[{price}]"])
        kept = {name: value for name, value in kept.items() if name.startswith(("beta", "rho"))}
    return pd.Series(kept)
