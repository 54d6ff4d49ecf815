"""Survey statistics beside brute force, which lists every outcome and removes each first choice from its market."""

import numpy as np
import pandas as pd
import pytest
from support import TASTES, assert_exact_derivatives, small

import mpecdemand as md
from mpecdemand.solver.components.variables import values_of

# The outside good's value of x. It is not zero, so that the tests see whether `outside` is used.
OUTSIDE_X = 0.5

# Each statistic's text maps to the same statistic of `d`, a table from `outcomes`. In that table, a column whose name
# ends in 2 belongs to the second choice.

# These multiply out into terms that are a consumer's value times a first choice's, which have a faster path.
SEPARABLE = {
    "mean(income | inside)": lambda d: mean(d, d.income, d.inside),
    "mean(inside | age > 0)": lambda d: mean(d, d.inside, d.age > 0),
    "cov(income, log(prices) | inside)": lambda d: cov(d, d.income, np.log(d.prices + 1 - d.inside), d.inside),
    "corr(age, x)": lambda d: corr(d, d.age, d.x),
    "mean((age - x) ** 2 / income)": lambda d: mean(d, (d.age - d.x) ** 2 / d.income),
}
# This one does not.
INSEPARABLE = {
    "mean(abs(age - x) | prices < 2 * income)": lambda d: mean(d, abs(d.age - d.x), d.prices < 2 * d.income),
}
# These use the second choice, alone and in one factor with the first choice, the consumer, or both.
SECOND_CHOICES = {
    "mean(second(inside) | inside)": lambda d: mean(d, d.inside2, d.inside),
    "corr(x, second(x) | inside * second(inside))": lambda d: corr(d, d.x, d.x2, d.inside * d.inside2),
    "mean(income * abs(x - second(x)))": lambda d: mean(d, d.income * abs(d.x - d.x2)),
    "mean(abs(age - second(x)) | inside)": lambda d: mean(d, abs(d.age - d.x2), d.inside),
    "mean(abs(age + x - second(x)))": lambda d: mean(d, abs(d.age + d.x - d.x2)),
}


def mean(table, values, condition=1.0):
    return (table.mass * condition * values).sum() / (table.mass * condition).sum()


def cov(table, a, b, condition=1.0):
    return mean(table, a * b, condition) - mean(table, a, condition) * mean(table, b, condition)


def corr(table, a, b, condition=1.0):
    return cov(table, a, b, condition) / np.sqrt(cov(table, a, a, condition) * cov(table, b, b, condition))


def probabilities(utilities, nests, rho, offered):
    """Return nested logit probabilities among the `offered` choices, as (choices, consumers).

    The outside good is the first choice, and a nest by itself.
    """
    scale = (1 - rho)[:, None]
    exponentials = np.exp(utilities / scale) * offered[:, None]
    nest_sums = (nests[:, None] == nests) @ exponentials
    odds = np.divide(exponentials * nest_sums**scale, nest_sums, out=np.zeros_like(exponentials), where=nest_sums > 0)
    return odds / odds.sum(axis=0)


def outcomes(fit, remove=None):
    """Return a row for each market, consumer, first choice and second choice, with its probability under `mass`."""
    common_rho = fit.params.get("rho", 0)
    frames = []
    for market, products in fit.problem.products.groupby("market_ids"):
        people = fit.problem.agents[fit.problem.agents["market_ids"] == market]
        utilities = np.vstack([np.zeros(len(people)), fit.consumers(market).utilities])
        nests = np.array(["none", *products["nesting_ids"]])
        rho = np.array([0, *(fit.params.get(f"rho[{nest}]", common_rho) for nest in products["nesting_ids"])])
        groups = np.array(["none", *products[remove or "product_ids"]])
        columns = {
            "x": [OUTSIDE_X, *products["x"]],
            "prices": [0, *products["prices"]],
            "inside": [0] + [1] * len(products),
        }
        before = probabilities(utilities, nests, rho, np.ones(len(nests)))
        for j, group in enumerate(groups):
            # Whoever chooses k only once the group is gone had chosen in the group, and some of them had chosen j.
            gained = probabilities(utilities, nests, rho, groups != group) - before
            chose_j = before[j] / before[groups == group].sum(axis=0)
            for k in np.flatnonzero(groups != group):
                first = {name: values[j] for name, values in columns.items()}
                second = {f"{name}2": values[k] for name, values in columns.items()}
                frames.append(people.assign(mass=people["weights"] * gained[k] * chose_j, **first, **second))
    return pd.concat(frames, ignore_index=True)


