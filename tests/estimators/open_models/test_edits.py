"""Whatever a user does to a model is honoured, or refused by name, and a solve leaves its structure alone."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from support import MODELS, may_warn, simulated, spread

import mpecdemand as md
from mpecdemand.kernel.mean_utilities import InvertedShares

FORMULATIONS = ["reduced", "full", "algebraic"]


def structure(model):
    """Every component, row, bound and fixed value, by identity."""
    rows = model.component_data_objects((pyo.Constraint, pyo.Objective, pyo.Expression))
    return (
        [(id(part), part.active) for part in model.component_objects()],
        [(id(row), id(row.expr), getattr(row, "active", True)) for row in rows],
        [(id(v), v.bounds, v.fixed and v.value) for v in model.component_data_objects(pyo.Var)],
    )


def assert_feasible(model):
    """By Pyomo's own evaluation, and by each grey box's."""
    for row in model.component_data_objects(pyo.Constraint, active=True):
        assert min(row.lslack(), row.uslack()) > -1e-6, row.name
    for variable in model.component_data_objects(pyo.Var):
        low, high = variable.bounds
        assert variable.fixed or (low is None or variable.value >= low) and (high is None or variable.value <= high)
    for block in model.component_data_objects(ExternalGreyBoxBlock, active=True):
        box = block.get_external_model()
        box.set_input_values(np.array([variable.value for variable in block.inputs.values()]))
        np.testing.assert_allclose([v.value for v in block.outputs.values()], box.evaluate_outputs(), atol=1e-6)


def slope(block):
    return list(block.beta.values())[1]


def draw_edit(rng, free, number):
    """One edit, as a function of the whole model and the estimator's block. Any few of them can hold together."""
    sigma, beta, name = max(free.params.iloc[-1], 0.3), free.params.iloc[1], f"edit{number}"
    size, nudge = float(rng.uniform(0.7, 0.95)), float(rng.uniform(0.0, 0.02))

    def constrain(root, block):
        home = [root, block, block.demand][int(size * 1000) % 3]
        home.add_component(name, pyo.Constraint(expr=spread(block) + 0.1 * spread(block) ** 3 <= size * sigma))

    def through_a_variable(root, block):
        root.add_component(name + "_cap", cap := pyo.Var(bounds=(0, size * sigma), initialize=0.1))
        root.add_component(name, pyo.Constraint(expr=spread(block) <= cap))

    def bound(root, block):
        spread(block).setub(size * sigma)

    def floor(root, block):
        root.add_component(name, pyo.Constraint(expr=slope(block) + spread(block) >= beta + nudge))

    def fix(root, block):
        spread(block).fix(0.6 * sigma)

    def unfix(root, block):
        spread(block).unfix()

    def deactivate(root, block):
        rows = [row for row in root.component_objects(pyo.Constraint, active=True) if "edit" in row.local_name]
        for row in sorted(rows, key=lambda row: row.local_name)[:1]:
            row.deactivate()

    def leave_out_own_rows(root, block):
        for c in range(0, len(getattr(block, "slack", ())), 7):
            block.upper[c].deactivate()

    edits = [constrain, through_a_variable, bound, floor, fix, unfix, deactivate, leave_out_own_rows]
    return edits[rng.integers(len(edits))]


