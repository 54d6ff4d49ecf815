"""A restriction has the same consequences, whichever way it is written."""

import functools

import numpy as np
import pyomo.environ as pyo
import pytest
from support import MODELS, may_warn, simulated, small, spread

import mpecdemand as md
from mpecdemand.estimators.lookup import open_estimator
from mpecdemand.solver.identity import identity


def each_way(build, name, low, high):
    """Models with the spread limited by two options, by the variable itself, and by a Constraint."""
    text = f"{name} == {high}" if low == high else f"{name} <= {high}"
    models = [build(bounds={name: [low, high]}), build(constraints={"cap": text}), build(), build()]
    spread(models[2]).fix(high) if low == high else spread(models[2]).setub(high)
    models[3].cap = pyo.Constraint(
        expr=2 * spread(models[3]) + 1 == 2 * high + 1 if low == high else spread(models[3]) <= high
    )
    return models


@pytest.mark.parametrize("method", MODELS)
@pytest.mark.parametrize("low", [0, 0.25], ids=["cap", "equality"])
@may_warn("binds", "instruments are weak")
def test_a_limit_on_a_parameter_is_alike_however_it_is_made(method, low):
    name = MODELS[method]().estimator.problem.parameter_names[-1]
    models = each_way(MODELS[method], name, low, 0.25)
    first, *others = (md.solve(model) for model in models)
    ends = [md.solve(MODELS[method](bounds={name: [end, end]})).objective for end in (0.2499, 0.2501)]
    assert first.shadow_prices[name] == pytest.approx(np.diff(ends)[0] / 2e-4, rel=5e-3)
    for fit, factor in zip(others, (1, 1, 2 if low else 1), strict=True):
        np.testing.assert_allclose([fit.params, fit.std_errors], [first.params, first.std_errors], rtol=1e-4)
        assert [
            note.replace("cap", name) for note in fit.notes
        ] == first.notes and fit.flags.keys() == first.flags.keys()
        assert [factor * price for price in fit.shadow_prices.values()] == pytest.approx(
            [first.shadow_prices[name]], rel=1e-3
        )
        np.testing.assert_array_equal(fit.tables["limits"], first.tables["limits"])
    assert len({identity(open_estimator(model)) for model in each_way(MODELS[method], name, low, 0.25)}) == 1


@pytest.mark.parametrize("formulation", ["reduced", "full", "algebraic"])
@pytest.mark.parametrize(
    "pick", [lambda m: md.Quantities(m).mean_own_elasticity(), lambda m: m.moments[4]], ids=["quantity", "moment"]
)
@may_warn("binds")
def test_a_limit_on_a_quantity_or_a_moment_is_alike_however_it_is_made(pick, formulation):
    models = [md.mpec_model(small().problem, steps=1, formulation=formulation, starts=1) for _ in range(5)]
    free, *variables = (pick(model) for model in models)
    md.solve(models[0])
    level = free.value - 0.1
    variables[0].fix(level)
    models[2].rule = pyo.Constraint(expr=variables[1] == level)
    variables[2].setub(level)
    models[4].rule = pyo.Constraint(expr=variables[3] <= level)
    fits = [md.solve(model) for model in models[1:]]
    for fit in fits:
        assert (
            fit.converged
            and fit.statistics["edited"]
            and fit.tables["restrictions"]["value"].item() == pytest.approx(level)
        )
        np.testing.assert_allclose([fit.params, fit.std_errors], [fits[0].params, fits[0].std_errors], rtol=1e-4)
        assert list(fit.shadow_prices.values()) == pytest.approx([fits[1].shadow_prices["rule"]], rel=1e-4)
    assert [any("binds" in note for note in fit.notes) for fit in fits] == [False, False, True, True]
    tests = [md.distance_test(model) for model in models[1:]]
    assert [(test.statistic, test.df) for test in tests] == [pytest.approx((tests[0].statistic, 1), rel=1e-4)] * 4