def fit_at_truth(tastes):
    """Return a small fit with its tastes held at the truth. Its column `line` divides each nest into two groups."""
    simulation = small(tastes)
    products = simulation.products.assign(line=lambda d: d["nesting_ids"] + (d["product_ids"] % 2).astype(str))
    held = {name: [value, value] for name, value in simulation.truth.items() if not name.startswith("beta")}
    return md.mpec(simulation.problem.replace(products=products), bounds=held, steps=1)


def with_exact_survey(fit, texts, **sampling):
    """Return the fit's problem with a survey of 1,000 people, whose observed values are the fit's own."""
    moments = {text: fit.survey_statistic(text, **sampling) for text in texts}
    return fit.problem.replace(surveys={"s": {"observations": 1000, "moments": moments, **sampling}})


@pytest.mark.parametrize(
    ("tastes", "remove"),
    [("demographics", None), ("lognormal", "line"), ("nested", None), ("per_nest", "line"), ("nested", "nesting_ids")],
)
def test_values_match_brute_force(tastes, remove):
    fit = fit_at_truth(tastes)
    options = {"outside": {"x": OUTSIDE_X}, "remove": remove}
    markets = ["m01", "m02"]
    everyone = outcomes(fit, remove)
    sampled = everyone[everyone["market_ids"].isin(markets)].assign(mass=lambda d: d.mass * (d.income + d.inside))
    for text, brute_force in (SEPARABLE | INSEPARABLE | SECOND_CHOICES).items():
        assert fit.survey_statistic(text, **options) == pytest.approx(brute_force(everyone), rel=1e-8), text
        weighted = fit.survey_statistic(text, weight="income + inside", markets=markets, **options)
        assert weighted == pytest.approx(brute_force(sampled), rel=1e-8), text


@pytest.mark.parametrize("tastes", TASTES)
@pytest.mark.parametrize("texts", [SEPARABLE, INSEPARABLE | SECOND_CHOICES], ids=["first", "second"])
def test_derivatives_are_exact(tastes, texts):
    problem = with_exact_survey(fit_at_truth(tastes), texts, remove="line")
    assert_exact_derivatives(md.mpec_model(problem))


@pytest.mark.parametrize("tastes", ["demographics", "nested"])
def test_the_formulations_agree(tastes):
    problem = with_exact_survey(fit_at_truth(tastes), ["mean(income | inside)", "cov(x, second(x) | inside)"])
    reduced = md.mpec(problem, formulation="reduced", starts=1, steps=1)
    assert reduced.converged
    for formulation in ("full", "algebraic"):
        fit = md.mpec(problem, formulation=formulation, starts=1, steps=1)
        assert fit.converged
        np.testing.assert_allclose(fit.params, reduced.params, rtol=1e-5)


def test_the_covariance_is_that_of_drawn_surveys():
    """The model's means and standard errors of three statistics are those in 300 drawn surveys of 1,000 people."""
    fit = fit_at_truth("nested")
    texts = ["mean(income | inside)", "corr(age, x)", "mean(second(inside) | inside)"]
    problem = with_exact_survey(fit, texts, weight="0.2 + inside")
    expected = list(problem.spec.surveys["s"]["moments"].values())
    model = md.mpec_model(problem, start=fit.params.to_dict())
    program = model.estimator
    errors = np.sqrt(
        np.diag(program.stage.sample(program.evaluator, values_of(program.parameters)).surveys[0].covariance)
    )

    # The rows come in order of market, so they are shuffled before they are cut into surveys.
    rows = md.simulate.survey(fit, 300_000, second=True, weight="0.2 + inside").sample(frac=1, random_state=0)
    x = fit.problem.products.set_index(["market_ids", "product_ids"])["x"].to_dict()
    rows["x"] = [x.get(key, 0.0) for key in zip(rows["market_ids"], rows["choice"], strict=True)]
    rows["inside"] = rows["choice"] != "outside"
    rows["inside2"] = rows["second_choice"] != "outside"
    surveys = [rows.iloc[first : first + 1000] for first in range(0, len(rows), 1000)]
    drawn = np.array([[d.income[d.inside].mean(), d.age.corr(d.x), d.inside2[d.inside].mean()] for d in surveys])

    # Over 300 surveys, a standard deviation has a sampling error of 4% of itself, and a mean has one of 6% of that
    # standard deviation. The tolerances are three and four times those.
    np.testing.assert_allclose(drawn.std(axis=0), errors, rtol=0.13)
    assert (np.abs(drawn.mean(axis=0) - expected) < 0.25 * errors).all()
