"""Every estimator's fit says, once, what is wrong with it."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from support import may_warn

import mpecdemand as md
from mpecdemand.cli.main import main

ESTIMATORS = {
    "logit": md.logit,
    "frac": md.frac,
    "mpec": md.mpec,
    "bounds": lambda problem: md.bounds(problem, iota=1e-4, r_max=3),
    "lsmd": lambda problem: md.lsmd(problem, factors=0),
}


def market(strength=1.5, slope=-2.0):
    rng, count = np.random.default_rng(0), 400
    frame = pd.DataFrame({"market_ids": np.arange(count) // 10, "product_ids": np.arange(count) % 10, "size": 10**9})
    frame = frame.assign(
        x=rng.normal(size=count), w=rng.random(count), w2=rng.random(count), xi=0.2 * rng.normal(size=count)
    )
    frame["prices"] = 2 + strength * frame["w"] + frame["xi"] + 0.1 * rng.normal(size=count)
    truth = {"beta[const]": -3 - 2 * slope, "beta[x]": 1, "beta[prices]": slope}
    arguments = {"linear": "1 + x + prices", "instruments": "w + w2", "quantity": "quantity", "size": "size"}
    return md.simulate.custom(frame, truth, xi="xi", **arguments).problem


@pytest.mark.parametrize("method", ESTIMATORS)
@pytest.mark.parametrize(
    ("design", "kind"),
    [({}, None), ({"strength": 0.01}, "weak instruments"), ({"slope": 0.5}, "upward-sloping demand")],
)
def test_each_finding_appears_once_everywhere_and_a_healthy_fit_has_none(method, design, kind, tmp_path):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        fit = ESTIMATORS[method](market(**design))
    if kind is None:
        assert fit.health == {} and not said
        return
    sentence = fit.health[kind]
    assert [str(w.message) for w in said].count(sentence) == 1 and " ".join(fit.summary().split()).count(sentence) == 1
    fit.save(tmp_path / "fit")
    assert md.load(tmp_path / "fit").to_dict()["health"][kind] == sentence
    if method == "logit":
        md.report(fit, tmp_path / "page.html")
        assert (tmp_path / "page.html").read_text().count(sentence[:40]) == 1


def test_a_fixed_parameter_needs_no_instruments():
    assert "weak instruments" not in md.mpec(market(strength=0.01), bounds={"beta[prices]": [-2, -2]}).health


@may_warn("instruments are weak")
def test_fracs_count_of_upward_slopes_is_near_the_exact_one():
    fit = md.frac(md.simulate.dube_fox_su(50, 25, 500, variances=(0.1, 0.1, 0.1, 0.12)).problem)
    counted = int(fit.health.get("upward-sloping demand", "for 0 ").split("for ")[1].split()[0])
    assert counted == pytest.approx((fit.own_elasticities() > 0).sum(), abs=5)


def test_the_command_prints_a_finding_once(tmp_path, capsys):
    market(strength=0.01).products.to_csv(tmp_path / "data.csv")
    text = '[problem]\nproducts = "data.csv"\nlinear = "1 + x + prices"\ninstruments = "w + w2"\n'
    (path := tmp_path / "model.toml").write_text(text + 'quantity = "quantity"\nsize = "size"\n')
    assert main(["estimate", str(path), "--json", str(tmp_path / "fit.json")]) == 0
    assert "".join(capsys.readouterr()).count("instruments are weak") == 1
    assert "weak instruments" in json.loads((tmp_path / "fit.json").read_text())["health"]


def test_a_warning_points_at_the_line_that_called_the_package():
    with pytest.warns(md.EstimationWarning, match="clusters are too few") as caught:
        md.mpec(md.simulate.vincent().problem.replace(random=None), se="cluster")
    assert {warning.filename for warning in caught} == {__file__}
