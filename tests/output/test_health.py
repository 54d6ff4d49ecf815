"""Every estimator's fit says, once, what is wrong with it."""

import json
import re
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
    """A logit problem in which the instrument w moves prices by `strength`, and their coefficient is `slope`."""
    rng = np.random.default_rng(0)
    count = 400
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


@may_warn("instruments are weak")
def test_a_fixed_parameter_needs_no_instruments():
    problem = market(strength=0.01)
    assert "beta[prices]" in md.mpec(problem).health["weak instruments"]
    assert "weak instruments" not in md.mpec(problem, bounds={"beta[prices]": [-2, -2]}).health


@may_warn("instruments are weak")
def test_a_fixed_sigma_needs_no_instruments_for_its_variance():
    # The name holds "sigma" and "mu" itself, which must not be taken for those of the families.
    products = market().products.rename(columns={"x": "mu_sigma"})
    problem = market().replace(products=products, linear="1 + mu_sigma + prices", random="0 + mu_sigma")
    assert "variance[mu_sigma]" in md.mpec(problem, starts=1).health["weak instruments"]
    assert md.mpec(problem, bounds={"sigma[mu_sigma]": [0.1, 0.1]}).health == {}


def counted_upward(fit):
    """The number of products in the fit's finding of upward-sloping demand."""
    return int(re.search(r"for ([\d,]+) of", fit.health["upward-sloping demand"])[1].replace(",", ""))


@may_warn("slopes upward")
def test_fracs_count_of_upward_slopes_is_near_the_exact_one_when_tastes_vary_little():
    # The mean coefficient is so near zero that the buyers of the dearer products like higher prices, and others do not.
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"market_ids": np.arange(400) // 10, "x": rng.normal(size=400), "w": rng.random(400)})
    frame["prices"] = 1 + 4 * frame["w"] + 0.1 * rng.random(400)
    truth = {"beta[const]": -3, "beta[x]": 1, "beta[prices]": -0.02, "sigma[prices]": 0.1}
    arguments = {"linear": "1 + x + prices", "random": "0 + prices", "instruments": "w + I(w**2) + others(x, w)"}
    fit = md.frac(md.simulate.custom(frame, truth, xi=1e-3 * rng.normal(size=400), **arguments).problem)
    exact = (fit.own_elasticities() > 0).sum()
    assert 100 < exact < 300
    assert counted_upward(fit) == pytest.approx(exact, rel=0.15)  # The expansion is only of second order.
    assert "lognormal" in fit.health["upward-sloping demand"]


@may_warn("instruments are weak", "slopes upward")
def test_frac_counts_upward_slopes_by_its_second_order_expansion():
    # Among a product's buyers the mean coefficient is beta + variance * (price - the sum of shares times prices).
    fit = md.frac(md.simulate.dube_fox_su(50, 25, 500, variances=(0.1, 0.1, 0.1, 1.0)).problem)
    rows = fit.problem.products
    spending = (rows["shares"] * rows["prices"]).groupby(rows["market_ids"]).transform("sum")
    among_buyers = fit.params["beta[prices]"] + fit.params["variance[prices]"] * (rows["prices"] - spending)
    assert counted_upward(fit) == (among_buyers > 0).sum() > 0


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
