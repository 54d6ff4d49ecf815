import numpy as np
import pandas as pd
import pyblp
import pyomo.environ as pyo
import pytest
from industries import GAMMA, MODELS, industry, simulate, tables
from support import ROOT, assert_exact_derivatives, may_warn

import mpecdemand as md
from mpecdemand.cli.modelfile import ModelFile

pyblp.options.verbose = False


def numbered(problem):
    """The products with every instrument as a column, for PyBLP."""
    from mpecdemand.data import formulas
    from mpecdemand.data.formulas.generated import Generators

    frame, functions = problem.products.drop(columns="nesting_ids"), Generators(problem.table, "firm_ids").functions
    for side, own in (("demand", problem.instruments), ("supply", problem.supply.instruments)):
        for k, column in enumerate(formulas.evaluate(own.columns[own.n_included :], problem.table, functions).T):
            frame[f"{side}_instruments{k}"] = problem.table.series(column, "").array
    return frame


def at_our_estimates(fit, cost_formula="1 + x + w", columns=None, **options):
    problem, p = fit.problem, fit.params
    formulas = [pyblp.Formulation(f) for f in ("1 + x + prices", "0 + x + prices", cost_formula)]
    theirs = pyblp.Problem(
        formulas,
        numbered(problem).assign(**columns or {}),
        pyblp.Formulation("0 + age + poverty"),
        problem.agents.assign(poverty=lambda d: 1 / d["income"]),
        costs_type=problem.spec.supply_form,
    )
    return theirs.solve(
        np.diag([p["sigma[x]"], 0]),
        [[p["pi[x,age]"], 0], [0, p["pi[prices,I(1 / income)]"]]],
        beta=[None, None, p["beta[prices]"]],
        optimization=pyblp.Optimization("return"),
        check_optimality="gradient",
        **{"method": "1s"} | options,
    )


def assert_same(fit, theirs):
    rtol = 1e-2 if fit.se == "unadjusted" else 1e-5  # There PyBLP takes one step's weights as efficient.
    assert fit.converged and np.abs(theirs.gradient).max() < 1e-6
    assert fit.objective == pytest.approx(theirs.objective.item(), rel=1e-7)
    np.testing.assert_allclose(fit.params.filter(like="gamma"), theirs.gamma.ravel(), rtol=1e-6)
    np.testing.assert_allclose(fit.std_errors.filter(like="gamma"), theirs.gamma_se.ravel(), rtol=rtol)
    np.testing.assert_allclose(fit.std_errors.filter(like="beta"), theirs.beta_se.ravel(), rtol=rtol)
    np.testing.assert_allclose(fit.omega, theirs.omega.ravel(), atol=1e-7)
    np.testing.assert_allclose(fit.costs(), theirs.compute_costs().ravel(), rtol=1e-7)


@pytest.mark.parametrize("tastes", MODELS)
@pytest.mark.parametrize("form", ["linear", "log"])
def test_every_taste_model_recovers_the_truth(tastes, form):
    made = industry(tastes, form)
    fit = md.mpec(made.problem, starts=1)
    assert fit.converged and fit.j_test.pvalue > 1e-3 and fit.supply_test.pvalue > 1e-3
    assert ((fit.params - made.truth).abs() < 4 * fit.std_errors.fillna(np.inf)).all()


@pytest.mark.parametrize("tastes", MODELS)
@pytest.mark.parametrize("formulation", ["reduced", "full", "algebraic"])
def test_derivatives_are_exact(tastes, formulation):
    problem = industry(tastes, "log", small=True, estimate=True).problem
    problem = problem.replace(covariance_instruments="1 + x", supply_absorb="firm_ids", absorb="nesting_ids")
    assert_exact_derivatives(md.mpec_model(problem, formulation=formulation), distance=1e-3)


@pytest.mark.parametrize("tastes", ["logit", "demographics", "nested"])
def test_the_formulations_agree(tastes):
    problem = industry(tastes, "log", small=True).problem
    problem = problem.replace(covariance_instruments="1", supply_absorb=["firm_ids", "nesting_ids"])
    fits = []
    for formulation in ("reduced", "full", "algebraic"):
        model = md.mpec_model(problem, formulation=formulation, starts=1)
        # A general constraint leaves all the work to IPOPT.
        model.tie = pyo.Constraint(expr=model.gamma["w"] == 9 * model.gamma["x"])
        fits.append(md.solve(model))
    for fit in fits:
        assert fit.converged
        np.testing.assert_allclose(fit.params, fits[0].params, rtol=1e-5, atol=1e-6)
        np.testing.assert_allclose(fit.std_errors, fits[0].std_errors, rtol=1e-4)


