"""A fit's elasticities, costs and equilibria, against PyBLP, finite differences and brute force."""

import numpy as np
import pandas as pd
import pyblp
import pytest
from scipy import optimize
from support import TASTES, cereal_fit, differences, fitted, in_pyblp, may_warn, simulated

import mpecdemand as md


def known(truth, **arguments):
    """A fit that sits exactly on known parameters."""
    products = simulated().products.assign(inner=lambda d: d["product_ids"] % 2)
    simulation = md.simulate.custom(products, truth, instruments=simulated().arguments["instruments"], **arguments)
    return md.mpec(simulation.problem, steps=1) if "random" in arguments else md.logit(simulation.problem, steps=1)


def curved_price():
    truth = {
        "beta[const]": -1,
        "beta[x]": 1,
        "beta[log(prices)]": -4,
        "beta[prices:w]": -0.5,
        "sigma[I(prices ** 2)]": 0.03,
    }
    return known(truth, linear="x + log(prices) + prices:w", random="0 + I(prices**2)")


def two_levels():
    truth = {"beta[const]": -1, "beta[x]": 1, "beta[prices]": -2, "rho[nesting_ids]": 0.3, "rho[inner]": 0.6}
    return known(truth, linear="x + prices", nest=["nesting_ids", "inner"])


@pytest.mark.parametrize("tastes", TASTES)
@may_warn("costs are negative")
def test_every_output_that_pyblp_has_matches_it(tastes):
    fit = fitted(tastes, steps=1)
    theirs, arguments, _ = in_pyblp(tastes, fit.problem)
    results = theirs.solve(
        **arguments(fit.params), method="1s", optimization=pyblp.Optimization("return"), check_optimality="gradient"
    )
    products, costs = fit.problem.products, results.compute_costs()
    firms = products["firm_ids"].replace(1, 0)
    prices = results.compute_prices(firm_ids=firms, costs=costs)
    merger, shares = fit.counterfactual(firms={1: 0}), results.compute_shares(prices)
    markets = list(theirs.unique_market_ids)
    pairs = [
        (fit.own_elasticities(), results.extract_diagonals(results.compute_elasticities())),
        (fit.own_elasticities("x"), results.extract_diagonals(results.compute_elasticities("x"))),
        (fit.elasticities("m02"), results.compute_elasticities(market_id="m02")),
        (fit.diversion_ratios("m02").T, results.compute_diversion_ratios(market_id="m02")),
        (fit.pass_through("m02"), results.compute_passthrough(market_id="m02")),
        (fit.consumers("m02").probabilities, results.compute_probabilities(market_id="m02")),
        (fit.costs(), costs),
        (fit.markups(), results.compute_markups()),
        (fit.profits(), results.compute_profits()),
        (fit.hhi()[markets], results.compute_hhi()),
        (fit.consumer_surplus()[markets], results.compute_consumer_surpluses()),
        (merger.prices, prices),
        (merger.shares, shares),
        (merger.profits, results.compute_profits(prices, shares, costs)),
        (merger.hhi[markets], results.compute_hhi(firms, shares)),
        (merger.consumer_surplus[markets], results.compute_consumer_surpluses(prices)),
    ]
    for number, (ours, reference) in enumerate(pairs):
        np.testing.assert_allclose(np.ravel(ours), np.ravel(reference), rtol=2e-6, atol=1e-9, err_msg=f"pair {number}")


@may_warn("costs are negative")
def test_partial_ownership_matches_pyblp():
    fit, weights = fitted(steps=1), {(0, 1): 0.4, (2, 0): 0.25}
    theirs, arguments, _ = in_pyblp("normal", fit.problem)
    results = theirs.solve(
        **arguments(fit.params), method="1s", optimization=pyblp.Optimization("return"), check_optimality="gradient"
    )
    ownership = pyblp.build_ownership(fit.problem.products, lambda f, g: 1.0 if f == g else weights.get((f, g), 0.0))
    np.testing.assert_allclose(
        fit.costs(ownership=weights), results.compute_costs(ownership=ownership).ravel(), rtol=1e-6
    )
    prices = results.compute_prices(ownership=ownership, costs=results.compute_costs())
    np.testing.assert_allclose(fit.counterfactual(ownership=weights).prices, prices.ravel(), rtol=1e-6)


@may_warn("costs are negative")
def test_the_cereal_merger_meets_the_reference_figures():
    fit = cereal_fit()
    merger = fit.counterfactual(firms={2: 1})
    outside = fit.substitution().query("product == with_respect_to")["diversion_ratio"]
    ours = [
        fit.own_elasticities(),
        outside,
        fit.costs(),
        merger.prices,
        fit.consumer_surplus(),
        merger.consumer_surplus,
    ]
    reference = [
        -3.618105302462702,
        0.3658203279074052,
        0.08235850596399166,
        0.13789919691767946,
        0.0342467032076129,
        0.029585151818246197,
    ]
    assert merger.converged
    np.testing.assert_allclose([values.mean() for values in ours], reference, rtol=1e-6)


