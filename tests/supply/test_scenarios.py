"""Scenarios mean what was asked, and the screens agree with closed forms and with the equilibrium."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from support import BASE, fitted, may_warn, simulated, unbalanced_tables

import mpecdemand as md

TASTES = ["demographics", "lognormal", "nested"]
RULES = {"ownership": 0.3, "unit_tax": 0.1, "ad_valorem_tax": 0.2}
BEFORE = {f"{name}_before": value for name, value in RULES.items()}


@cache
def logit(**changes):
    frame = unbalanced_tables()[0].sort_index()
    made = md.simulate.custom(frame, BASE, xi="xi", linear="1 + x + prices", instruments="w")
    return md.logit(made.problem.replace(**changes))


@pytest.mark.parametrize("tastes", TASTES)
@may_warn("costs are negative")
def test_every_tool_takes_the_same_rules(tastes):
    fit = fitted(tastes)
    frame, costs = fit.problem.products, fit.costs(**RULES)
    same = fit.counterfactual(**BEFORE)
    np.testing.assert_allclose(same.prices, frame["prices"], rtol=1e-9)
    np.testing.assert_allclose(same.markups, fit.markups(**RULES), rtol=1e-7)
    own = frame.index[frame["market_ids"] == "m03"]
    moved = fit.counterfactual(costs=costs + 1e-6 * (frame.index == own[0]), **BEFORE).prices - frame["prices"]
    np.testing.assert_allclose(fit.pass_through("m03", **RULES).iloc[:, 0], moved[own] / 1e-6, atol=1e-4)
    standing = {"ownership_before": 0.3, "unit_tax": 0.1, "ad_valorem_tax": 0.2}
    assert not fit.upward_pricing_pressure(**standing).any()
    saved = fit.required_savings({1: 0}, **standing)
    assert saved[frame["firm_ids"] < 2].max() > 0
    after = fit.counterfactual({1: 0}, costs=costs * (1 - saved.fillna(0)), **BEFORE)
    positive = (costs > 0).groupby(frame["market_ids"]).transform("all")
    np.testing.assert_allclose(after.prices[positive], frame["prices"][positive], rtol=1e-8)


def test_required_savings_have_werdens_closed_form():
    frame = pd.DataFrame(
        {"market_ids": 1, "product_ids": list("abc"), "firm_ids": [1, 2, 3], "shares": 0.2, "prices": 2.0}
    )
    fit = md.calibrate(md.Problem(frame, linear="0 + prices"), margins={"a": 0.4})
    diversion = 0.2 / 0.8
    np.testing.assert_allclose(
        fit.required_savings({2: 1}), np.array([1, 1, 0]) * 0.4 / 0.6 * diversion / (1 - diversion)
    )


def test_the_monopolist_test_and_the_market_elasticity_match_the_logits_closed_forms():
    fit = logit()
    frame, alpha = fit.problem.products, fit.params["beta[prices]"]
    by_market, chosen = frame["market_ids"], frame["product_ids"].isin([0, 1, 2])
    odds = np.exp(fit.delta + 0.1 * alpha * frame["prices"] * chosen)
    new = odds / (1 + odds.groupby(by_market).transform("sum"))
    sums = pd.DataFrame({"new": new, "old": frame["shares"], "profit": fit.profits()})
    sums = sums.assign(after=(1.1 * frame["prices"] - fit.costs()) * new)[chosen].groupby(by_market).sum()
    table = fit.ssnip([0, 1, 2], rise=0.1)
    np.testing.assert_allclose(table["profit_change"], sums["after"] / sums["profit"] - 1)
    np.testing.assert_allclose(table["actual_loss"], 1 - sums["new"] / sums["old"])
    alone = fit.ssnip({0})
    assert not alone["is_market"].any() and (alone["actual_loss"] > alone["critical_loss"]).all()
    inside, revenue = (
        values.groupby(by_market).sum() for values in (frame["shares"], frame["shares"] * frame["prices"])
    )
    np.testing.assert_allclose(fit.market_elasticity(), alpha * revenue / inside * (1 - inside))


@pytest.mark.parametrize("tastes", TASTES)
def test_diversion_on_removal_and_a_counterfactuals_own_elasticities(tastes):
    fit = fitted(tastes)
    market = fit.problem.products.query("market_ids == 'm03'")
    without = fit.counterfactual(products=market[1:], fixed_prices=True).shares
    expected = (without - market["shares"][1:]) / market["shares"].iloc[0]
    np.testing.assert_allclose(fit.diversion_ratios("m03", removal=True).iloc[:, 0], [1 - expected.sum(), *expected])
    after = fit.counterfactual({1: 0}, products=market)
    nudged = fit.counterfactual(products=market, fixed_prices=after.prices * (1 + 1e-6 * (np.arange(len(market)) == 0)))
    np.testing.assert_allclose(
        after.elasticities("m03").iloc[:, 0], (nudged.shares / after.shares - 1) / 1e-6, atol=1e-4
    )


def test_values_follow_their_products_through_a_reset_index():
    fit = logit()
    frame, costs = fit.problem.products, 0.95 * fit.costs()
    last = frame[frame["market_ids"] == "m39"]
    changed = pd.concat([last, last[:1].assign(product_ids=99, firm_ids=9, xi=0.0, costs=1.0)], ignore_index=True)
    by_label = costs.set_axis(pd.MultiIndex.from_frame(frame[["market_ids", "product_ids"]]))
    for given in (costs, costs[last.index], by_label, dict(zip(last["product_ids"], costs[last.index], strict=True))):
        np.testing.assert_allclose(fit.counterfactual(costs=given, products=changed).costs, [*costs[last.index], 1])
    with pytest.raises(md.InputError, match="two readings"):
        fit.counterfactual(costs=costs, products=frame.sample(frac=1, random_state=0).reset_index(drop=True))
    with pytest.raises(md.InputError, match="could be a list of products"):
        fit.counterfactual(products=last, fixed_prices=list(last["product_ids"]))
    with pytest.raises(md.InputError, match="no product 77"):
        fit.counterfactual(costs={77: 1.0})


def test_new_qualities_and_costs_count_from_an_argument_or_a_column():
    fit = logit()
    frame, better = fit.problem.products, fit.xi + 0.5
    odds = np.exp(fit.delta + 0.5)
    for arguments in ({"xi": better}, {"products": frame.assign(xi=better)}):
        shares = fit.counterfactual(fixed_prices=True, **arguments).shares
        np.testing.assert_allclose(shares, odds / (1 + odds.groupby(frame["market_ids"]).transform("sum")))
    cheaper = fit.counterfactual(products=frame.assign(costs=0.5 * fit.costs()))
    np.testing.assert_allclose(cheaper.prices, fit.counterfactual(costs=0.5 * fit.costs()).prices)
    # The table's own column xi, from the simulation, is no instruction.
    np.testing.assert_allclose(fit.counterfactual(products=frame).prices, frame["prices"])


@pytest.mark.parametrize(("column", "words"), [("w", "has no effect"), ("prices", "only first guesses")])
def test_input_that_is_ignored_draws_a_warning(column, words):
    frame = logit().problem.products
    with pytest.warns(md.EstimationWarning, match=words):
        logit().counterfactual(products=frame.assign(**{column: 1.1 * frame[column]}))


def test_moving_to_another_absorbed_level_equals_changing_its_dummy():
    absorbed, dummies = (
        logit(absorb=("nesting_ids", "firm_ids")),
        logit(linear="1 + x + prices + C(nesting_ids) + C(firm_ids)"),
    )
    moved = absorbed.problem.products.assign(nesting_ids="a")
    np.testing.assert_allclose(
        absorbed.counterfactual(products=moved).shares, dummies.counterfactual(products=moved).shares
    )


@may_warn("costs are negative")
def test_a_mean_taste_that_is_absorbed_draws_a_warning():
    fit = md.mpec(
        simulated().problem.replace(absorb="nesting_ids", random="0 + x + nest_a"),
        starts=1,
        bounds={"sigma[nest_a]": [1, 1]},
    )
    with pytest.warns(md.EstimationWarning, match="inside the absorbed effects"):
        fit.own_elasticities("nest_a")
    with pytest.warns(md.EstimationWarning, match="inside the absorbed effects"):
        fit.counterfactual(products=fit.problem.products.assign(nest_a=1.0))


def test_ownership_has_four_forms_that_agree():
    fit = logit()
    frame, firms = fit.problem.products, range(4)
    between = pd.DataFrame(0.5 + 0.5 * np.eye(4), firms, firms)
    products = pd.Index(range(12), name="product_ids")
    by_product = pd.DataFrame(between.to_numpy()[np.ix_(products % 4, products % 4)], products, products)
    array = np.full((len(frame), frame.groupby("market_ids").size().max()), np.nan)
    for _, market in frame.groupby("market_ids"):
        array[market.index, : len(market)] = by_product.loc[market["product_ids"], market["product_ids"]]
    expected, last = fit.counterfactual({1: 0}, ownership_before=0.5).prices, frame[frame["market_ids"] == "m39"]
    for ownership in (between, between.stack().to_dict(), by_product):
        np.testing.assert_allclose(
            fit.counterfactual({1: 0}, products=last, ownership_before=ownership).prices, expected[last.index]
        )
    np.testing.assert_allclose(fit.costs(ownership=array), fit.costs(ownership=0.5))
    with pytest.raises(md.InputError, match="labelled by firm"):
        fit.costs(ownership=np.eye(4))


@may_warn("no profit maximum")
def test_a_baseline_that_is_no_maximum_is_named_and_left_out():
    frame = pd.DataFrame({"market_ids": 1, "firm_ids": [0, 0, 1, 1, 2, 2], "prices": [2.3, 2.9, 6.9, 3.5, 5.0, 6.9]})
    frame = frame.assign(shares=[0.018, 0.003, 0.014, 0.011, 0.014, 0.003])
    agents = pd.DataFrame({"market_ids": [1] * 8 + [2] * 8, "income": [0.0] * 7 + [1.0] + [0.0] * 8})
    problem = md.Problem(pd.concat([frame, frame.assign(market_ids=2)], ignore_index=True), agents, linear="1 + prices",
                         endogenous=[], demographics={"prices": ["income"]})  # fmt: skip
    fit = md.mpec(problem, steps=1, bounds={"beta[prices]": [-1.5, -1.5], "pi[prices,income]": [1.2, 1.2]})
    with pytest.warns(md.EstimationWarning, match="In market 1, the observed prices are no profit maximum"):
        fit.costs()
    merger, sound = fit.counterfactual({1: 0}), fit.counterfactual({1: 0}, products=problem.products[6:])
    assert list(merger.failed_markets) == [1] and merger.own_elasticities()[:6].isna().all()
    pd.testing.assert_frame_equal(merger.by_firm, sound.by_firm)


def test_shares_at_given_prices_need_no_firms_or_price():
    frame = logit().problem.products.drop(columns="firm_ids").rename(columns={"prices": "wait"})
    fit = md.logit(md.Problem(frame, linear="1 + x + wait", endogenous="wait", instruments="w"))
    odds = np.exp(fit.delta + fit.params["beta[wait]"])
    after = fit.counterfactual(products=frame.assign(wait=frame["wait"] + 1), fixed_prices=True)
    np.testing.assert_allclose(after.shares, odds / (1 + odds.groupby(frame["market_ids"]).transform("sum")))
    assert after.converged and logit().counterfactual(fixed_prices={0: 1000.0}).converged


@may_warn("slopes upward")
def test_the_fraction_who_like_high_prices_is_the_normal_distributions():
    problem = logit().problem.replace(random="0 + prices")
    fit = md.mpec(problem, steps=1, bounds={"beta[prices]": [-1.5, -1.5], "sigma[prices]": [1, 1]})
    np.testing.assert_allclose(fit.positive_price_fraction(), norm.cdf(-1.5))


def test_least_squares_and_instruments_within_nests():
    problem = simulated("nested").problem.replace(agents=None, random=None)
    frame = problem.products
    inside, nest = frame.groupby("market_ids")["shares"], frame.groupby(["market_ids", "nesting_ids"])
    x = np.column_stack(
        [frame["x"] ** 0, frame["x"], frame["prices"], np.log(frame["shares"] / nest["shares"].transform("sum"))]
    )
    expected = np.linalg.lstsq(x, np.log(frame["shares"] / (1 - inside.transform("sum"))))[0]
    np.testing.assert_allclose(md.logit(problem.replace(instruments=[]), least_squares=True).params, expected)
    own = frame.groupby(["market_ids", "nesting_ids", "firm_ids"])["x"].transform("sum")
    by_hand = frame.assign(a=nest["x"].transform("sum") - own, b=nest["x"].transform("size") - 1)
    generated = md.logit(problem.replace(instruments="w + rivals_in_nest(x) + others_in_nest(1)"))
    np.testing.assert_allclose(
        generated.params, md.logit(problem.replace(products=by_hand, instruments="w + a + b")).params
    )