@pytest.mark.parametrize("way", ["option", "bound", "row", "two parameters", "variable", "quantity"])
@may_warn("draws covers only")
def test_parametric_draws_stay_inside_a_restriction_that_does_not_bind(way, tmp_path):
    problem = simulated().problem
    free = md.mpec(problem, steps=1)
    watched = {
        "two parameters": lambda fit: fit.params["sigma[x]"] + fit.params["beta[x]"],
        "quantity": lambda fit: fit.own_elasticities().mean(),
    }.get(way, lambda fit: fit.params["sigma[x]"])
    unlimited = free.bootstrap(watched, draws=40, level=0.999).iloc[0]
    cap = unlimited["estimate"] + 0.3 * unlimited["std_error"]
    model = md.mpec_model(problem, steps=1, bounds={"sigma[x]": [0, cap]} if way == "option" else None)
    if way == "bound":
        model.sigma["x"].setub(cap)
    elif way == "variable":
        model.room = pyo.Var(bounds=(0, cap))
        model.cap = pyo.Constraint(expr=model.sigma["x"] <= model.room)
    elif way == "quantity":
        md.Quantities(model).mean_own_elasticity().setub(cap)
    elif way != "option":
        model.cap = pyo.Constraint(expr=model.sigma["x"] + (model.beta["x"] if way != "row" else 0) <= cap)
    md.solve(model).save(tmp_path / "fit")
    limited = md.load(tmp_path / "fit").bootstrap(watched, draws=40, level=0.999).iloc[0]
    assert (
        limited["lower"] == pytest.approx(unlimited["lower"], rel=1e-4)
        and unlimited["upper"] > cap + unlimited["std_error"]
    )
    # A restriction that is not linear in the parameters holds to first order, as the draws' covariance does.
    assert limited["upper"] == pytest.approx(cap, abs=unlimited["std_error"] * (0.1 if way == "quantity" else 1e-4))


@may_warn("NOT CONVERGED")
def test_a_bound_is_named_among_the_restrictions_in_conflict():
    model = md.mpec_model(simulated().problem, steps=1)
    model.sigma["x"].fix(0.5)
    model.beta["x"].setub(1)
    model.total = pyo.Constraint(expr=model.sigma["x"] + model.beta["x"] >= 2)
    with pytest.warns(md.EstimationWarning, match=r"meets beta\[x\], sigma\[x\], total\."):
        assert not md.solve(model).converged


def test_restrictions_make_up_for_missing_instruments_however_they_are_made():
    problem = simulated().problem.replace(instruments="w + I(x**2)")
    with pytest.raises(md.InputError, match="fewer instruments"):
        md.mpec(problem)
    expected = md.mpec(problem, bounds={"sigma[prices]": [0.3, 0.3]})
    model = md.mpec_model(problem, constraints={"known": "sigma[prices] = 0.3"})
    fit = md.solve(model)
    np.testing.assert_allclose([fit.params, fit.std_errors], [expected.params, expected.std_errors], rtol=1e-6)
    model.known.deactivate()
    with pytest.raises(md.InputError, match="fewer instruments"):
        md.solve(model)


def test_every_edit_changes_a_models_identity():
    def with_variable(model, cap=1.0, fixed=None):
        model.t = pyo.Var(bounds=(0, cap), initialize=fixed or 0.5)
        model.t.fixed = fixed is not None
        model.c = pyo.Constraint(expr=spread(model) <= model.t)

    def with_moment(model, term):
        model.c = pyo.Constraint(expr=md.Quantities(model).moment(term) <= 1)

    edits = [
        lambda m: None,
        with_variable,
        functools.partial(with_variable, cap=0.3),
        functools.partial(with_variable, fixed=0.2),
        functools.partial(with_moment, term="I(x**2)"),
        functools.partial(with_moment, term="I(x**3)"),
        lambda m: m.upper[0].deactivate(),
        lambda m: m.upper[1].deactivate(),
        lambda m: m.slack[0].setlb(0.1),
        lambda m: m.objective.set_value(m.criterion + spread(m)),
    ]
    seen = set()
    for edit in edits:
        edit(model := MODELS["bounds"]())
        seen.add(identity(open_estimator(model)))
        assert identity(open_estimator(model.clone())) in seen
    assert len(seen) == len(edits)


@may_warn("draws covers only", "slopes upward", "too coarse")
def test_the_lsmd_bootstrap_gives_quantities_each_replications_shares():
    problem = md.simulate.interactive_effects(8, 8, nodes=5, seed=2).problem.replace(price="x", endogenous=[])
    target = 0.9 * md.lsmd(problem).own_elasticities().mean()
    options = {
        "bootstrap": 2,
        "workers": 1,
        "starts": 1,
        "constraints": {"response": f"mean_own_elasticity == {target}"},
    }
    draws = [md.lsmd(problem, formulation=f, **options).tables["bootstrap"] for f in ("reduced", "algebraic")]
    np.testing.assert_allclose(*draws, rtol=1e-4, equal_nan=False)


@may_warn("binds", "instruments are weak")
def test_solve_fills_import_suffixes_and_clears_stale_entries():
    model = MODELS["mpec"]()
    model.dual, model.ipopt_zU_out = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    model.cap = pyo.Constraint(expr=spread(model) <= 0.5)
    price = md.solve(model).shadow_prices["cap"]
    assert model.dual[model.cap] == price < 0
    model.cap.deactivate()
    spread(model).setub(0.5)
    md.solve(model)
    assert model.cap not in model.dual and model.ipopt_zU_out[spread(model)] == pytest.approx(price, rel=1e-5)
