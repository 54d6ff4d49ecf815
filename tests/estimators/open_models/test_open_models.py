import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats
from support import MODELS, TASTES, assert_exact_derivatives, cereal_fit, fitted, may_warn, simulated, small, spread

import mpecdemand as md
from mpecdemand.estimators.formulations import algebraic


@may_warn("instruments are weak")
def test_the_reference_constraint_on_the_cereal_model():
    model = md.mpec_model(cereal_fit().problem, steps=1, signed_sigma=True)
    model.cap = pyo.Constraint(expr=model.sigma["prices"] ** 2 + pyo.exp(model.sigma["const"]) <= 8)
    with pytest.warns(md.EstimationWarning, match="The inequality cap binds"):
        fit = md.solve(model)
    assert fit.converged and round(fit.objective, 5) == 4.95353 and round(fit.shadow_prices["cap"], 4) == -0.2


@pytest.mark.parametrize("method", MODELS)
@pytest.mark.parametrize("relation", ["<=", ">=", "=="])
@may_warn("binds", "instruments are weak", "too coarse")
def test_shadow_prices_match_finite_differences(method, relation):
    model = MODELS[method]()
    md.solve(model)
    body = spread(model) + 0.1 * spread(model) ** 3
    model.level = pyo.Param(initialize=body() * (0.8 if relation == "<=" else 1.2), mutable=True)
    model.rule = pyo.Constraint(
        expr={"<=": body <= model.level, ">=": body >= model.level, "==": body == model.level}[relation]
    )
    model.loose = pyo.Constraint(expr=spread(model) <= 50)
    fit, level = md.solve(model), model.level.value
    ends = md.sweep(model, model.level, [level - 1e-4, level + 1e-4]).table["objective"]
    assert fit.converged and fit.shadow_prices["loose"] == 0 and fit.shadow_prices["rule"] != 0
    assert fit.shadow_prices["rule"] == pytest.approx(ends.diff().iloc[1] / 2e-4, rel=2e-3)


@pytest.mark.parametrize("method", MODELS)
@may_warn("instruments are weak", "too coarse")
def test_a_new_variable_and_a_replaced_objective_are_honoured(method):
    model = MODELS[method]()
    free = md.solve(model)
    model.gap = pyo.Var(initialize=0)
    model.link = pyo.Constraint(expr=model.gap == spread(model) - 0.25)
    model.objective.deactivate()
    model.prior = pyo.Objective(expr=model.criterion + 1e4 / model.estimator.criterion_scale * model.gap**2)
    with pytest.warns(md.EstimationWarning, match="objective was changed"):
        fit = md.solve(model)
    assert fit.converged and abs(spread(model).value - 0.25) < abs(free.params.iloc[-1] - 0.25) / 5
    assert (
        fit.objective == pytest.approx(model.prior()) and fit.objective > fit.statistics["criterion"] > free.objective
    )


@pytest.mark.parametrize("method", MODELS)
@may_warn("instruments are weak")
def test_a_penalty_added_in_place_is_kept_and_the_criterion_is_guarded(method):
    model = MODELS[method]()
    model.objective.expr += 1e4 / model.estimator.criterion_scale * (spread(model) - 0.25) ** 2
    with pytest.warns(md.EstimationWarning, match="objective was changed"):
        fit = md.solve(model)
    assert spread(model).value == pytest.approx(0.25, abs=0.05) and fit.objective > fit.statistics["criterion"]
    model.criterion.expr = model.criterion.expr + 1
    with pytest.raises(md.InputError, match="model.criterion was changed"):
        md.solve(model)


@pytest.mark.parametrize("method", MODELS)
def test_fixing_a_variable_equals_equal_bounds(method):
    model = MODELS[method]()
    spread(model).fix(0.7)
    fit = md.solve(model)
    reference = md.solve(MODELS[method](bounds={fit.params.index[-1]: [0.7, 0.7]}))
    np.testing.assert_allclose(fit.params, reference.params, rtol=1e-6)
    assert fit.flags[fit.params.index[-1]] == "fixed"


