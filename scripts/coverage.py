"""The coverage of each 95% interval that the package prints, and the size of each 5% test.

Each design returns, by label, whether the truth was accepted, and whether the fit warned that it might not be.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from common import print_table, run_study, study_arguments

import mpecdemand as md

PRICE, SIGMA = "beta[prices]", "sigma[x]"
MEANS = {"beta[const]": -1.0, "beta[x]": 1.0, PRICE: -2.0}
INSTRUMENTS = "w + w2 + I(x**2) + x:w + quadratic_others(x)"
NODES = {"rule": "gauss_hermite", "size": 9}
Row = dict[str, Any]


def industry(
    seed: int, markets: int = 60, shared: float = 0.0, strength: float = 1.0, sigma: float | None = None
) -> Any:
    """Eight products a market, with heteroskedastic errors. `shared` is the part that a market has in common."""
    generator, market = np.random.default_rng(seed), np.repeat(np.arange(markets), 8)

    def draw() -> Any:
        own, common = generator.standard_normal(len(market)), generator.standard_normal(markets)[market]
        return np.sqrt(1 - shared) * own + np.sqrt(shared) * common

    frame = pd.DataFrame({"market_ids": market, "product_ids": np.tile(np.arange(8), markets)})
    frame = frame.assign(x=draw(), w=draw(), w2=draw())
    frame["xi"] = 0.3 * draw() * np.sqrt(0.5 + 0.5 * frame["w"] ** 2)
    frame["prices"] = 1.5 + strength * (0.3 * frame["w"] + 0.2 * frame["w2"]) + 0.6 * frame["xi"] + 0.05 * draw()
    tastes = {} if sigma is None else {"random": "0 + x", "integration": NODES}
    truth = MEANS | ({} if sigma is None else {SIGMA: sigma})
    return md.simulate.custom(frame, truth, xi="xi", linear="1 + x + prices", instruments=INSTRUMENTS, **tastes).problem


def record(label: str, accepted: Any, fit: md.Results, *words: str) -> Row:
    return {label: accepted, f"{label} warned": any(word in note for word in words for note in fit.notes)}


def covers(interval: Any, truth: float) -> bool:
    return bool(interval["lower"] <= truth <= interval["upper"])


def wald(label: str, fit: md.Results, name: str, truth: float, *words: str) -> Row:
    interval = fit.conf_int().loc[name]
    return record(
        f"{label}: interval for {name}", None if interval.isna().any() else covers(interval, truth), fit, *words
    )


def everything(label: str, problem: md.Problem, *words: str, **options: Any) -> Row:
    model = md.mpec_model(problem, starts=1, **options)
    fit = md.solve(model)
    row = wald(label, fit, PRICE, -2, *words) | record(f"{label}: J test", fit.j_test.pvalue > 0.05, fit, *words)
    row |= record(
        f"{label}: Wald test of two", fit.wald_test(f"{PRICE} = -2", "beta[x] = 1").pvalue > 0.05, fit, *words
    )
    row |= record(f"{label}: profile interval", covers(md.profile_interval(model, PRICE), -2), fit, *words)
    model.beta["prices"].fix(-2)
    model.beta["x"].fix(1)
    return row | record(f"{label}: distance test of two", md.distance_test(model).pvalue > 0.05, fit, *words)


def independent(seed: int) -> Row:
    problem, logit = industry(seed, sigma=1.0), industry(seed)
    fit, updated = md.mpec(problem, starts=1), md.mpec(logit, steps="continuous")
    row = (
        everything("default", logit)
        | wald("random coefficient", fit, SIGMA, 1)
        | wald("random coefficient", fit, PRICE, -2)
    )
    elasticity = (
        md.mpec(problem, steps=1, bounds={n: [v, v] for n, v in (MEANS | {SIGMA: 1}).items()}).own_elasticities().mean()
    )
    drawn = fit.bootstrap(lambda other: other.own_elasticities().mean(), draws=60, seed=seed, workers=1).iloc[0]
    row |= record("random coefficient: fit.bootstrap of an elasticity, 60 draws", covers(drawn, elasticity), fit)
    row |= wald("continuously updated", updated, PRICE, -2) | wald("logit", md.logit(logit), PRICE, -2)
    return row | record("continuously updated: J test", updated.j_test.pvalue > 0.05, updated)


def clusters(seed: int) -> Row:
    row = {}
    for count, se in ((400, "cluster"), (150, "cluster"), (150, "jackknife")):
        row |= everything(f"{count} clusters, se={se}", industry(seed, count, shared=0.6), "as little as", se=se)
    return row


def few_clusters(seed: int) -> Row:
    problem, row = md.simulate.vincent(draws=30, seed=seed).problem, {}
    for se in ("cluster", "jackknife"):
        label, fit = (
            f"Vincent's 25 markets, weighting=cluster, se={se}",
            md.mpec(problem, starts=1, weighting="cluster", se=se),
        )
        row |= wald(label, fit, PRICE, -2, "too few", "as little as") | record(
            f"{label}: J test", fit.j_test.pvalue > 0.05, fit, "too few", "as little as"
        )
    few = industry(seed, 20, shared=0.6)
    row |= wald("20 clusters, se=cluster", md.logit(few, se="cluster"), PRICE, -2, "too few")
    row |= everything("20 clusters, se=jackknife", few, "as little as", se="jackknife")
    return row | everything("20 clusters, se=jackknife, steps=1", few, "as little as", se="jackknife", steps=1)


def weak(seed: int) -> Row:
    model = md.mpec_model(industry(seed, 30, strength=0.02), starts=1)
    fit = md.solve(model)
    row = wald("weak instruments", fit, PRICE, -2, "weak")
    row |= record("weak instruments: profile interval", covers(md.profile_interval(model, PRICE), -2), fit, "weak")
    row |= record("weak instruments: robust interval", covers(md.robust_interval(model, PRICE), -2), fit)
    strong = md.robust_interval(md.mpec_model(industry(seed, 30), starts=1), PRICE)
    return row | record("strong instruments: robust interval", covers(strong, -2), fit)


def boundary(seed: int) -> Row:
    model = md.mpec_model(industry(seed, 30, sigma=0.0), starts=1)
    fit = md.solve(model)
    row = wald("sigma = 0", fit, SIGMA, 0, "profile_interval")
    return row | record("sigma = 0: profile interval", md.profile_interval(model, SIGMA)["lower"] < 1e-4, fit)


def frac(seed: int) -> Row:
    problem, row = industry(seed, sigma=1.0), {}
    for correction in ("none", "asymptotic", "two_step", "bootstrap", "iterate"):
        fit = md.frac(problem, correction=correction, replications=30, workers=1)
        row |= wald(f"FRAC, correction={correction}", fit, "variance[x]", 1, "pseudo-true", "One correction")
    row |= record("FRAC, correction=iterate: J test", fit.j_test.pvalue > 0.05, fit)
    for count in (150, 400):
        fit = md.frac(industry(seed, count, shared=0.6), weighting="3sls")
        row |= wald(f"FRAC, 3SLS, {count} markets", fit, PRICE, -2, "too few")
    return row | wald("FRAC, Cragg", md.frac(industry(seed), weighting="cragg"), PRICE, -2)


def zeros(seed: int) -> Row:
    problem = md.simulate.zero_shares(25, 30, 10, intercept=-9, seed=seed).problem
    fit = md.bounds(problem, r_max=10, iota=1e-6, starts=1, bootstrap=40, workers=1, seed=seed)
    ends, label = md.confidence_set(fit), "bounds"
    row = {"zero fraction": fit.statistics["zero_fraction"]}
    for name, truth in (("beta[x]", 1.0), (SIGMA, 0.5)):
        row |= wald(f"{label}, bootstrap=40", fit, name, truth, "cover less often")
        row |= record(f"{label}: confidence_set for {name}", covers(ends.loc[name], truth), fit)
    return row


def factors(seed: int) -> Row:
    problem, row = md.simulate.interactive_effects(25, 25, nodes=9, seed=seed).problem, {}
    for se in ("robust", "cluster"):
        fit = md.lsmd(problem, se=se, starts=1)
        row |= wald(f"LS-MD at 25 x 25, se={se}", fit, SIGMA, 1, "run low")
    return row


DESIGNS: list[Callable[[int], Row]] = [independent, clusters, few_clusters, weak, boundary, frac, zeros, factors]


def main() -> None:
    arguments = study_arguments(__doc__, 400, [design.__name__ for design in DESIGNS])
    for design in (design for design in DESIGNS if design.__name__ in arguments.parts):
        table = run_study(design, [{}], arguments)
        rows = [
            {
                "interval or test": label,
                "replications": table[label].count(),
                "accepts the truth": f"{table[label].dropna().astype(float).mean():.1%}",
                "the fit warns": f"{table[f'{label} warned'].dropna().astype(float).mean():.0%}",
            }
            for label in table
            if f"{label} warned" in table
        ]
        zero = f", {table['zero fraction'].mean():.0%} zeros" if "zero fraction" in table else ""
        print_table(design.__name__ + zero, rows)


if __name__ == "__main__":
    main()