@pytest.mark.parametrize("se", ["robust", "unadjusted"])
def test_costs_that_rise_with_sales_match_pyblp(se):
    made = simulate(truth={"gamma[shares]": 0.8, "gamma[const]": -1.0}, supply="1 + x + w + shares", supply_form="log")
    fit = md.mpec(made.problem, steps=1, se=se)
    theirs = at_our_estimates(fit, "1 + x + w + shares", se_type=se)
    assert_same(fit, theirs)
    firms = made.products["firm_ids"].replace(1, 0)
    simulation = pyblp.Simulation(
        theirs.problem.product_formulations,
        numbered(made.problem).assign(firm_ids=firms),
        theirs.beta, theirs.sigma, theirs.pi, theirs.gamma, None,
        agent_formulation=theirs.problem.agent_formulation,
        agent_data=made.problem.agents.assign(poverty=lambda d: 1 / d["income"]),
        xi=theirs.xi, omega=theirs.omega, costs_type="log",
    )  # fmt: skip
    merged, after = simulation.replace_endogenous(constant_costs=False), fit.counterfactual(firms)
    np.testing.assert_allclose(after.prices, merged.product_data.prices.ravel(), rtol=1e-7)
    np.testing.assert_allclose(after.costs, merged.costs.ravel(), rtol=1e-7)
    assert (after.costs - fit.costs()).abs().max() > 1e-3


def with_stakes(products):
    """Firm 0 holds a third of firm 1."""
    rows = {}
    for _, market in products.groupby("market_ids"):
        firms = market["firm_ids"].to_numpy()
        matrix = (firms[:, None] == firms) + (firms[:, None] == 0) * (firms == 1) / 3
        rows |= dict(zip(market.index, map(pd.Series, matrix), strict=True))
    return products.join(pd.DataFrame.from_dict(rows, orient="index").add_prefix("ownership"))


def test_ownership_columns_match_pyblp_and_need_no_firms():
    made = simulate(products=with_stakes(tables()[0]))
    fit = md.mpec(made.problem, steps=1)
    assert_same(fit, at_our_estimates(fit))
    np.testing.assert_allclose(fit.costs(), fit.costs(ownership={(0, 1): 1 / 3}), rtol=1e-12)
    np.testing.assert_allclose(fit.counterfactual().prices, made.products["prices"], rtol=1e-9)
    merged = fit.counterfactual({3: 2}), fit.counterfactual({3: 2}, ownership_before={(0, 1): 1 / 3})
    np.testing.assert_allclose(merged[0].prices, merged[1].prices, rtol=1e-9)
    bare = made.problem.replace(
        products=numbered(made.problem).drop(columns="firm_ids"), instruments=None, supply_instruments=None
    )
    np.testing.assert_allclose(md.mpec(bare, steps=1).params, fit.params, rtol=1e-6)


def test_covariance_moments_and_weights_at_the_start_match_pyblp():
    problem = industry().problem.replace(covariance_instruments="1 + x")
    fit = md.mpec(problem, steps=1)
    p, columns = fit.params, {"covariance_instruments0": 1.0, "covariance_instruments1": problem.products["x"]}
    theirs = at_our_estimates(fit, columns=columns)
    # PyBLP takes the linear parameters from the linear moments alone, so it can only do as well or worse.
    assert fit.converged and fit.objective <= theirs.objective.item() < 1.05 * fit.objective
    start = {name: p[name] for name in p.index if not name.startswith(("gamma", "beta[const]", "beta[x]"))}
    held = md.mpec(industry().problem, steps=1, first_weights="start", bounds={k: [v, v] for k, v in start.items()})
    assert held.objective == pytest.approx(at_our_estimates(held, initial_update=True).objective.item(), rel=1e-7)


def test_covariance_restrictions_alone_take_the_root_where_demand_slopes_down():
    made = simulate("logit", shape=(300,), instruments=[], supply_instruments=[], covariance_instruments="1")
    fit = md.mpec(made.problem)
    assert fit.converged and abs(fit.params["beta[prices]"] + 2) < 3 * fit.std_errors["beta[prices]"] < 0.6
    assert abs(fit.residuals @ fit.omega) < 1e-8