@may_warn("binds")
def test_solving_again_is_warm_and_undoing_a_change_restores_the_answer():
    model = md.mpec_model(simulated().problem, steps=1)
    first = md.solve(model)
    assert md.solve(model).statistics["iterations"] <= 2 < first.statistics["iterations"]
    model.extra = pyo.Block()
    model.extra.cap = pyo.Constraint(expr=model.sigma["x"] <= 0.5)
    assert md.solve(model).params["sigma[x]"] == pytest.approx(0.5)
    model.extra.deactivate()
    np.testing.assert_allclose(md.solve(model).params, first.params, rtol=1e-6)


def test_deactivating_the_demand_block_is_honoured_and_announced():
    model = md.mpec_model(simulated().problem, steps=1)
    model.demand.deactivate()
    with pytest.warns(md.EstimationWarning, match="deactivated"):
        assert md.solve(model).objective == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("formulation", ["reduced", "full"])
def test_errors_under_an_equality_equal_those_of_the_reparametrised_model(formulation):
    problem = simulated().problem
    fit = md.mpec(problem, constraints={"ratio": "beta[prices] = -2 * beta[x]"}, formulation=formulation)
    merged = md.mpec(problem.replace(linear="1 + I(x - 2 * prices)", instruments="x + " + problem.spec.instruments))
    np.testing.assert_allclose(fit.params.drop("beta[prices]"), merged.params, rtol=1e-6)
    np.testing.assert_allclose(fit.std_errors.drop("beta[prices]"), merged.std_errors, rtol=1e-5)
    assert fit.j_test.df == merged.j_test.df


@may_warn("NOT CONVERGED")
def test_an_infeasible_model_names_the_constraints_at_fault_and_recovers():
    model = md.mpec_model(simulated().problem, steps=1)
    model.innocent = pyo.Constraint(expr=model.sigma["prices"] <= 5)
    model.high = pyo.Constraint(expr=model.beta["x"] + model.sigma["x"] >= 4)
    model.low = pyo.Constraint(expr=model.beta["x"] ** 2 + model.sigma["x"] ** 2 <= 4)
    with pytest.warns(md.EstimationWarning, match="infeasible: no point was found that meets high, low\\."):
        assert not md.solve(model).converged
    model.high.deactivate()
    np.testing.assert_allclose(md.solve(model).params, fitted(steps=1).params, rtol=1e-5)


def test_an_integer_variable_is_refused_by_name():
    model = MODELS["mpec"]()
    model.switch = pyo.Var(domain=pyo.Binary)
    model.on = pyo.Constraint(expr=spread(model) <= 3 * model.switch)
    with pytest.raises(md.InputError, match="'switch' is integer"):
        md.solve(model)


@pytest.mark.parametrize("tastes", TASTES)
@pytest.mark.parametrize("formulation", ["reduced", "algebraic"])
@may_warn("costs are negative", "instruments are weak")
def test_quantities_equal_the_fits_outputs_and_have_exact_derivatives(tastes, formulation):
    model = md.mpec_model(small(tastes).problem, steps=1, formulation=formulation)
    fit, quantities = md.solve(model), md.Quantities(model)
    rows = fit.problem.products.set_index(["market_ids", "product_ids"]).index
    pairs = [
        ([quantities.own_elasticities()[row] for row in rows], fit.own_elasticities()),
        ([quantities.markups()[row] for row in rows], fit.markups()),
        ([quantities.mean_own_elasticity()], fit.own_elasticities().mean()),
        ([quantities.moment("mates")], (fit.residuals * fit.problem.products["mates"]).mean()),
        (quantities.elasticities("m03").values(), fit.elasticities("m03").to_numpy().ravel()),
        (quantities.diversion_ratios("m03").values(), fit.diversion_ratios("m03").to_numpy().ravel()),
    ]
    for variables, expected in pairs:
        np.testing.assert_allclose([variable.value for variable in variables], expected, rtol=1e-6, atol=1e-9)
    assert_exact_derivatives(model, tolerance=1e-5)
    for constraint in model.quantities.component_data_objects(pyo.Constraint):
        assert constraint.body() == pytest.approx(constraint.ub, abs=1e-6)


