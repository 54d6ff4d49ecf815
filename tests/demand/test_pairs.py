"""Terms that vary by agent and product, and products that some agents cannot buy."""

from functools import cache

import numpy as np
import pandas as pd
import pyblp
import pytest
from industries import GAMMA, SHIFTERS, tables
from support import BASE, INSTRUMENTS, assert_exact_derivatives, may_warn

import mpecdemand as md

pyblp.options.verbose = False
TRUTH = BASE | {"sigma[x]": 1.0, "pi[const,distance]": -1.5, "pi[prices,distance]": -0.3}
MODEL = {"linear": "1 + x + prices", "random": "0 + x", "demographics": {"1": ["distance"], "prices": ["distance"]}}


@cache
def made(nested=False, shape=()):
    products, agents = tables(*shape)
    agents = agents.assign(agent_ids=agents.groupby("market_ids").cumcount()).reset_index(drop=True)
    rng = np.random.default_rng(3)
    products["remote"] = rng.random(len(products))
    pairs = agents[["market_ids", "agent_ids"]].merge(products[["market_ids", "product_ids", "remote"]])
    pairs["distance"] = 2 * pairs.pop("remote") * rng.random(len(pairs))
    pairs["availability"] = 1.0 * ((rng.random(len(pairs)) < 0.7) | (pairs["agent_ids"] < 2))
    arguments = MODEL | {"instruments": INSTRUMENTS + " + remote + I(remote**2) + remote:w", "supply": "1 + x + w"}
    arguments |= {"supply_instruments": SHIFTERS, "pairs": pairs.sample(frac=1, random_state=0)}
    arguments |= {"nest": "nesting_ids"} if nested else {}
    truth = TRUTH | GAMMA | ({"rho": 0.3} if nested else {})
    return md.simulate.custom(products, truth, xi="xi", omega="omega", agents=agents, **arguments)


def numbered(simulation):
    """The agents, with PyBLP's columns."""
    positions = simulation.products.assign(position=lambda d: d.groupby("market_ids").cumcount())
    long = simulation.arguments["pairs"].merge(positions[["market_ids", "product_ids", "position"]])
    wide = long.pivot(index=["market_ids", "agent_ids"], columns="position", values=["distance", "availability"])
    return simulation.agents.join(wide.set_axis([f"{a}{b}" for a, b in wide], axis=1), on=["market_ids", "agent_ids"])


@may_warn("surplus is NaN")
def test_both_kinds_of_table_match_pyblp():
    problem, agents = made().problem.replace(supply=None, supply_instruments=None), numbered(made())
    fit, wide = md.mpec(problem, steps=1), md.mpec(problem.replace(agents=agents, pairs=None), steps=1)
    np.testing.assert_allclose(wide.params, fit.params, rtol=1e-8)
    frame, p = problem.products.drop(columns="nesting_ids"), fit.params
    for k, column in enumerate(problem.excluded_instruments().T):
        frame[f"demand_instruments{k}"] = problem.table.series(column, "")
    formulas = pyblp.Formulation("1 + x + prices"), pyblp.Formulation("1 + x + prices")
    theirs = pyblp.Problem(formulas, frame, pyblp.Formulation("0 + distance"), agents.fillna(0)).solve(
        np.diag([0, p["sigma[x]"], 0]),
        [[p["pi[const,distance]"]], [0], [p["pi[prices,distance]"]]],
        method="1s",
        optimization=pyblp.Optimization("return"),
    )
    assert fit.objective == pytest.approx(theirs.objective.item()) and np.abs(theirs.gradient).max() < 1e-6
    np.testing.assert_allclose(fit.std_errors[:3], theirs.beta_se.ravel(), rtol=1e-5)
    np.testing.assert_allclose(fit.elasticities("m03"), theirs.compute_elasticities(market_id="m03"), rtol=1e-7)
    merged = theirs.compute_prices(firm_ids=frame["firm_ids"].replace(1, 0))
    np.testing.assert_allclose(fit.counterfactual({1: 0}).prices, merged.ravel(), rtol=1e-7)