@pytest.mark.parametrize("make", [curved_price, two_levels])
@may_warn("surplus is NaN", "instruments are weak")
def test_elasticities_and_pass_through_match_finite_differences(make):
    fit = make()
    market, costs = fit.problem.products.query("market_ids == 'm02'"), fit.costs()

    def shares(prices):
        return fit.counterfactual(products=market.assign(prices=prices), fixed_prices=True).shares

    slopes = differences(shares, market["prices"].to_numpy())
    np.testing.assert_allclose(
        fit.elasticities("m02"), slopes * market["prices"].to_numpy() / market[["shares"]].to_numpy(), rtol=1e-6
    )
    response = differences(
        lambda c: fit.counterfactual(products=market, costs=c).prices, costs[market.index].to_numpy()
    )
    np.testing.assert_allclose(fit.pass_through("m02"), response, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("estimate", [md.logit, md.frac, md.mpec])
@may_warn("costs are negative")
def test_unchanged_inputs_give_back_the_data_with_absorbed_effects(estimate):
    problem = simulated("nested").problem.replace(
        absorb=["product_ids", "market_ids"],
        linear="center(x) + prices",
        instruments="w + I(w**2) + I(x**2) + mates + quadratic(x)",
    )
    fit, products = estimate(problem), problem.products
    for outcome in (
        fit.counterfactual(),
        fit.counterfactual(products=products.sample(frac=1, random_state=2).query("market_ids > 'm20'")),
    ):
        assert outcome.converged
        np.testing.assert_allclose(outcome.prices, products["prices"][outcome.prices.index], rtol=1e-10)
        np.testing.assert_allclose(outcome.shares, products["shares"][outcome.prices.index], rtol=1e-10)


def test_with_taxes_and_held_prices_no_firm_can_do_better():
    fit = fitted("nested")
    market = fit.problem.products.query("market_ids == 'm00'")
    held, rate = market["firm_ids"] == 1, 0.1 + 0.2 * market["nest_a"]
    outcome = fit.counterfactual(products=market, unit_tax=0.05, ad_valorem_tax=rate, fixed_prices=held)
    assert outcome.converged and held.any() and outcome.prices[held].equals(market["prices"][held])
    own = market["firm_ids"] == 0

    def loss(prices):
        trial = outcome.prices.mask(own, pd.Series(prices, market.index[own]))
        shares = fit.counterfactual(products=market, fixed_prices=trial).shares
        return -((trial / (1 + rate) - outcome.costs - 0.05) * shares)[own].sum()

    best = optimize.minimize(loss, market["prices"][own], tol=1e-9)
    np.testing.assert_allclose(outcome.prices[own], best.x, rtol=1e-4)
    spending = (outcome.prices * outcome.shares).sum()
    assert spending == pytest.approx(
        (outcome.profits + outcome.costs * outcome.shares).sum() + outcome.tax_revenue.sum()
    )


def test_entry_exit_and_changed_characteristics_match_a_fresh_simulation():
    fit = fitted("per_nest")
    products = fit.problem.products.assign(xi=fit.xi, costs=fit.costs())
    entrant = (
        products.query("market_ids == 'm01'")
        .iloc[[0]]
        .assign(product_ids=99, firm_ids=7, prices=np.nan, xi=0.3, costs=1.2)
    )
    changed = pd.concat(
        [products.query("nesting_ids == 'b' or market_ids != 'm02'").assign(x=lambda d: d["x"] + 0.1), entrant],
        ignore_index=True,
    )
    outcome = fit.counterfactual(products=changed)
    fresh = md.simulate.custom(
        changed, fit.params, xi="xi", costs="costs", agents=fit.problem.agents, **simulated("per_nest").arguments
    )
    np.testing.assert_allclose(outcome.prices, fresh.products["prices"], rtol=1e-9)
    np.testing.assert_allclose(outcome.shares, fresh.products["shares"], rtol=1e-8)
    assert outcome.by_firm.loc[7, "share_before"] == 0 < outcome.by_firm.loc[7, "share"]
    for name in ("xi", "costs"):
        with pytest.raises(md.InputError, match=f"an entrant without its {name}"):
            fit.counterfactual(products=changed.drop(columns=name))


@may_warn("slopes upward")
def test_a_market_without_an_equilibrium_is_named_and_left_empty():
    simulation = simulated("demographics")
    agents = simulation.agents.assign(
        income=lambda d: d["income"].mask((d["market_ids"] == "m05") & (d["nodes0"] > 0), -0.25)
    )
    problem = md.simulate.custom(
        simulation.products, simulation.truth, xi="xi", agents=agents, **simulation.arguments
    ).problem
    fit = md.mpec(problem, start=simulation.truth)
    with pytest.warns(md.EstimationWarning) as caught:
        outcome = fit.counterfactual(firms=0)
    messages = " ".join(str(warning.message) for warning in caught)
    assert "No equilibrium was found in 1 market(s)" in messages and "positive price coefficient" in messages
    assert not outcome.converged and list(outcome.failed_markets) == ["m05"]
    assert (
        outcome.prices.isna().equals(problem.products["market_ids"] == "m05")
        and outcome.consumer_surplus.isna().sum() == 1
    )
    assert list(fit.positive_price_fraction().loc[lambda f: f > 0].index) == ["m05"]


@may_warn("positive price coefficient", "slopes upward")
def test_a_stationary_point_that_is_no_maximum_fails():
    fit = known({"beta[const]": -3, "beta[prices]": 0.5}, linear="prices")
    with pytest.warns(md.EstimationWarning, match="not at a maximum"):
        assert not fit.counterfactual().converged


def test_negative_costs_are_flagged():
    with pytest.warns(md.EstimationWarning, match="implied marginal costs are negative"):
        assert known({"beta[const]": -1, "beta[prices]": -0.5}, linear="prices").costs().min() < 0


def test_surplus_needs_a_constant_marginal_utility_of_money():
    with pytest.raises(md.InputError, match="one price coefficient"):
        curved_price().consumer_surplus()


@may_warn("costs are negative")
def test_upward_pricing_pressure_is_diversion_times_margin():
    fit = fitted("nested")
    market = fit.problem.products.assign(cost=fit.costs(), pressure=fit.upward_pricing_pressure({1: 0}, savings=0.01))
    market = market.query("market_ids == 'm02'").set_index("product_ids")
    partners = np.add.outer(market["firm_ids"].to_numpy(), market["firm_ids"].to_numpy()) == 1
    np.testing.assert_allclose(
        market["pressure"], (market["prices"] - market["cost"]) @ (fit.diversion_ratios("m02") * partners) - 0.01
    )


def test_the_long_table_has_every_pair_and_no_padding():
    fit = fitted("nested")
    table, sizes = fit.substitution(), fit.problem.products.groupby("market_ids").size()
    assert len(table) == (sizes**2).sum() and table.notna().all(axis=None)
    wide = table.query("market == 'm02'").pivot(index="product", columns="with_respect_to", values="elasticity")
    np.testing.assert_allclose(wide, fit.elasticities("m02").sort_index().sort_index(axis=1))


def test_bootstrap_intervals_agree_with_the_delta_method():
    fit = md.logit(simulated().problem)
    table = fit.bootstrap(lambda f: {"mean": f.own_elasticities().mean()}, draws=400, workers=1)
    expected = fit.own_elasticities().mean() * fit.conf_int().loc["beta[prices]"] / fit.params["beta[prices]"]
    np.testing.assert_allclose(table.loc["mean", ["lower", "upper"]], expected, rtol=0.02)


@pytest.mark.parametrize("estimate", [md.frac, md.mpec])
@may_warn("costs are negative", "draws covers only")
def test_a_merger_can_be_bootstrapped(estimate):
    table = estimate(simulated("nested").problem).bootstrap(
        lambda f: f.counterfactual({1: 0}).by_firm[["price"]], draws=8, workers=1
    )
    assert len(table) == 4 and (table["lower"] < table["upper"]).all() and not table["failed_draws"].any()


def test_bertrand_simulations_give_back_their_costs():
    simulation = md.simulate.vincent(10, competition="bertrand", demographic=False)
    problem = simulation.problem.replace(integration={"rule": "gauss_hermite", "size": 31})
    fit = md.mpec(problem, steps=1, bounds={name: [value, value] for name, value in simulation.truth.items()})
    np.testing.assert_allclose(fit.costs(), simulation.products["costs"], rtol=1e-9)
    np.testing.assert_allclose(fit.xi, simulation.products["xi"], atol=1e-9)


@may_warn("too coarse")
def test_vincents_design_with_a_demographic_is_recovered():
    simulation = md.simulate.vincent(60, demographic=True, sigma_price=0.5)
    fit = md.mpec(simulation.problem, optimal_instruments=True)
    assert simulation.products["prices"].equals(simulation.products["costs"])
    assert fit.converged and ((fit.params - simulation.truth).abs() < 4 * fit.std_errors).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.elasticities("m99"), "no market m99"),
        (lambda f: f.own_elasticities("w"), "does not vary smoothly with 'w'"),
        (lambda f: f.counterfactual(firms={9: 1}), "no firm 9"),
        (lambda f: f.counterfactual(costs=[1, 2]), "2 values for"),
        (lambda f: f.counterfactual(costs=f.costs().iloc[1:]), "costs is missing in row 1"),
        (lambda f: f.counterfactual(fixed_prices=["soap"]), "no product soap"),
        (lambda f: f.conf_int(0.05), "level is the coverage"),
    ],
)
@may_warn("costs are negative")
def test_bad_requests_are_named(call, message):
    with pytest.raises(md.InputError, match=message):
        call(fitted())