@pytest.mark.parametrize("formulation", ["reduced", "algebraic"])
@may_warn("slopes upward")
def test_the_fraction_who_like_high_prices_is_a_normal_tail(formulation):
    model = md.mpec_model(small().problem, steps=1, formulation=formulation)
    model.rare = pyo.Constraint(expr=md.Quantities(model).positive_price_fraction() == 0.01)
    fit = md.solve(model)
    assert fit.converged and stats.norm.cdf(fit.params["beta[prices]"] / fit.params["sigma[prices]"]) == pytest.approx(
        0.01
    )
    assert_exact_derivatives(model)


@may_warn("costs are negative")
def test_margins_can_be_made_to_match_the_accounts():
    model = md.mpec_model(simulated("nested").problem)
    markups = md.Quantities(model).markups("m00")
    model.accounts = pyo.Constraint(expr=sum(markups.values()) / len(markups) == 0.3)
    fit = md.solve(model)
    assert fit.converged and fit.markups()[fit.problem.products["market_ids"] == "m00"].mean() == pytest.approx(0.3)


@pytest.mark.parametrize("method", ["bounds", "lsmd"])
@may_warn("minimum is a set", "slopes upward")
def test_quantities_constrain_the_other_estimators_too(method):
    problem = {
        "bounds": md.simulate.zero_shares(8, 15, 6, intercept=-7),
        "lsmd": md.simulate.interactive_effects(15, 15),
    }[method].problem
    problem = problem.replace(price="x", endogenous=[])
    target = 0.9 * getattr(md, method)(problem).own_elasticities().mean()
    fit = getattr(md, method)(problem, constraints={"response": f"mean_own_elasticity == {target}"})
    assert fit.converged and fit.own_elasticities().mean() == pytest.approx(target)


@may_warn("binds", "instruments are weak")
def test_all_cereal_elasticities_can_be_constrained():
    model = md.mpec_model(cereal_fit().problem, steps=1, signed_sigma=True, starts=1)
    own = md.Quantities(model).own_elasticities()
    model.elastic = pyo.Constraint(own.index_set(), rule=lambda _, *row: own[row] <= -1.2)
    fit = md.solve(model)
    assert cereal_fit().own_elasticities().max() > -1.2
    assert fit.converged and fit.own_elasticities().max() == pytest.approx(-1.2)
    assert len(fit.shadow_prices["elastic"]) == 2256 and fit.shadow_prices["elastic"].min() < 0


def test_for_a_linear_model_the_profile_and_the_distance_test_are_walds():
    problem, options = simulated().problem.replace(random=None), {"steps": 1, "se": "unadjusted"}
    fit, model = md.mpec(problem, **options), md.mpec_model(problem, **options)
    with pytest.warns(md.EstimationWarning, match="homoskedastic"):
        interval = md.profile_interval(model, model.beta["prices"])
    np.testing.assert_allclose(interval[["lower", "upper"]], fit.conf_int().loc["beta[prices]"], rtol=1e-6)
    model.beta["x"].fix(1.0)
    model.tie = pyo.Constraint(expr=model.beta["const"] == model.beta["prices"])
    test, wald = md.distance_test(model), fit.wald_test("beta[x] = 1", "beta[const] = beta[prices]")
    assert (test.statistic, test.df) == pytest.approx((wald.statistic, 2))
    assert md.distance_test(model, ["tie"]).df == 1 and model.beta["x"].fixed