@pytest.mark.parametrize("nested", [False, True])
def test_the_truth_is_recovered_with_supply_and_a_survey(nested):
    simulation = made(nested)
    held = {name: [value, value] for name, value in simulation.truth.items()}
    value = md.mpec(simulation.problem, bounds=held, steps=1).survey_statistic("mean(distance | inside)")
    survey = {"observations": 2000, "moments": {"mean(distance | inside)": value}}
    fit = md.mpec(simulation.problem.replace(surveys={"trips": survey}), starts=1)
    assert fit.converged and ((fit.params - simulation.truth).abs() < 4 * fit.std_errors).all()


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("formulation", ["reduced", "full", "algebraic"])
def test_derivatives_are_exact(nested, formulation):
    survey = {"observations": 500, "moments": {"mean(second(distance) | inside)": 0.1}}
    problem = made(nested, (16, 6, (4, 7), 1)).problem.replace(surveys={"trips": survey})
    model = md.mpec_model(problem, formulation=formulation)
    md.Quantities(model).mean_own_elasticity()
    assert_exact_derivatives(model, distance=1e-3)


@may_warn("surplus is NaN")
def test_changed_products_keep_their_own_values_and_entrants_need_theirs():
    simulation = made()
    fit, frame, pairs = md.mpec(simulation.problem, starts=1), simulation.products, simulation.arguments["pairs"]
    some = frame[frame["market_ids"] > "m20"].sample(frac=1, random_state=0)
    np.testing.assert_allclose(fit.counterfactual(products=some).shares, some["shares"], rtol=1e-8)
    gone = pairs["market_ids"].eq(frame["market_ids"][0]) & pairs["product_ids"].eq(frame["product_ids"][0])
    far = fit.counterfactual(pairs=pairs.assign(distance=pairs["distance"] + 30 * gone), fixed_prices=True)
    np.testing.assert_allclose(
        far.shares[1:], fit.counterfactual(products=frame[1:], fixed_prices=True).shares, rtol=1e-8
    )
    twin = pd.concat([frame, frame[:1].assign(product_ids=99, xi=fit.xi[0])], ignore_index=True)
    with pytest.raises(md.InputError, match="entrant without its values by agent"):
        fit.counterfactual(products=twin)
    after = fit.counterfactual(
        products=twin, pairs=pd.concat([pairs, pairs[gone].assign(product_ids=99)]), fixed_prices=True
    )
    assert after.shares.iloc[-1] == pytest.approx(after.shares[0])


def test_a_fit_saves_its_pairs_and_a_default_rule_serves(tmp_path):
    problem = made().problem.demand_only.replace(agents=made().agents.drop(columns=["nodes0", "nodes1"]))
    fit = md.mpec(problem, steps=1, starts=1)
    fit.save(tmp_path / "a.fit")
    pd.testing.assert_series_equal(md.load(tmp_path / "a.fit").own_elasticities(), fit.own_elasticities())


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda d: d[1:], "has no row for agent"),
        (lambda d: pd.concat([d, d[:1]]), "duplicated"),
        (lambda d: d.assign(availability=2.0), r"outside \[0, 1\]"),
        (lambda d: d.assign(availability=1.0 * (d["product_ids"] != 3)), "No agent can buy"),
        (lambda d: d.assign(age=1.0), "'age' is in both"),
    ],
)
def test_bad_input_is_named(change, words):
    with pytest.raises(md.InputError, match=words):
        made().problem.replace(pairs=change(made().arguments["pairs"]))


@pytest.mark.parametrize("estimator", [md.logit, md.frac])
def test_closed_forms_refuse_availability(estimator):
    with pytest.raises(md.InputError, match="no closed form"):
        estimator(made().problem)
