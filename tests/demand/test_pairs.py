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

TRUTH = BASE | GAMMA | {"sigma[x]": 1.0, "pi[const,distance]": -1.5, "pi[prices,distance]": -0.3}
MODEL = {
    "linear": "1 + x + prices",
    "random": "0 + x",
    "demographics": {"1": ["distance"], "prices": ["distance"]},
    "instruments": INSTRUMENTS + " + remote + I(remote**2) + remote:w",
    "supply": "1 + x + w",
    "supply_instruments": SHIFTERS,
}

# The arguments of `tables` (markets, most products, range of agents, seed) that suit the algebraic formulation.
SMALL = (16, 6, (4, 7), 1)


@cache
def industry_with_pairs(nested=False, shape=()):
    """Simulate firms whose customers mind distance, and can each buy only about 70% of the products."""
    products, agents = tables(*shape)
    agents = agents.assign(agent_ids=agents.groupby("market_ids").cumcount()).reset_index(drop=True)
    rng = np.random.default_rng(3)
    products["remote"] = rng.random(len(products))  # It is the product's mean distance, and so is an instrument.
    pairs = agents[["market_ids", "agent_ids"]].merge(products[["market_ids", "product_ids", "remote"]])
    pairs["distance"] = 2 * pairs.pop("remote") * rng.random(len(pairs))
    # Two agents of each market can buy everything, so that every product has a share.
    pairs["availability"] = 1.0 * ((rng.random(len(pairs)) < 0.7) | (pairs["agent_ids"] < 2))

    arguments = MODEL | {"pairs": pairs.sample(frac=1, random_state=0)}
    truth = dict(TRUTH)
    if nested:
        arguments["nest"] = "nesting_ids"
        truth["rho"] = 0.3
    return md.simulate.custom(products, truth, xi="xi", omega="omega", agents=agents, **arguments)


def agents_with_numbered_columns(simulation):
    """Return the agents with the pairs as PyBLP takes them: `distance0` for a market's first product, and so on."""
    products = simulation.products.assign(position=lambda d: d.groupby("market_ids").cumcount())
    long = simulation.arguments["pairs"].merge(products[["market_ids", "product_ids", "position"]])
    wide = long.pivot(index=["market_ids", "agent_ids"], columns="position", values=["distance", "availability"])
    wide.columns = [f"{name}{position}" for name, position in wide.columns]
    return simulation.agents.join(wide, on=["market_ids", "agent_ids"])


def pyblp_at(fit, agents):
    """Return PyBLP's results for the same model, evaluated at our estimates without optimising."""
    problem = fit.problem
    products = problem.products.drop(columns="nesting_ids")
    for k, column in enumerate(problem.excluded_instruments().T):
        products[f"demand_instruments{k}"] = problem.table.series(column, "")
    formulas = pyblp.Formulation("1 + x + prices"), pyblp.Formulation("1 + x + prices")
    theirs = pyblp.Problem(formulas, products, pyblp.Formulation("0 + distance"), agents.fillna(0))
    return theirs.solve(
        sigma=np.diag([0, fit.params["sigma[x]"], 0]),
        pi=[[fit.params["pi[const,distance]"]], [0], [fit.params["pi[prices,distance]"]]],
        method="1s",
        optimization=pyblp.Optimization("return"),
    )


@may_warn("surplus is NaN")
def test_both_kinds_of_table_match_pyblp():
    simulation = industry_with_pairs()
    problem = simulation.problem.replace(supply=None, supply_instruments=None)
    agents = agents_with_numbered_columns(simulation)
    fit = md.mpec(problem, steps=1)
    from_numbered_columns = md.mpec(problem.replace(agents=agents, pairs=None), steps=1)
    np.testing.assert_allclose(from_numbered_columns.params, fit.params, rtol=1e-8)

    theirs = pyblp_at(fit, agents)
    assert fit.objective == pytest.approx(theirs.objective.item())
    assert np.abs(theirs.gradient).max() < 1e-6
    np.testing.assert_allclose(fit.std_errors[:3], theirs.beta_se.ravel(), rtol=1e-5)
    np.testing.assert_allclose(fit.elasticities("m03"), theirs.compute_elasticities(market_id="m03"), rtol=1e-7)
    merged = theirs.compute_prices(firm_ids=problem.products["firm_ids"].replace(1, 0))
    np.testing.assert_allclose(fit.counterfactual({1: 0}).prices, merged.ravel(), rtol=1e-7)