@may_warn("instruments are weak")
def test_a_profile_interval_respects_the_bound_and_ends_on_the_ceiling():
    model = md.mpec_model(md.simulate.vincent(seed=6).problem)
    fit, interval = md.solve(model), md.profile_interval(model, "sigma[x1]")
    assert fit.conf_int().loc["sigma[x1]", "lower"] < 0 and interval["lower"] == pytest.approx(0, abs=1e-6)
    curve = md.profile(model, model.sigma["x1"], [interval["estimate"], interval["upper"]])
    np.testing.assert_allclose(curve.table["objective"] - fit.objective, [0, stats.chi2.ppf(0.95, 1)], atol=1e-5)
    assert curve.ceiling == pytest.approx(curve.table["objective"].iloc[1]) and curve.plot().axes
    assert model.sigma["x1"].value == fit.params["sigma[x1]"]


@pytest.mark.parametrize("method", MODELS)
@may_warn("instruments are weak", "too coarse")
def test_an_expressions_interval_ends_where_its_profile_rises(method):
    model = MODELS[method]()
    least = md.solve(model).objective
    rise, expression = 0.02 * (least or 1) if method == "bounds" else 0.05, spread(model) + list(model.beta.values())[1]
    interval = md.profile_interval(model, expression, rise=rise)
    assert interval["lower"] < interval["estimate"] < interval["upper"]
    np.testing.assert_allclose(
        md.profile(model, expression, interval[["lower", "upper"]]).table["objective"] - least, rise, rtol=1e-3
    )


def test_the_bounds_criterion_gets_no_chi_squared_answers():
    model = MODELS["bounds"](bounds={"beta[x]": [0.5, 0.5]})
    test = md.distance_test(model)
    assert test.statistic > 0 and np.isnan(test.pvalue)
    with pytest.raises(md.InputError, match="Give rise"):
        md.profile_interval(model, "sigma[x]")


@pytest.mark.parametrize("method", MODELS)
@may_warn("binds")
def test_another_solver_gives_the_same_results(method):
    fits = []
    for formulation, solver in (("algebraic", "pounce"), ("auto", None)):
        model = MODELS[method](formulation=formulation, starts=1)
        model.cap = pyo.Constraint(expr=spread(model) ** 2 <= 0.04)
        fits.append(md.solve(model, solver))
    assert fits[0].converged and fits[0].details["Solver"].startswith("pounce")
    np.testing.assert_allclose(fits[0].params, fits[1].params, rtol=1e-4)
    np.testing.assert_allclose(fits[0].std_errors, fits[1].std_errors, rtol=1e-3)
    assert fits[0].shadow_prices["cap"] == pytest.approx(fits[1].shadow_prices["cap"], rel=1e-2)


@pytest.mark.parametrize("method", MODELS)
def test_the_algebraic_model_prints_and_is_written(method, tmp_path, capsys):
    model = MODELS[method](formulation="algebraic")
    model.pprint()
    assert "adding_up" in capsys.readouterr().out
    for name, mark in (("model.nl", "O0"), ("model.gms", "SOLVE")):
        model.write(str(tmp_path / name))
        assert mark in (tmp_path / name).read_text()


def test_what_other_solvers_cannot_do_is_refused(monkeypatch):
    with pytest.raises(md.InputError, match="formulation='algebraic'"):
        md.solve(MODELS["mpec"](), "pounce")
    with pytest.raises(md.InputError, match="'nonesuch' is not available"):
        md.solve(MODELS["mpec"](formulation="algebraic"), "nonesuch")
    monkeypatch.setattr(algebraic, "MOST_CELLS", 100)
    with pytest.raises(md.InputError, match="would hold 600 exponentials"):
        MODELS["mpec"](formulation="algebraic")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("c", "sigma[x1] < 1", "one of <=, >= or =="),
        ("c", "sigma[x2] <= 1", r"Did you mean 'sigma\[x1\]'"),
        ("c", "__import__('os').getpid() <= sigma[x1]", "not allowed"),
        ("c", "sigma[x1] <= 9**9**9**9", "could not be evaluated"),
        ("sigma", "sigma[x1] <= 1", "it is taken"),
    ],
)
def test_text_constraints_are_parsed_and_never_run(name, text, message):
    with pytest.raises(md.InputError, match=message):
        MODELS["mpec"](constraints={name: text})
