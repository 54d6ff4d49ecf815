"""Constant-expenditure demand, beside the CES closed forms and brute force."""

from functools import cache

import numpy as np
import pytest
from industries import GAMMA, SHIFTERS, tables
from support import INSTRUMENTS, assert_exact_derivatives, may_warn

import mpecdemand as md

TRUTH = {"beta[const]": 2.0, "beta[x]": 1.0, "beta[log(prices)]": -2.0} | GAMMA
TASTES = {
    "ces": ({}, {}),
    "random": ({"random": "0 + x + log(prices)"}, {"sigma[x]": 1.0, "sigma[log(prices)]": 0.3}),
    "nested": ({"nest": "nesting_ids"}, {"rho": 0.4}),
}


@cache
def made(tastes, shape=()):
    (products, agents), (arguments, truth) = tables(*shape), TASTES[tastes]
    arguments = arguments | {"linear": "1 + x + log(prices)", "supply": "1 + x + w", "supply_form": "log"}
    arguments |= {"instruments": INSTRUMENTS, "supply_instruments": SHIFTERS, "quantity": "units", "size": "size"}
    return md.simulate.custom(
        products, TRUTH | truth, xi="xi", omega="omega", agents=agents, demand="expenditure", **arguments
    )


def test_ces_has_its_closed_forms():
    fit = md.logit(made("ces").problem)
    frame, slope = fit.problem.products, fit.params["beta[log(prices)]"]
    shares = frame["units"] * frame["prices"] / frame["size"]
    own = shares.groupby([frame["market_ids"], frame["firm_ids"]]).transform("sum")
    assert slope == pytest.approx(-2, abs=0.1)
    np.testing.assert_allclose(fit.own_elasticities(), slope * (1 - shares) - 1)
    np.testing.assert_allclose(fit.markups(), 1 / (1 - slope * (1 - own)))
    np.testing.assert_allclose(fit.consumer_surplus(), np.log(1 - shares.groupby(frame["market_ids"]).sum()) / slope)


@pytest.mark.parametrize("tastes", TASTES)
def test_estimates_and_equilibria(tastes):
    fit = md.mpec(made(tastes).problem, starts=1)
    assert fit.converged and ((fit.params - made(tastes).truth).abs() < 4 * fit.std_errors).all()
    market = fit.problem.products.query("market_ids == 'm03'")
    merger, merged = fit.counterfactual({1: 0}, products=market), market["firm_ids"] < 2
    step = 1e-5 * np.eye(len(market))[np.argmax(merged)]
    up, down = (fit.counterfactual({1: 0}, products=market, fixed_prices=merger.prices + own) for own in (step, -step))
    assert merger.converged and abs((up.profits - down.profits)[merged].sum()) < 1e-12
    quantity = (merger.shares / merger.prices).to_numpy()
    assert (up.consumer_surplus - down.consumer_surplus).item() == pytest.approx(-2 * quantity @ step, rel=1e-6)
    moved = (up.shares / up.prices - down.shares / down.prices).to_numpy()
    ratios = merger.diversion_ratios("m03").iloc[:, np.argmax(merged)]
    np.testing.assert_allclose(ratios[step == 0], -moved[step == 0] / moved[step > 0], rtol=1e-6)
    taxed = fit.counterfactual(products=market, unit_tax=step).prices - market["prices"]
    np.testing.assert_allclose(fit.pass_through("m03") @ step, taxed, atol=1e-9)


@pytest.mark.parametrize("tastes", TASTES)
@pytest.mark.parametrize("formulation", ["reduced", "full", "algebraic"])
@pytest.mark.parametrize("supply", [True, False])
@may_warn("instruments are weak")
def test_models_agree_with_the_fit(tastes, formulation, supply):
    problem = made(tastes, (16, 6, (4, 7), 1)).problem
    model = md.mpec_model(problem if supply else problem.demand_only, formulation=formulation, starts=1, steps=1)
    quantities = md.Quantities(model)
    own = quantities.markups("m03"), quantities.elasticities("m03"), quantities.diversion_ratios("m03")
    assert_exact_derivatives(model, distance=1e-4)
    fit = md.solve(model)
    expected = (
        fit.markups()[problem.products["market_ids"] == "m03"],
        fit.elasticities("m03"),
        fit.diversion_ratios("m03"),
    )
    for variable, values in zip(own, expected, strict=True):
        np.testing.assert_allclose([v.value for v in variable.values()], np.ravel(values), rtol=1e-6)
