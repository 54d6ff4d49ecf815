import json

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from support import TASTES, may_warn, small

import mpecdemand as md
from mpecdemand.cli.main import main

MARKET = pd.DataFrame({"market_ids": 1, "product_ids": list("abcdef"), "firm_ids": [1, 1, 2, 3, 4, 4]}).assign(
    prices=[1.0, 1.2, 0.9, 1.5, 1.1, 1.3],
    shares=[0.2, 0.1, 0.15, 0.1, 0.05, 0.1],
    kind=list("xxxxyy"),
    size=list("ppqqrr"),
)


def problem(**arguments):
    return md.Problem(MARKET, **{"linear": "1 + prices"} | arguments)


def test_one_margin_gives_the_logits_closed_form(tmp_path):
    fit = md.calibrate(problem(), margins={"c": 0.4})
    assert fit.params["beta[prices]"] == pytest.approx(-1 / (0.4 * 0.9 * 0.85))
    assert fit.std_errors.isna().all() and fit.markups()[2] == pytest.approx(0.4)
    np.testing.assert_allclose(fit.counterfactual().prices, MARKET["prices"])
    fit.save(tmp_path / "a.fit")
    assert str(md.load(tmp_path / "a.fit").summary()) == str(fit.summary())


@pytest.mark.parametrize("demand", ["unit", "expenditure"])
@may_warn("targets disagree")
def test_two_levels_of_nests_meet_every_kind_of_target(demand):
    own = problem(nest=["kind", "size"], demand=demand, linear="1 + log(prices)")
    truth = {"beta[log(prices)]": -2.0, "rho[kind]": 0.3, "rho[size]": 0.6}
    known = md.calibrate(own, own_elasticities={"a": -3, "b": -3}, bounds={k: [v, v] for k, v in truth.items()})
    ratios = known.diversion_ratios(1)
    targets = {"diversions": {("a", "b"): ratios.loc["b", "a"], ("a", "outside"): ratios.loc["a", "a"]}}
    for more in (
        {"margins": {(1, "e"): known.markups()[4]}},
        {"market_elasticity": known.market_elasticity()[1], "own_elasticities": {"d": known.own_elasticities()[3]}},
    ):
        fit = md.calibrate(own, **targets | more)
        np.testing.assert_allclose(fit.params[list(truth)], list(truth.values()), rtol=1e-5)


@pytest.mark.parametrize("tastes", TASTES)
def test_every_taste_model_is_recovered_from_its_own_elasticities(tastes):
    made = small(tastes)
    known = md.mpec(made.problem, steps=1, bounds={name: [value, value] for name, value in made.truth.items()})
    fit = md.calibrate(made.problem, own_elasticities=known.own_elasticities()[:40])
    chosen = [name for name, flag in fit.flags.items() if flag == "calibrated"]
    np.testing.assert_allclose(fit.params[chosen], made.truth[chosen], rtol=1e-4)


def test_more_targets_than_parameters_give_least_squares_with_the_misfit():
    with pytest.warns(md.EstimationWarning, match="disagree"):
        fit = md.calibrate(problem(), margins={"c": 0.4, "d": 0.15})
    per_unit = 1 / np.array([0.9 * 0.85 * 0.4, 1.5 * 0.9 * 0.15])
    assert fit.params["beta[prices]"] == pytest.approx(-(per_unit @ per_unit) / per_unit.sum())
    assert fit.tables["targets"]["misfit_percent"].abs().min() > 10 and "misfit %" in str(fit.summary())


def test_the_model_takes_constraints():
    model = md.calibration_model(problem(nest="kind"), margins={"c": 0.4})
    model.tie = pyo.Constraint(expr=model.rho == -0.2 * model.beta["prices"])
    fit = md.calibrate(model)
    assert fit.params["rho"] == pytest.approx(-0.2 * fit.params["beta[prices]"]) and fit.markups()[2] == pytest.approx(
        0.4
    )


@pytest.mark.parametrize(
    ("targets", "words"),
    [
        ({}, "no targets"),
        ({"margins": {"c": 0.4}}, "do not pin down"),
        ({"margins": {"a": 0.48, "b": 0.4}}, "do not pin down"),
        ({"margins": {"c": 40}}, "between 0 and 1"),
        ({"margins": {"z": 0.4}}, "no product z"),
        ({"margins": {"c": 0.4}, "market_elasticity": 1.0}, "is negative"),
        ({"margins": {"c": 0.4}, "diversions": {("a", "b"): 0.01}}, "No parameters meet these targets"),
    ],
)
def test_bad_targets_are_named(targets, words):
    with pytest.raises(md.InputError, match=words):
        md.calibrate(problem(nest="kind"), **targets)


def test_from_a_model_file_to_a_merger_report(tmp_path, capsys):
    MARKET.assign(firm_ids=["<b>A", "<b>A", "B", "C", "D", "D"]).to_csv(tmp_path / "p.csv", index=False)
    (tmp_path / "m.toml").write_text(
        '[problem]\nproducts = "p.csv"\nlinear = "1 + prices"\nnest = "kind"\n[estimate]\nmethod = "calibrate"\n'
        "margins = { c = 0.4 }\ndiversions = { a = { b = 0.2 } }\n"
    )
    model, page = str(tmp_path / "m.toml"), tmp_path / "r.html"
    assert main(["estimate", model, "--report", str(page)]) == 0
    assert (
        main(["merger", model, "--firms", "<b>A", "B", "--report", str(page), "--json", str(tmp_path / "m.json")]) == 0
    )
    assert max(map(len, capsys.readouterr().out.splitlines())) <= 80
    change, text = (
        json.loads((tmp_path / "m.json").read_text())["by_firm"]["B"]["price_change_percent"],
        page.read_text(),
    )
    assert f">{change:.2f}<" in text and "<b>" not in text and "p.csv" in text
    places = [
        text.index(words) for words in ("prices rise by", "Prices by firm", "Diversion", "Assumptions", "Sources")
    ]
    assert places == sorted(places)


def test_constraints_that_conflict_are_named():
    model = md.calibration_model(problem(nest="kind"), margins={"c": 0.4})
    model.harmless = pyo.Constraint(expr=model.beta["prices"] <= 0)
    model.impossible = pyo.Constraint(expr=model.rho >= 2)
    with pytest.raises(md.NumericalError, match="meets impossible within the bounds on rho"):
        md.calibrate(model)


def test_a_second_set_of_parameters_that_meets_the_targets_is_reported():
    model = md.calibration_model(problem(nest="kind"), margins={"c": 0.4})
    model.either = pyo.Constraint(expr=(model.rho - 0.2) * (model.rho - 0.6) == 0)
    with pytest.warns(md.EstimationWarning, match="Other parameters meet the targets"):
        fit = md.calibrate(model)
    other = float(fit.notes[0].split("rho = ")[1].split(". ")[0])
    assert sorted([fit.params["rho"], other]) == pytest.approx([0.2, 0.6])
