"""Pricing plans, against closed forms, the equilibrium code and direct searches."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from industries import MODELS, industry
from scipy.optimize import minimize_scalar
from support import assert_exact_derivatives, may_warn

import mpecdemand as md

MARKET = pd.DataFrame({"market_ids": 1, "product_ids": list("abcdef"), "firm_ids": [1, 1, 2, 3, 4, 1]}).assign(
    prices=[1.0, 1.2, 0.9, 1.5, 1.1, 1.3],
    shares=[0.2, 0.1, 0.15, 0.1, 0.05, 0.1],
    kind=list("xxxxyy"),
    size=list("ppqqrr"),
)


def known(problem, values):
    return md.mpec(problem, steps=1, bounds={name: [value, value] for name, value in values.items()})


def fit_of(name):
    if name in MODELS:
        made = industry(name, small=True)
        return known(made.problem, made.truth), "m03"
    problem = md.Problem(MARKET, linear="1 + log(prices)", nest=["kind", "size"], demand=name)
    truth = {"beta[log(prices)]": -3.0, "rho[kind]": 0.3, "rho[size]": 0.6}
    return md.calibrate(problem, {"a": 0.3, "c": 0.2}, bounds={k: [v, v] for k, v in truth.items()}), 1


def logit():
    return md.calibrate(md.Problem(MARKET, linear="1 + prices"), margins={"c": 0.4})


@pytest.mark.parametrize("name", [*MODELS, "unit", "expenditure"])
@pytest.mark.parametrize("formulation", ["kernel", "algebraic"])
@may_warn("surplus is NaN", "targets disagree")
def test_the_plan_is_the_equilibrium_codes_best_reply(name, formulation):
    fit, market = fit_of(name)
    frame, costs = fit.problem.products, 0.8 * fit.costs()
    here = frame[frame["market_ids"] == market]
    own = here["firm_ids"].isin(firms := list(here["firm_ids"].unique()[:2]))
    model = md.pricing_model(fit, market, firms, costs=costs, formulation=formulation)
    assert_exact_derivatives(model)
    plan = md.decide(model)
    reply = fit.counterfactual({firms[1]: firms[0]}, costs, here, fixed_prices=~own)
    assert plan.converged and list(plan.prices.index) == list(here["product_ids"][own])
    np.testing.assert_allclose(plan.prices, reply.prices[own], rtol=1e-6)
    assert plan.profit == pytest.approx(reply.profits[own].sum()) == model.profit()
    if hasattr(model, "consumer_surplus"):
        assert model.consumer_surplus() == pytest.approx(reply.consumer_surplus.item())


def test_a_logit_has_equal_margins_and_capacity_is_worth_their_rise():
    fit, profits = logit(), []
    for room in (0.3, 0.3001):
        model = md.pricing_model(fit, 1)
        model.cap = pyo.Constraint(expr=sum(model.share.values()) <= room)
        plan = md.decide(model)
        profits.append(plan.profit)
    margins = plan.prices - plan.table["cost"][plan.prices.index]
    np.testing.assert_allclose(margins, plan.shadow_prices["cap"] - 1 / fit.params["beta[prices]"] / (1 - room))
    assert plan.shadow_prices["cap"] == pytest.approx((profits[1] - profits[0]) / 1e-4, rel=2e-3)
    assert "Binding constraints" in str(plan)


@pytest.mark.parametrize("name", ["demographics", "nested", "expenditure"])
@may_warn("targets disagree")
def test_a_leader_matches_a_search_over_equilibria(name):
    fit, market = fit_of(name)
    here = fit.problem.products.query("market_ids == @market")
    firm = here["firm_ids"].value_counts().idxmin()
    own, model = here["firm_ids"] == firm, md.pricing_model(fit, market, firm, rivals="respond")
    assert_exact_derivatives(model, distance=1e-3)
    plan = md.decide(model)

    def loss(factor):
        held = (here["prices"] * factor).where(own)
        return -fit.counterfactual(products=here, fixed_prices=held).profits[own].sum()

    assert own.sum() == 1 and plan.converged and plan.profit > fit.profits()[here.index][own].sum()
    best = minimize_scalar(loss, bounds=(0.8, 1.5), options={"xatol": 1e-8})
    assert plan.prices.iloc[0] == pytest.approx(best.x * here["prices"][own].item(), rel=1e-5)


def test_a_regulators_best_tax():
    fit = logit()
    model = md.pricing_model(fit, 1, None, rivals="respond")
    model.rate = pyo.Var(initialize=0.0)
    model.tax.unfix()
    model.uniform = pyo.Constraint(model.all_products, rule=lambda m, j: m.tax[j] == m.rate)
    model.objective.expr = model.tax_revenue
    plan = md.decide(model)
    best = minimize_scalar(lambda tax: -fit.counterfactual(unit_tax=tax).tax_revenue.item(), bounds=(0, 3))
    assert (
        plan.converged
        and model.rate.value == pytest.approx(best.x, rel=1e-4)
        and plan.objective == pytest.approx(-best.fun)
    )


def two_kinds(second):
    frame = pd.DataFrame(
        {"market_ids": 1, "product_ids": [1, 2], "firm_ids": [1, 2], "prices": [1.5, 1.6], "shares": 0.2}
    )
    agents = pd.DataFrame({"market_ids": 1, "rich": [0.0, 1.0], "weights": [0.95, 0.05]})
    problem = md.Problem(frame, agents, linear="0 + prices", endogenous=[], demographics={"prices": ["rich"]})
    return known(problem, {"beta[prices]": -2.0, "pi[prices,rich]": 2.0 + second})


def test_the_search_finds_the_far_peak():
    fit = two_kinds(-0.05)
    grid = np.geomspace(1, 200, 150)
    profits = [fit.counterfactual(costs=1.0, fixed_prices=np.array([price, 1.6])).profits[0] for price in grid]
    near, plan = (md.decide(md.pricing_model(fit, 1, costs=1.0), starts=starts) for starts in (1, "auto"))
    assert near.profit < 0.9 * max(profits) and plan.profit == pytest.approx(max(profits), rel=1e-3)


@pytest.mark.parametrize("tied", [False, True])
def test_unbounded_profit_is_reported_unless_prices_are_capped(tied):
    model = md.pricing_model(two_kinds(0.05), 1, costs=1.0)
    if tied:
        model.zone = pyo.Var(initialize=1.5)
        model.tie = pyo.Constraint(expr=model.price[1] == model.zone)
    with pytest.warns(md.EstimationWarning, match="unbounded"):
        plan = md.decide(model)
    assert plan.status == "unbounded" and np.isnan(plan.profit)
    model.price[1].setub(50)
    plan = md.decide(model)
    assert plan.converged and plan.prices[1] == pytest.approx(50) and plan.shadow_prices["price[1]"] > 0


def test_an_infeasible_model_names_the_constraints_in_conflict():
    model = md.pricing_model(logit(), 1)
    model.harmless = pyo.Constraint(expr=model.price["b"] <= 9)
    model.volume = pyo.Constraint(expr=model.share["a"] >= 0.9)
    model.price["a"].setlb(1.0)
    with pytest.warns(md.EstimationWarning, match=r"meets volume, the limits on price\[a\]\."):
        assert md.decide(model).status == "infeasible"
    assert model.harmless.active and model.price["a"].lb == 1


def test_a_block_of_a_production_model_over_two_markets_and_its_clone(tmp_path):
    md.logit(industry("logit").problem).save(tmp_path / "a.fit")
    fit, top = md.load(tmp_path / "a.fit"), pyo.ConcreteModel()
    top.sales = pyo.Block(rule=lambda _: md.pricing_model(fit, ["m01", "m02"], firm=1))
    top.capacity = pyo.Var(bounds=(0, None), initialize=1)
    top.plant = pyo.Constraint(expr=1e6 * sum(top.sales.share.values()) <= top.capacity)
    top.sales.objective.deactivate()
    top.gain = pyo.Objective(expr=1e6 * top.sales.profit - 0.3 * top.capacity, sense=pyo.maximize)
    expected = md.decide(md.pricing_model(fit, ["m01", "m02"], firm=1, costs=fit.costs() + 0.3))
    for model in (top.clone(), top):
        np.testing.assert_allclose(md.decide(model).prices, expected.prices, rtol=1e-6)
    with pytest.raises(md.InputError, match="whole model"):
        md.decide(top.sales)


@may_warn("draws covers only")
def test_expected_profit_is_the_mean_over_the_bootstraps_draws():
    fit = md.logit(industry("logit", small=True).problem)
    here, costs = fit.problem.products.query("market_ids == 'm03'"), fit.costs()
    firm = here["firm_ids"].iloc[0]
    plan, sure = (md.decide(md.pricing_model(fit, "m03", firm, costs=costs, draws=draws)) for draws in (12, 0))

    def profits(prices):
        def one(draw):
            after = draw.counterfactual(costs=costs, products=here, fixed_prices=prices.to_dict() | rivals)
            seen.append(after.profits[here["firm_ids"] == firm].sum())
            return 0.0

        seen, rivals = [], here[here["firm_ids"] != firm].set_index("product_ids")["prices"].to_dict()
        fit.bootstrap(one, draws=12, workers=1)
        return seen[1:]

    np.testing.assert_allclose(plan.profit_draws, profits(plan.prices))
    assert plan.profit > np.mean(profits(sure.prices)) and "standard deviation" in str(plan)


def test_another_solver_takes_the_algebraic_form():
    models = [md.pricing_model(logit(), 1, costs=0.5, formulation=name) for name in ("algebraic", "kernel")]
    np.testing.assert_allclose(
        md.decide(models[0], "pounce", ipopt={"tol": 1e-10}).prices, md.decide(models[1]).prices, rtol=1e-6
    )
    with pytest.raises(md.InputError, match="algebraic"):
        md.decide(models[1], "pounce")
