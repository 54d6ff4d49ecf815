"""The answer is judged last, in the user's own units, whatever the scaling at the start."""

from math import log

import numpy as np
import pyomo.environ as pyo
import pytest
from small_models import (
    either_interface,  # noqa: F401
    model_of,
    solved,
    values,
)

from mpecdemand.solver.bridge.ipopt import run_once, solve_model
from mpecdemand.solver.bridge.nlp import Nlp
from mpecdemand.solver.bridge.optimality import Point

pytestmark = pytest.mark.usefixtures("either_interface")


def steep_row(start=50):
    return model_of([start], lambda x: (x - 3) ** 2, lambda x: [pyo.exp(x) <= 2])


@pytest.mark.parametrize("start", [30, 50, 200])
def test_a_steep_start_does_not_hide_a_violation(start):
    run = solve_model(model := steep_row(start), {})
    assert run.point.optimal and values(model) == pytest.approx([log(2)], abs=1e-7)
    assert run.point.duals == pytest.approx([log(2) - 3]) and run.point.binding.all()
    assert [step.number for step in run.history] == list(range(len(run.history)))


def test_a_single_run_that_ends_outside_a_row_is_not_optimal():
    assert not run_once(Nlp(steep_row()), {}, None, None).point.optimal


def test_repeats_share_the_iteration_limit():
    first = run_once(Nlp(steep_row()), {}, None, None).iterations
    run = solve_model(steep_row(), {"max_iter": first + 1})
    assert run.status == "iteration limit reached" and run.iterations == first + 2


@pytest.mark.parametrize("unit", [1e-20, 1e-10, 1e10, 1e20])
def test_the_units_of_a_row_do_not_matter(unit):
    run = solve_model(model := model_of([5], lambda x: (x - 3) ** 2, lambda x: [unit * x**3 <= unit]), {})
    assert run.point.optimal and values(model) == pytest.approx([1], abs=1e-7)
    assert run.point.duals * unit == pytest.approx([-4 / 3])


@pytest.mark.parametrize("unit", [1e-15, 1, 1e15])
@pytest.mark.parametrize("start", [0, 50])
def test_the_units_of_the_objective_do_not_matter(unit, start):
    assert values(solved(model_of([start], lambda x: unit * (pyo.exp(x) - 3 * x)))) == pytest.approx([log(3)])


def test_a_flat_minimum_is_accepted():
    assert solved(model_of([2], lambda x: x**10)).cost() < 1e-8


def test_a_large_multiplier_does_not_excuse_another_rows_slack():
    program = Nlp(model_of([0, 1], lambda x, y: 1e9 * x + y, lambda x, y: [x >= 0, y >= 0]))
    assert not Point.at(program, program.start, np.array([-1e9, -1.0])).optimal
    assert Point.at(program, np.zeros(2), np.array([-1e9, -1.0])).optimal


def test_the_rounding_of_large_terms_is_forgiven():
    model = model_of([1, 1], lambda x, y: (x - 0.3) ** 2 + y**2, lambda x, y: [3e13 * x - 7e13 * y == 0.1])
    assert values(solved(model)) == pytest.approx([0.3 * 49 / 58, 0.3 * 21 / 58])


def test_stepping_onto_a_bound_never_raises_the_objective():
    model = model_of([1e-3], lambda x: ((x / 5e-4) ** 2 - 1) ** 2, bounds=(0, None))
    assert values(solved(model)) == pytest.approx([5e-4])


def test_stepping_onto_a_bound_never_breaks_a_row():
    x, y = values(solved(model_of([0, 0], lambda x, y: y - x, lambda x, y: [x <= 1e9 * y], [(0, 10), (0, 1)])))
    assert x == pytest.approx(10) and x - 1e9 * y <= 1e-7 and y < 1e-7


def test_an_infeasible_model_is_called_so():
    run = solve_model(model_of([1], lambda x: x, lambda x: [x**2 <= -1]), {})
    assert run.status == "infeasible" and not run.point.optimal


def test_a_point_is_checked_again_at_the_models_values():
    model = model_of([0], lambda x: -((x - 3) ** 2), lambda x: [x <= 1], (-5, None), pyo.maximize)
    point = solve_model(model, {}).point
    assert point.reread().optimal and point.objective == pytest.approx(4)
    model.x[0].value = 1.5
    assert (point.reread().violation, point.reread().objective) == pytest.approx((0.5, 2.25))
    model.x[0].set_value(-6, skip_validation=True)
    assert point.reread().violation == pytest.approx(1)


def test_a_right_guess_at_the_multipliers_needs_no_iterations():
    model = model_of([1], lambda x: (x - 3) ** 2, lambda x: [x <= 1])
    run = solve_model(model, {}, guess=lambda program: np.array([0.0, 4.0]))
    assert run.point.optimal and run.iterations == 0