def test_effects_alone_will_do_on_both_sides():
    products = tables(300)[0].assign(x=0.0, w=0.0)
    made = simulate("logit", {"beta[x]": None, "gamma[x]": None, "gamma[w]": None}, products=products, supply="1",
                    linear="1 + prices", instruments=[], supply_instruments=[])  # fmt: skip
    problem = made.problem.replace(
        absorb="product_ids", supply=None, supply_absorb="product_ids", covariance_instruments="1"
    )
    fit = md.mpec(problem)
    assert list(fit.params.index) == ["beta[prices]"] and fit.converged
    assert abs(fit.params.iloc[0] + 2) < 3 * fit.std_errors.iloc[0] < 0.6


def test_conduct_is_estimated_and_reaches_costs_and_counterfactuals(tmp_path):
    made = industry(estimate=True)
    fit = md.mpec(made.problem)
    kappa = fit.params["kappa"]
    assert abs(kappa - 0.3) < 3 * fit.std_errors["kappa"] < 0.6
    known = md.mpec(made.problem.replace(conduct=kappa), steps=1)
    held = md.mpec(made.problem, steps=1, bounds={"kappa": [kappa, kappa]})
    np.testing.assert_allclose(known.params, held.params.drop("kappa"), rtol=1e-6)
    np.testing.assert_allclose(fit.costs(), fit.costs(ownership=kappa))
    np.testing.assert_allclose(fit.counterfactual().prices, made.products["prices"], rtol=1e-9)
    assert (fit.costs(ownership={}) > fit.costs()).all()
    assert fit.bootstrap(lambda f: f.demand.kappa[0], draws=40)["std_error"].iloc[0] > 0.5 * fit.std_errors["kappa"]
    fit.save(tmp_path / "a.fit")
    again = md.load(tmp_path / "a.fit")
    pd.testing.assert_series_equal(again.omega, fit.omega)
    assert again.supply_test == fit.supply_test and str(again.summary()) == str(fit.summary())


def test_the_supply_test_rejects_the_wrong_conduct_and_is_near_a_difference_of_two_fits():
    right = industry(estimate=True).problem
    fit, alone = md.mpec(right, steps="iterate"), md.mpec(right.demand_only, steps="iterate")
    assert fit.supply_test.df == fit.j_test.df - alone.j_test.df
    assert fit.supply_test.statistic == pytest.approx(fit.j_test.statistic - alone.j_test.statistic, abs=1.0)
    assert md.mpec(right.replace(conduct=1)).supply_test.pvalue < 1e-3


@pytest.mark.parametrize(
    "options",
    [
        {"steps": "iterate"},
        {"steps": "continuous", "starts": 2},
        {"weighting": "cluster", "se": "jackknife"},
        {"weighting": "unadjusted", "se": "unadjusted"},
        {"optimal_instruments": True},
        {"optimal_instruments": "w + others(w)", "formulation": "full"},
        {"first_weights": "start", "steps": 1},
        {"hessian": "quasi-newton", "starts": 4},
    ],
    ids=str,
)
@may_warn("several minima")
def test_every_weighting_recovers_the_truth(options):
    made = industry(form="log")
    fit = md.mpec(made.problem, **options)
    assert fit.converged and ((fit.params - made.truth).abs() < 4 * fit.std_errors).all()
    if "optimal_instruments" in options:
        assert fit.std_errors["sigma[x]"] < md.mpec(made.problem).std_errors["sigma[x]"]


@pytest.mark.parametrize("formulation", ["reduced", "full", "algebraic"])
def test_costs_and_margins_can_be_constrained(formulation):
    problem = industry(small=True, estimate=True).problem
    free = md.mpec(problem, steps=1)
    model, floor = md.mpec_model(problem, steps=1, formulation=formulation, starts=1), free.costs().min() + 0.05
    quantities = md.Quantities(model)
    costs, markups = quantities.costs(), quantities.markups("m03")
    model.floor = pyo.Constraint(costs.index_set(), rule=lambda _, *key: costs[key] >= floor)
    with pytest.warns(UserWarning):
        fit = md.solve(model)
    assert fit.converged and fit.costs().min() == pytest.approx(floor) and fit.objective > free.objective
    own = fit.markups()[problem.products["market_ids"] == "m03"]
    np.testing.assert_allclose(sorted(v.value for v in markups.values()), sorted(own), rtol=1e-6)


