import zipfile

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from industries import industry
from support import BASE, ROOT, assert_exact_derivatives, simulated, unbalanced_tables

import mpecdemand as md
from mpecdemand.cli.main import main
from mpecdemand.cli.modelfile import ModelFile

TEXTS = ["cov(age, x | inside)", "mean(1 / income | inside)", "cov(x, second(x) | inside * second(inside))"]


def surveyed(made, texts=TEXTS, count=5000, second=True, **changes):
    rows = md.simulate.survey(made, count, second=second, weight="inside")
    return made.problem.replace(surveys={"panel": {"data": rows, "moments": texts, "weight": "inside"}}, **changes)


def assert_near(fit, truth):
    assert fit.converged and ((fit.params - truth).abs() < 4 * fit.std_errors).all()


def test_surveys_stand_in_for_instruments_and_the_search_runs():
    made = simulated("demographics")
    with pytest.raises(md.InputError, match="fewer instruments"):
        md.mpec(made.problem.replace(instruments="w"))
    fit = md.mpec(surveyed(made, instruments="w"))
    assert_near(fit, made.truth)
    assert fit.statistics["starts"] > 1 and fit.tables["surveys"]["z"].abs().max() < 1e-5
    with pytest.raises(md.InputError, match="3 of demand, 2 of the survey panel"):
        md.mpec(surveyed(made, TEXTS[:2], instruments="w"))


def test_rows_give_the_same_fit_as_their_statistics(tmp_path):
    problem = surveyed(simulated("demographics"))
    fit, rows = md.mpec(problem, starts=1), problem.spec.surveys["panel"]["data"]
    table = fit.tables["surveys"].loc["panel"]
    assert table.loc[TEXTS[1], "observed"] == pytest.approx((1 / rows["income"])[rows["choice"] != "outside"].mean())
    assert table.loc[TEXTS[0], "fitted"] == pytest.approx(fit.survey_statistic(TEXTS[0]))
    stated = problem.replace(
        surveys={"panel": {"observations": len(rows), "moments": table["observed"], "weight": "inside"}}
    )
    np.testing.assert_allclose(md.mpec(stated, starts=1).params, fit.params, rtol=1e-8)
    assert f"panel: {TEXTS[0]}" in str(fit.summary())
    fit.save(tmp_path / "a.fit")
    again = md.load(tmp_path / "a.fit")
    assert str(again.summary()) == str(fit.summary())
    np.testing.assert_allclose(md.mpec(again.problem, starts=1).params, fit.params, rtol=1e-8)


def test_a_saved_fit_cannot_name_a_file_of_rows(tmp_path):
    stated = {"s": {"observations": 100, "moments": {"mean(age | inside)": 0.1}}}
    md.mpec(simulated("demographics").problem.replace(surveys=stated), starts=1).save(tmp_path / "a.fit")
    with zipfile.ZipFile(tmp_path / "a.fit") as old, zipfile.ZipFile(tmp_path / "b.fit", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'"observations": 100', b'"data": "rows.csv"'))
    with pytest.raises(md.InputError, match="damaged"):
        md.load(tmp_path / "b.fit")


@pytest.mark.parametrize("second", [False, True])
def test_scores_are_more_precise_than_plain_moments(second):
    made = simulated("demographics", markets=20, most=6)
    first = md.mpec(
        surveyed(made, ["mean(age | inside)", "mean(income | inside)"], count=50_000, second=second), starts=1
    )
    problem = md.with_optimal_surveys(first)
    fit = md.mpec(problem, starts=1)
    assert_near(fit, made.truth)
    assert fit.std_errors["pi[x,age]"] < 0.9 * first.std_errors["pi[x,age]"]
    assert fit.tables["surveys"]["z"].abs().max() < 3.5
    assert_exact_derivatives(md.mpec_model(problem))


def test_second_choices_identify_a_nested_logit_without_agents():
    products = unbalanced_tables()[0]
    made = md.simulate.custom(
        products, BASE | {"rho": 0.5}, xi="xi", linear="1 + x + prices", nest="nesting_ids", instruments="w"
    )
    assert_near(md.mpec(surveyed(made, ["mean(nest_a == second(nest_a) | inside * second(inside))"])), made.truth)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"first_weights": "2sls", "steps": 1},
        {"se": "jackknife", "weighting": "cluster"},
        {"optimal_instruments": True},
    ],
    ids=str,
)
def test_with_a_supply_side(options):
    made = industry()
    fit = md.mpec(surveyed(made), starts=1, **options)
    assert_near(fit, made.truth)
    assert fit.supply_test.pvalue > 1e-3