@pytest.mark.parametrize("nested", [False, True])
def test_the_truth_is_recovered_with_supply_and_a_survey(nested):
    simulation = industry_with_pairs(nested)
    held = {name: [value, value] for name, value in simulation.truth.items()}
    true_value = md.mpec(simulation.problem, bounds=held, steps=1).survey_statistic("mean(distance | inside)")
    survey = {"observations": 2000, "moments": {"mean(distance | inside)": true_value}}
    fit = md.mpec(simulation.problem.replace(surveys={"trips": survey}), starts=1)
    assert fit.converged
    assert ((fit.params - simulation.truth).abs() < 4 * fit.std_errors).all()


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("formulation", ["reduced", "full", "algebraic"])
def test_derivatives_are_exact(nested, formulation):
    survey = {"observations": 500, "moments": {"mean(second(distance) | inside)": 0.1}}
    problem = industry_with_pairs(nested, SMALL).problem.replace(surveys={"trips": survey})
    model = md.mpec_model(problem, formulation=formulation)
    md.Quantities(model).mean_own_elasticity()  # This adds the elasticity to the model, so that it is checked too.
    assert_exact_derivatives(model, distance=1e-3)


@may_warn("surplus is NaN")
def test_changed_products_keep_their_own_values_and_entrants_need_theirs():
    simulation = industry_with_pairs()
    fit = md.mpec(simulation.problem, starts=1)
    products = simulation.products
    pairs = simulation.arguments["pairs"]

    # Dropping some markets and shuffling the rows changes no share.
    shuffled = products[products["market_ids"] > "m20"].sample(frac=1, random_state=0)
    np.testing.assert_allclose(fit.counterfactual(products=shuffled).shares, shuffled["shares"], rtol=1e-8)

    # Moving the first product very far away is the same as removing it.
    of_first = pairs["market_ids"].eq(products["market_ids"][0]) & pairs["product_ids"].eq(products["product_ids"][0])
    distant = fit.counterfactual(pairs=pairs.assign(distance=pairs["distance"] + 30 * of_first), fixed_prices=True)
    removed = fit.counterfactual(products=products[1:], fixed_prices=True)
    np.testing.assert_allclose(distant.shares[1:], removed.shares, rtol=1e-8)

    # A twin of the first product is refused without its pairs, and with them it gets the same share.
    with_twin = pd.concat([products, products[:1].assign(product_ids=99, xi=fit.xi[0])], ignore_index=True)
    with pytest.raises(md.InputError, match="entrant without its values by agent"):
        fit.counterfactual(products=with_twin)
    twin_pairs = pd.concat([pairs, pairs[of_first].assign(product_ids=99)])
    after = fit.counterfactual(products=with_twin, pairs=twin_pairs, fixed_prices=True)
    assert after.shares.iloc[-1] == pytest.approx(after.shares[0])


def test_a_fit_saves_its_pairs_and_a_default_rule_serves(tmp_path):
    simulation = industry_with_pairs()
    without_nodes = simulation.agents.drop(columns=["nodes0", "nodes1"])
    fit = md.mpec(simulation.problem.demand_only.replace(agents=without_nodes), steps=1, starts=1)
    fit.save(tmp_path / "a.fit")
    pd.testing.assert_series_equal(md.load(tmp_path / "a.fit").own_elasticities(), fit.own_elasticities())


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda pairs: pairs[1:], "has no row for agent"),
        (lambda pairs: pd.concat([pairs, pairs[:1]]), "duplicated"),
        (lambda pairs: pairs.assign(availability=2.0), r"outside \[0, 1\]"),
        (lambda pairs: pairs.assign(availability=1.0 * (pairs["product_ids"] != 3)), "No agent can buy"),
        (lambda pairs: pairs.assign(age=1.0), "'age' is in both"),
    ],
)
def test_bad_input_is_named(spoil, words):
    simulation = industry_with_pairs()
    with pytest.raises(md.InputError, match=words):
        simulation.problem.replace(pairs=spoil(simulation.arguments["pairs"]))


@pytest.mark.parametrize("estimator", [md.logit, md.frac])
def test_closed_forms_refuse_availability(estimator):
    with pytest.raises(md.InputError, match="no closed form"):
        estimator(industry_with_pairs().problem)