def test_row_order_and_the_unit_of_money_do_not_matter():
    made = industry()
    fit = md.mpec(made.problem, first_weights="start")
    frame = made.products.sample(frac=1, random_state=1).assign(prices=lambda d: 1e4 * d["prices"])
    other = md.mpec(made.problem.replace(products=frame), first_weights="start")
    scale = [1e4 if name in GAMMA else 1e-4 if "prices" in name else 1 for name in fit.params.index]
    with pytest.warns(md.EstimationWarning, match="all but ignore one equation"):
        assert other.converged and md.mpec(made.problem.replace(products=frame), starts=1).converged
    np.testing.assert_allclose(other.params, fit.params * scale, rtol=1e-5)
    np.testing.assert_allclose(other.omega.sort_index(), 1e4 * fit.omega, atol=1e-2)


def test_a_changed_product_costs_what_the_cost_function_says():
    made = industry(form="log")
    fit, frame = md.mpec(made.problem), made.products
    after = fit.counterfactual(products=frame.assign(x=frame["x"] + 1))
    np.testing.assert_allclose(after.costs, fit.costs() * np.exp(fit.params["gamma[x]"]))
    entrant = frame.iloc[[0]].assign(product_ids=99, firm_ids=9, omega=0.0)
    after = fit.counterfactual(products=pd.concat([frame, entrant], ignore_index=True))
    assert after.costs.iloc[-1] == pytest.approx(fit.costs().iloc[0] / np.exp(fit.omega.iloc[0]))


def test_pass_through_allows_for_rising_costs():
    made = simulate(truth={"gamma[shares]": 2.0}, supply="1 + x + w + shares")
    fit, own = md.mpec(made.problem), made.products.index[made.products["market_ids"] == "m00"]
    moved = fit.counterfactual(unit_tax=1e-6 * (made.products.index == own[0])).prices - made.products["prices"]
    np.testing.assert_allclose(fit.pass_through("m00").iloc[:, 0], moved[own] / 1e-6, atol=1e-4)


def test_intervals_work_on_cost_parameters():
    model = md.mpec_model(industry("logit").problem)
    wald = md.solve(model).conf_int().loc["gamma[w]"]
    profile, robust = md.profile_interval(model, "gamma[w]"), md.robust_interval(model, "gamma[w]")
    np.testing.assert_allclose(profile[["lower", "upper"]], wald, atol=2e-3)
    assert robust["lower"] < wald["lower"] < wald["upper"] < robust["upper"]


@pytest.mark.parametrize("estimator", [md.logit, md.frac])
def test_other_estimators_say_that_they_left_supply_out(estimator):
    fit = estimator(industry(estimate=True).problem)
    assert not fit.params.filter(like="gamma").size and "Only mpec uses" in str(fit.summary())


@pytest.mark.parametrize(
    ("changes", "options", "words"),
    [
        ({"products": lambda d: d.drop(columns="firm_ids")}, {}, "no column 'firm_ids'"),
        ({"supply": "1 + w + log(prices)"}, {}, r"'log\(prices\)' uses the price"),
        ({"supply": "1 + w + I(2 * w)"}, {}, "collinear"),
        ({"instruments": [], "supply_instruments": []}, {}, r"fewer instruments \(2 of demand, 3 of supply\)"),
        ({"supply_instruments": "shares"}, {}, "endogenous"),
        ({"conduct": 1.5}, {}, "conduct must be"),
        ({"supply": None, "conduct": "estimate", "supply_instruments": None}, {}, "needs a cost function"),
        ({"supply_form": "log"}, {"bounds": {"beta[prices]": [-0.1, 0]}}, "marginal cost is not positive in row"),
        ({}, {"start": {"beta[prices]": 1.0}}, "demand does not slope down in row"),
        ({"supply_form": "log", "products": lambda d: d.assign(prices=d["prices"] - 1.5)}, {}, "is not positive"),
        ({"products": lambda d: with_stakes(d).drop(columns="ownership2")}, {}, "no column 'ownership2'"),
        ({"products": lambda d: with_stakes(d).sort_values("x")}, {}, "weight on itself"),
    ],
)
def test_bad_input_is_named(changes, options, words):
    made = industry("logit")
    changes = {key: value(made.products) if callable(value) else value for key, value in changes.items()}
    with pytest.raises(md.InputError, match=words):
        md.mpec(made.problem.replace(**changes), **options)


@may_warn("no profit maximum")
def test_the_automobile_model_needs_no_start_and_slopes_down_everywhere():
    fit = ModelFile.read(ROOT / "models" / "blp.toml").estimate(starts=1)
    assert fit.converged and fit.objective < 497 and (fit.own_elasticities() < -1).all() and (fit.costs() > 0).all()
    # In two years a dear car's price is a local minimum of profit, which a few rich consumers make convex.
    assert list(fit.counterfactual({16: 18}).failed_markets) == [1973, 1974]
