"""Survey statistics beside brute force, in which each second choice is made in a market without the first."""

import numpy as np
import pandas as pd
import pytest
from support import TASTES, assert_exact_derivatives, small

import mpecdemand as md

FIRST = {
    "mean(income | inside)": lambda d: mean(d, d.income, d.inside),
    "mean(inside | age > 0)": lambda d: mean(d, d.inside, d.age > 0),
    "cov(income, log(prices) | inside)": lambda d: cov(d, d.income, np.log(d.prices + 1 - d.inside), d.inside),
    "corr(age, x)": lambda d: cov(d, d.age, d.x) / np.sqrt(cov(d, d.age, d.age) * cov(d, d.x, d.x)),
    "mean((age - x) ** 2 / income)": lambda d: mean(d, (d.age - d.x) ** 2 / d.income),
}
MIXED = {"mean(abs(age - x) | prices < 2 * income)": lambda d: mean(d, abs(d.age - d.x), d.prices < 2 * d.income)}
SECOND = {
    "mean(second(inside) | inside)": lambda d: mean(d, d.inside2, d.inside),
    "corr(x, second(x) | inside * second(inside))": lambda d: (
        cov(d, d.x, d.x2, c := d.inside * d.inside2) / np.sqrt(cov(d, d.x, d.x, c) * cov(d, d.x2, d.x2, c))
    ),
    "mean(income * abs(x - second(x)))": lambda d: mean(d, d.income * abs(d.x - d.x2)),
    "mean(abs(age - second(x)) | inside)": lambda d: mean(d, abs(d.age - d.x2), d.inside),
    "mean(abs(age + x - second(x)))": lambda d: mean(d, abs(d.age + d.x - d.x2)),
}


def mean(d, values, condition=1.0):
    return (d.mass * condition * values).sum() / (d.mass * condition).sum()


def cov(d, a, b, condition=1.0):
    return mean(d, a * b, condition) - mean(d, a, condition) * mean(d, b, condition)


def probabilities(utilities, nests, rho, offered):
    """With the outside good first, as a nest of its own."""
    odds = np.exp(utilities / (1 - rho)[:, None]) * offered[:, None]
    sums = (nests[:, None] == nests) @ odds
    chances = np.divide(odds * sums ** (1 - rho)[:, None], sums, out=np.zeros_like(odds), where=sums > 0)
    return chances / chances.sum(axis=0)


def outcomes(fit, remove=None):
    """A row for each market, consumer, first choice and second choice, with its mass."""
    frames, problem = [], fit.problem
    for market, rows in problem.products.groupby("market_ids"):
        consumers, people = fit.consumers(market), problem.agents.query("market_ids == @market")
        utilities = np.vstack([np.zeros(len(people)), consumers.utilities])
        nests = np.array(["none", *rows["nesting_ids"]])
        rho = np.array([fit.params.get(f"rho[{nest}]", fit.params.get("rho", 0)) * (nest != "none") for nest in nests])
        groups = np.array(["none", *rows[remove or "product_ids"]])
        first = probabilities(utilities, nests, rho, np.ones(len(nests)))
        columns = {"x": [0.5, *rows["x"]], "prices": [0, *rows["prices"]], "inside": [0] + [1] * len(rows)}
        for j, group in enumerate(groups):
            gained = probabilities(utilities, nests, rho, groups != group) - first
            for k in np.flatnonzero(groups != group):
                mass = people["weights"] * gained[k] * first[j] / first[groups == group].sum(axis=0)
                own = {name: c[j] for name, c in columns.items()} | {f"{name}2": c[k] for name, c in columns.items()}
                frames.append(people.assign(mass=mass, **own))
    return pd.concat(frames, ignore_index=True)


def at_truth(tastes):
    made = small(tastes)
    frame = made.products.assign(line=lambda d: d["nesting_ids"] + (d["product_ids"] % 2).astype(str))
    bounds = {name: [value, value] for name, value in made.truth.items() if not name.startswith("beta")}
    return md.mpec(made.problem.replace(products=frame), bounds=bounds, steps=1)


@pytest.mark.parametrize(
    ("tastes", "remove"),
    [("demographics", None), ("lognormal", "line"), ("nested", None), ("per_nest", "line"), ("nested", "nesting_ids")],
)
def test_values_match_brute_force(tastes, remove):
    fit = at_truth(tastes)
    every = outcomes(fit, remove)
    some = every[every["market_ids"].isin(["m01", "m02"])].assign(mass=lambda d: d.mass * (d.income + d.inside))
    for text, expected in (FIRST | MIXED | SECOND).items():
        options = {"outside": {"x": 0.5}, "remove": remove}
        assert fit.survey_statistic(text, **options) == pytest.approx(expected(every), rel=1e-8), text
        weighted = fit.survey_statistic(text, weight="income + inside", markets=["m01", "m02"], **options)
        assert weighted == pytest.approx(expected(some), rel=1e-8), text


def matched(tastes, texts, **keys):
    fit = at_truth(tastes)
    moments = {text: fit.survey_statistic(text, **keys) for text in texts}
    return fit, fit.problem.replace(surveys={"s": {"observations": 1000, "moments": moments, **keys}})


@pytest.mark.parametrize("tastes", TASTES)
@pytest.mark.parametrize("texts", [FIRST, MIXED | SECOND], ids=["first", "second"])
def test_derivatives_are_exact(tastes, texts):
    assert_exact_derivatives(md.mpec_model(matched(tastes, texts, remove="line")[1]))


@pytest.mark.parametrize("tastes", ["demographics", "nested"])
def test_the_formulations_agree(tastes):
    problem = matched(tastes, ["mean(income | inside)", "cov(x, second(x) | inside)"])[1]
    fits = [md.mpec(problem, formulation=name, starts=1, steps=1) for name in ("reduced", "full", "algebraic")]
    for fit in fits:
        assert fit.converged
        np.testing.assert_allclose(fit.params, fits[0].params, rtol=1e-5)


def test_the_covariance_is_that_of_drawn_surveys():
    texts = ["mean(income | inside)", "corr(age, x)", "mean(second(inside) | inside)"]
    fit, problem = matched("nested", texts, weight="0.2 + inside")
    rows = md.simulate.survey(fit, 300_000, second=True, weight="0.2 + inside").sample(frac=1, random_state=0)
    x = fit.problem.products.set_index(["market_ids", "product_ids"])["x"].to_dict()
    rows["x"] = [x.get(key, 0.0) for key in zip(rows["market_ids"], rows["choice"], strict=True)]
    rows = rows.assign(inside=rows["choice"] != "outside", again=rows["second_choice"] != "outside")
    samples = [rows.iloc[first : first + 1000] for first in range(0, len(rows), 1000)]
    drawn = np.array([[d.income[d.inside].mean(), d.age.corr(d.x), d.again[d.inside].mean()] for d in samples])
    model = md.mpec_model(problem, start=fit.params.to_dict())
    part = model.estimator.blocks[-1].sample()
    errors = np.sqrt(np.diag(part.covariance))
    np.testing.assert_allclose(drawn.std(axis=0), errors, rtol=0.13)
    assert (np.abs(drawn.mean(axis=0) - list(problem.spec.surveys["s"]["moments"].values())) < 0.25 * errors).all()