def test_the_users_covariance_is_that_of_the_observed_values():
    made = simulated("demographics")
    fit = md.mpec(surveyed(made), starts=1, steps="iterate")
    table = fit.tables["surveys"].loc["panel"]
    variances = ((table["observed"] - table["fitted"]) / table["z"]) ** 2
    stated = {"observations": 5000, "moments": table["observed"], "covariance": variances, "weight": "inside"}
    given = md.mpec(made.problem.replace(surveys={"panel": stated}), starts=1, steps="iterate")
    np.testing.assert_allclose(given.std_errors, fit.std_errors, rtol=0.1)
    with pytest.warns(UserWarning, match="divide it by observations"):
        md.mpec(made.problem.replace(surveys={"panel": stated | {"covariance": 5000 * variances}}), starts=1)


def test_a_statistic_can_be_constrained():
    problem = simulated("demographics").problem
    target = md.mpec(problem, starts=1).survey_statistic(TEXTS[0]) + 0.02
    model = md.mpec_model(problem, starts=1)
    model.known = pyo.Constraint(expr=md.Quantities(model).survey_statistic(TEXTS[0]) == target)
    assert md.solve(model).survey_statistic(TEXTS[0]) == pytest.approx(target)


def test_a_model_file_finds_its_rows(tmp_path, capsys):
    made = simulated("demographics")
    tables = {"p": made.products, "a": made.agents, "rows": md.simulate.survey(made, 2000, weight="inside")}
    for name, frame in tables.items():
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
    (tmp_path / "m.toml").write_text(
        '[problem]\nproducts = "p.csv"\nagents = "a.csv"\nlinear = "1 + x + prices"\ninstruments = "w"\n'
        'demographics = { x = ["age"] }\n[problem.surveys.buyers]\ndata = "rows.csv"\nweight = "inside"\n'
        'moments = ["cov(age, x)"]\n'
    )
    assert main(["check", str(tmp_path / "m.toml")]) == 0 and main(["estimate", str(tmp_path / "m.toml")]) == 0
    assert "buyers: cov(age, x)" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("survey", "words"),
    [
        ({"moments": {"mean(incom | inside)": 1}}, "Did you mean 'income'"),
        ({"moments": {"mean(w | inside)": 0.5}}, "'w' is in both"),
        ({"moments": {"mean(age | x > 99)": 0}}, "never holds"),
        ({"moments": {"mean(income | inside)": 50_000}}, "No parameters give"),
        ({"moments": {"corr(age, x)": 1.2}}, "No parameters give"),
        ({"moments": {"cov(age, x)": 0.1, "cov( x,age )": 0.1}}, "repeats"),
        ({"moments": {"mean(inside)": 0.1, "mean(1 - inside)": 0.9}}, "follows from"),
        ({"moments": {"mean(inside)": 1}, "weight": "inside"}, "same for everyone"),
        ({"moments": {"mean(log(prices))": 0.1}}, "add '| inside'"),
        ({"moments": {"mean(x | age)": 0.1}}, "negative"),
        ({"moments": {"median(age)": 0}}, r"must be mean\(x\)"),
        ({"moments": {"mean(__import__('os').getcwd())": 0}}, "not allowed"),
        ({"moments": {"mean(second(age))": 0}}, "is the agents'"),
        ({"moments": {"mean(age)": "high"}}, "must map names to numbers"),
        ({"moments": {"mean(x)": 0}, "markets": ["m99"]}, "no market m99"),
        ({"moments": {"mean(x)": 0}, "covariance": [[1, 0], [0, 1]]}, "1 by 1"),
        ({"moments": {"mean(x)": 0}, "weights": "inside"}, "Did you mean 'weight'"),
        (
            {
                "moments": ["mean(x)"],
                "observations": None,
                "data": pd.DataFrame({"market_ids": ["m00"], "choice": [77]}),
            },
            "names no product",
        ),
    ],
)
def test_bad_input_is_named(survey, words):
    made = simulated("demographics")
    with pytest.raises(md.InputError, match=words):
        agents = made.agents.assign(w=1.0)
        md.mpec(made.problem.replace(agents=agents, surveys={"s": {"observations": 100} | survey}), starts=1)


def test_the_minivans_gain_to_consumers_is_pyblps():
    fit = ModelFile.read(ROOT / "models" / "petrin.toml").estimate()
    year = fit.problem.products.query("market_ids == 1984")
    surplus = fit.counterfactual(products=year[year["mi"] == 0]).by_market.loc[1984]
    gain = year["households"].iloc[0] * (surplus["consumer_surplus_before"] - surplus["consumer_surplus"])
    assert fit.converged and gain == pytest.approx(425.9, abs=0.05)
