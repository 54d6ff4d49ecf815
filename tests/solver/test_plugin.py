"""The bridge behaves as Pyomo's users expect a solver to, and other solvers leave the model alone."""

import pyomo.environ as pyo
import pytest
from small_models import model_of, solved, values, with_suffixes

import mpecdemand as md
from mpecdemand.solver.bridge.external import run_other_solver
from mpecdemand.solver.plugin import NAME

Condition = pyo.TerminationCondition


def cornered(sense=pyo.minimize):
    """At (1, -2, 3), held by a lower bound, an upper bound and a row."""
    bounds = [(1, 9), (-9, -2), (None, None)]
    return with_suffixes(
        model_of([5, -5, 5], lambda *x: int(sense) * sum(v**2 for v in x), lambda *x: [x[2] >= 3], bounds, sense)
    )


def multipliers(block, model=None):
    model = block if model is None else model
    x, lower, upper = model.x, block.ipopt_zL_out, block.ipopt_zU_out
    return [lower[x[0]], upper[x[0]], lower[x[1]], upper[x[1]], block.dual[model.rows[1]]]


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_suffixes_hold_the_objectives_derivative_in_each_bound(sense):
    assert multipliers(solved(cornered(sense))) == pytest.approx([int(sense) * dual for dual in (2, 0, 0, -4, 6)])


def test_a_solution_can_be_loaded_later():
    model = cornered()
    model.dual[model.rows[1]] = 99
    results = pyo.SolverFactory(NAME).solve(model, load_solutions=False)
    assert values(model) == [5, -5, 5] and model.dual[model.rows[1]] == 99
    model.solutions.load_from(results)
    assert values(model) == pytest.approx([1, -2, 3]) and multipliers(model) == pytest.approx([2, 0, 0, -4, 6])


def test_stale_multipliers_are_cleared():
    model = solved(cornered())
    model.rows.deactivate()
    assert len(solved(model).dual) == 0 and len(model.ipopt_zL_out) == 2
    pyo.SolverFactory(NAME).solve(model, options={"max_iter": 0})
    assert len(model.ipopt_zL_out) == 0


def test_suffixes_are_filled_on_every_block():
    outer = with_suffixes(pyo.ConcreteModel())
    outer.inner, outer.y = cornered(), pyo.Var()
    outer.row = pyo.Constraint(expr=outer.y == 1)
    for model in (outer, outer.inner):
        solved(model)
        assert multipliers(outer, outer.inner) == multipliers(outer.inner) == pytest.approx([2, 0, 0, -4, 6])
        assert outer.row in outer.dual and outer.row not in outer.inner.dual


def test_options_can_be_given_in_every_usual_way():
    by_attribute, by_key, by_text = (pyo.SolverFactory(NAME) for _ in range(3))
    by_attribute.options.max_iter, by_key.options["max_iter"] = 1, "1"
    by_text.set_options("max_iter=1")
    assert dict(by_attribute.options) == {"max_iter": 1}
    solvers = [by_attribute, by_key, by_text, pyo.SolverFactory(NAME, options={"max_iter": 1})]
    reports = [solver.solve(cornered()) for solver in solvers]
    reports.append(pyo.SolverFactory(NAME).solve(cornered(), options_string="mu_strategy=adaptive max_iter=1"))
    assert {report.solver.termination_condition for report in reports} == {Condition.maxIterations}
    assert pyo.check_optimal_termination(by_key.solve(cornered(), options={"max_iter": 99}))


def test_ordinary_keywords_work(tmp_path, capfd):
    solver, log = pyo.SolverFactory(NAME), tmp_path / "ipopt.log"
    assert solver.name == NAME and solver.version() >= (3, 14)
    assert solver.solve(cornered(), timelimit=1e-9).solver.termination_condition == Condition.maxTimeLimit
    solved(model_of([50], lambda x: (x - 3) ** 2, lambda x: [pyo.exp(x) <= 2]), logfile=log, keepfiles=True)
    assert log.read_text().count("EXIT") > 1 and capfd.readouterr().out == ""
    solved(cornered(), tee=True, symbolic_solver_labels=True)
    assert "EXIT" in capfd.readouterr().out
    with pytest.raises(md.InputError, match="Did you mean 'timelimit'"):
        solver.solve(cornered(), time_limit=5)


def test_a_loose_tolerance_is_met_as_asked():
    model = solved(cornered(), options={"tol": 1e-3})
    assert 1e-7 < model.x[2].value - 3 < 1e-3 and multipliers(model) == pytest.approx([2, 0, 0, -4, 6], abs=1e-3)


def test_a_model_needs_no_objective():
    assert values(solved(model_of([1], None, lambda x: [x**2 == 2]))) == pytest.approx([2**0.5])


def test_a_violated_constant_row_is_reported():
    model = cornered()
    model.x[2].fix(0)
    report = pyo.SolverFactory(NAME).solve(model).solver
    assert report.termination_condition == Condition.infeasible and "'rows[1]'" in report.message


@pytest.mark.parametrize("nested", [False, True])
def test_another_solver_is_given_a_copy(nested):
    model = cornered(pyo.maximize)
    if nested:
        outer = pyo.ConcreteModel()
        outer.part = pyo.Block()
        outer.part.transfer_attributes_from(model)
        model = outer.part
    model.del_component("dual")
    objective, names = model.cost.expr, list(model.component_map())

    class Watched(type(pyo.SolverFactory(NAME))):
        def solve(self, given, **keywords):
            assert given is not model and model.cost.expr is objective and list(model.component_map()) == names
            return super().solve(given, **keywords)

    _, status, point = run_other_solver(model, Watched(), {}, 10.0)
    assert status == "optimal" and point.optimal
    assert [*values(model), *point.duals] == pytest.approx([1, -2, 3, -6])


def test_another_solvers_integers_are_held_for_the_check():
    pytest.importorskip("highspy")
    model = model_of([0, 0], lambda x, n: -x - 3 * n, lambda x, n: [x + 2 * n <= 5], (0, 9))
    model.x[1].domain = pyo.Integers
    point = run_other_solver(model, "highs", {}, None)[2]
    assert point.optimal and values(model) == pytest.approx([1, 2]) and not model.x[1].fixed


def test_another_solver_can_be_given_a_deep_expression():
    model = model_of([0], lambda x: (x - 3) ** 2)
    model.rate, total = pyo.Param(initialize=0.5, mutable=True), 0
    model.flow = pyo.Expression(expr=2 * model.x[0])
    for _ in range(3000):
        total = model.rate * total + model.flow
    model.cap = pyo.Constraint(expr=(None, total, 8))
    point = run_other_solver(model, pyo.SolverFactory(NAME), {}, None)[2]
    assert point.optimal and [*values(model), *point.duals] == pytest.approx([2, -0.5])