@pytest.mark.parametrize("method", MODELS)
@pytest.mark.parametrize("seed", range(9))
@may_warn("deactivated or rewritten", "binds", "instruments are weak", "too coarse")
def test_random_edits_give_the_answer_of_a_fresh_model_with_the_same_edits(method, seed):
    rng, options = np.random.default_rng([seed, len(method)]), {"formulation": FORMULATIONS[seed % 3]}
    free, edits = md.solve(MODELS[method]()), []
    root = block = MODELS[method](**options)
    for number in range(8):
        move = rng.choice(["edit", "edit", "edit", "solve", "clone", "embed"])
        if move == "edit":
            edits.append(draw_edit(rng, free, number))
            edits[-1](root, block)
        elif move == "solve":
            assert md.solve(root).converged
        elif move == "clone":
            root, block = (copy := root.clone()), copy if block is root else copy.find_component(block)
        else:
            outer = pyo.ConcreteModel()
            outer.inner, root = root, outer
    before = structure(root)
    fit = md.solve(root)
    assert fit.converged and structure(root) == before
    assert_feasible(root)
    assert fit.objective == pytest.approx(block.objective(), rel=1e-9, abs=1e-18)
    assert fit.params.iloc[-1] == spread(block).value
    fresh = MODELS[method]()
    for edit in edits:
        edit(fresh, fresh)
    reference = md.solve(fresh)
    assert fit.objective == pytest.approx(reference.objective, rel=1e-4, abs=1e-10)
    np.testing.assert_allclose(fit.params, reference.params, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize(
    "build",
    [
        lambda **o: md.mpec_model(md.simulate.vincent(15, 5, 8).problem, steps=3, optimal_instruments=True, **o),
        lambda **o: md.bounds_model(md.simulate.zero_shares(8, 15, 6, intercept=-7).problem, r_max=4, bootstrap=2, **o),
        lambda **o: md.lsmd_model(
            md.simulate.interactive_effects(12, 10, nodes=7, seed=2).problem.replace(instruments="I(x**2) + I(x**3)"),
            **o,
        ),
    ],
    ids=list(MODELS),
)
@may_warn("binds", "draws covers only")
def test_steps_searches_and_bootstraps_change_no_component(build, formulation):
    model = build(formulation=formulation, starts=2, workers=1)
    model.demand.mine = pyo.Constraint(expr=spread(model) ** 2 <= 0.04)
    before = structure(model)
    fit = md.solve(model)
    assert fit.converged and structure(model) == before and "demand.mine" in fit.shadow_prices
    assert_feasible(model)


@may_warn("binds")
def test_a_fallback_keeps_what_was_put_on_the_demand_block(monkeypatch):
    reference = simulated().problem
    expected = md.mpec(reference, bounds={"sigma[x]": [0, 0.5]})
    model = md.mpec_model(reference)
    model.demand.cap = pyo.Constraint(expr=model.sigma["x"] ** 2 <= 0.25)
    before = structure(model)
    monkeypatch.setattr(InvertedShares, "theta_hessian", lambda *_: np.full((2, 2), np.nan))
    fit = md.solve(model)
    assert fit.converged and "full formulation" in fit.details["Solver"] and structure(model) == before
    np.testing.assert_allclose(fit.params, expected.params, rtol=1e-5)
    assert fit.shadow_prices["demand.cap"] == pytest.approx(expected.shadow_prices["sigma[x]"], rel=1e-4)


@may_warn("instruments are weak", "too coarse")
def test_deactivated_moments_stay_out_of_every_step_and_of_the_errors():
    problem = md.simulate.vincent(15, 5, 8).problem
    model, names = md.mpec_model(problem, formulation="algebraic"), problem.instruments.excluded
    for r in range(len(model.moments) - 3, len(model.moments)):
        model.demand.statistic.definition[r].deactivate()
    with pytest.warns(md.EstimationWarning, match=r"deactivated or rewritten \(demand.statistic.definition\[10\]"):
        fit = md.solve(model)
    fewer = md.mpec(problem.replace(instruments=names[:-3]))
    np.testing.assert_allclose([fit.params, fit.std_errors], [fewer.params, fewer.std_errors], rtol=1e-5)
    assert (fit.j_test.statistic, fit.j_test.df) == pytest.approx((fewer.j_test.statistic, fewer.j_test.df))
    assert fit.statistics["edited"]


def test_a_rewritten_row_of_the_estimators_own_survives_the_iota_steps():
    model = md.bounds_model(md.simulate.zero_shares(8, 15, 6, intercept=-7).problem, r_max=4)
    model.upper[0].set_value(model.slack[0] >= 0.3)
    with pytest.warns(md.EstimationWarning, match=r"rewritten \(upper\[0\]\)"):
        fit = md.solve(model)
    assert fit.converged and len(fit.tables["iota_path"]) > 1 and model.slack[0].value == pytest.approx(0.3, abs=1e-6)


@may_warn("deactivated or rewritten", "binds")
def test_the_bounds_answer_is_that_of_the_model_as_it_stands():
    model = MODELS["bounds"]()
    whole = md.solve(model)
    worst = list(whole.tables["binding_cubes"].index[:2])
    for c in worst:
        model.upper[c].deactivate()
        model.lower[c].deactivate()
    fit, direct = md.solve(model), model.clone()
    pyo.assert_optimal_termination(pyo.SolverFactory("mpecdemand_ipopt").solve(direct))
    assert fit.objective < 0.9 * whole.objective and fit.objective == pytest.approx(direct.objective(), rel=1e-3)
    assert not set(worst) & set(fit.tables["binding_cubes"].index)
    model.slack[3].setlb(0.5)
    assert md.solve(model).converged and model.slack[3].value == 0.5


@may_warn("binds")
def test_a_bound_that_cuts_off_the_last_answer_is_met():
    model = MODELS["bounds"]()
    cap = 0.5 * md.solve(model).params["sigma[x]"]
    spread(model).setub(cap)
    assert md.solve(model).params["sigma[x]"] == pytest.approx(cap)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda m: m.del_component("moments"), "'moments' was deleted or replaced"),
        (lambda m: m.moment_weighting.root[0].set_value(2.0), "'moment_weighting.root' was changed"),
        (lambda m: spread(m).set_value(None), r"'sigma\[x1\]' has no value"),
        (lambda m: m.objective.deactivate(), "one active objective"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(edit, message):
    edit(model := MODELS["mpec"](formulation="algebraic"))
    with pytest.raises(md.InputError, match=message):
        md.solve(model)


def test_a_rescaled_model_is_refused():
    scaled = pyo.TransformationFactory("core.scale_model").create_using(MODELS["mpec"](formulation="algebraic"))
    with pytest.raises(md.InputError, match="scale_model"):
        md.solve(scaled)


def test_a_quantity_that_is_switched_off_matters_only_while_it_is_used():
    model = md.mpec_model(simulated().problem, steps=1)
    mean = md.Quantities(model).mean_own_elasticity()
    model.quantities.deactivate()
    assert not md.solve(model).statistics["edited"]
    model.target = pyo.Constraint(expr=mean == -3)
    with pytest.warns(md.EstimationWarning, match="deactivated or rewritten .quantities"):
        md.solve(model)


@pytest.mark.parametrize("method", MODELS)
@pytest.mark.parametrize("how", ["assigned", "by a rule"])
@may_warn("binds", "instruments are weak")
def test_a_model_works_the_same_as_a_block(method, how):
    alone, outer = MODELS[method](), pyo.ConcreteModel("firm")
    outer.part = MODELS[method]() if how == "assigned" else pyo.Block(rule=lambda _: MODELS[method]())
    for block in (alone, outer.part):
        block.cap = pyo.Constraint(expr=spread(block) ** 2 <= 0.04)
    expected, fit = md.solve(alone), md.solve(outer.part)
    np.testing.assert_allclose([fit.params, fit.std_errors], [expected.params, expected.std_errors], rtol=1e-9)
    assert fit.notes == expected.notes and fit.shadow_prices == pytest.approx(expected.shadow_prices)
    assert md.distance_test(outer.part).statistic == pytest.approx(md.distance_test(alone).statistic)

    outer.tighter = pyo.Constraint(expr=spread(outer.part) <= 0.1)
    for call in (md.solve, md.distance_test):
        with pytest.raises(md.InputError, match="'part' is constrained from outside, by tighter"):
            call(outer.part)
    whole = md.solve(outer)
    assert whole.params.iloc[-1] == pytest.approx(0.1) and whole.shadow_prices["tighter"] < 0
    assert whole.shadow_prices["part.cap"] == 0


def test_a_parents_variable_is_shared_and_experiments_leave_it_alone():
    outer = pyo.ConcreteModel()
    outer.cap, outer.part = pyo.Var(bounds=(0, 0.5), initialize=0.3), MODELS["mpec"]()
    outer.part.link = pyo.Constraint(expr=spread(outer.part) == outer.cap)
    assert md.profile_interval(outer.part, outer.cap)["upper"] == pytest.approx(0.5) and outer.cap.value == 0.3
    outer.floor = pyo.Constraint(expr=outer.cap >= 0.4)
    with pytest.raises(md.InputError, match="by floor"):
        md.solve(outer.part)
    outer.other = MODELS["mpec"]()
    with pytest.raises(md.InputError, match=r"several estimators \(part, other\)"):
        md.solve(outer)
