"""Whatever smooth model Pyomo can hold is read whole."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import (
    LinearExpression,
    MaxExpression,
    MinExpression,
    MonomialTermExpression,
    SumExpression,
)
from small_models import model_of, solved, values, with_suffixes
from support import assert_exact_derivatives

import mpecdemand as md
from mpecdemand.solver.bridge import graph
from mpecdemand.solver.bridge.ipopt import solve_model
from mpecdemand.solver.bridge.nlp import Nlp


def stock(*flows):
    total = 0
    for flow in flows:
        total = 0.99 * total + flow
    return total


@pytest.mark.parametrize("depth", [600, 20_000])
def test_a_deep_linear_recurrence(depth):
    model = model_of([0.5] * depth, lambda *x: sum((variable - 1) ** 2 for variable in x), lambda *x: [stock(*x) <= 10])
    weights = 0.99 ** np.arange(depth)
    assert solved(model).cost() == pytest.approx((weights.sum() - 10) ** 2 / (weights @ weights))


def test_a_deep_recurrence_whose_levels_are_shared():
    model, total = model_of([1] * 20_000, lambda *x: 0), 0
    for flow in model.x.values():
        total = 0.5 * total + 0.49 * total + flow
    model.rows.add(total <= 10)
    program = Nlp(model)
    gradient = program.jacobian_matrix(program.start).toarray()[1] / program.row_scale[1]
    np.testing.assert_allclose(gradient[[program.place(x) for x in model.x.values()]], 0.99 ** np.arange(20_000)[::-1])


@pytest.mark.parametrize("depth", [600, 20_000])
def test_a_deep_nonlinear_recurrence(depth):
    def nested(x, sin=pyo.sin):
        for _ in range(depth):
            x = sin(x)
        return x

    model = model_of([0.004], None, lambda x: [nested(x) == nested(0.005, math.sin)])
    assert values(solved(model)) == pytest.approx([0.005])


def test_wide_and_narrow_layers_have_exact_derivatives():
    def shares(*x):
        total = 1 + sum(pyo.exp(variable * x[0]) for variable in x)
        return [pyo.log(pyo.exp(variable) / pyo.sqrt(pyo.log(total))) * total <= 1 for variable in x]

    assert_exact_derivatives(model_of(np.linspace(-1, 1, 70).tolist(), lambda *x: (stock(*x) - 1) ** 2 * x[3], shares))


def test_a_square_far_from_the_origin_keeps_its_digits():
    model = solved(model_of([0], lambda x: (x - 1e9) ** 2 + 1))
    assert values(model) == [1e9] and solve_model(model, {}).point.objective == 1


def test_mutable_params_are_read_without_the_graph(monkeypatch):
    model = model_of([1, 1])
    x, y = model.x.values()
    model.p = p = pyo.Param(range(4), initialize=dict(enumerate([2, 1, 3, -9])), mutable=True)
    model.rows.add((p[2], LinearExpression([MonomialTermExpression((p[0], x)), y]), None))
    model.rows.add(x - y == p[1] - 1)
    model.criterion = pyo.Expression(expr=SumExpression([p[0] * x**2, p[1] * y**2]))
    model.cost = pyo.Objective(expr=model.criterion)
    x.setlb(p[3])
    monkeypatch.delattr(graph.Graph, "flatten")
    assert values(solved(model)) == pytest.approx([1, 1])
    p[2] = 6
    assert values(solved(model)) == pytest.approx([2, 2])
    p[3] = 4
    assert values(solved(model)) == pytest.approx([4, 4])


@pytest.mark.parametrize(("target", "answer", "dual"), [(0, 1, 2), (1.5, 1.5, 0), (4, 2, -4)])
def test_a_ranged_row_binds_on_either_side(target, answer, dual):
    model = solved(with_suffixes(model_of([0], lambda x: (x - target) ** 2, lambda x: [(1, x, 2)])))
    assert [*values(model), model.dual[model.rows[1]]] == pytest.approx([answer, dual], abs=1e-7)


@pytest.mark.parametrize(
    "body",
    [
        lambda x, z: pyo.Expr_if(z <= 0.5, 2 * x, 0),
        lambda x, z: pyo.Expr_if(z >= 0.5, abs(x) + pyo.log(z), 2 * x),
        lambda x, z: abs(z) * x,
        lambda x, z: MaxExpression((z, 2)) * x,
        lambda x, z: -MinExpression((z, 2)) * x,
        lambda x, z: pyo.ceil(z**2 / 3) * x,
        lambda x, z: 2 * x + abs(x) * (z + 2),
        lambda x, z: 2 * x + pyo.sqrt((z + 2) * x**2),
        lambda x, z: (x - 1.5) ** (1 - z) + 2,
    ],
)
@pytest.mark.parametrize("hold", [lambda z: z.fix(), lambda z: setattr(z, "bounds", (-2, -2))])
def test_rough_functions_of_held_variables_are_honoured(body, hold):
    model = model_of([0, -2], lambda x, z: (x - 3) ** 2, lambda x, z: [body(x, z) <= 1])
    hold(model.x[1])
    assert values(solved(model)) == pytest.approx([0.5, -2])


@pytest.mark.parametrize(
    ("body", "name"),
    [(lambda x: pyo.Expr_if(x >= 0, 1, 2), "Expr_if"), (lambda x: pyo.exp(MaxExpression((x, 0))) * x, "max")],
)
def test_rough_functions_of_free_variables_are_refused(body, name):
    with pytest.raises(md.InputError, match=rf"'rows\[1\]' uses {name}"):
        Nlp(model_of([1], lambda x: x, lambda x: [body(x) <= 1]))


def with_constant_rows(level):
    model = model_of([0, 0], lambda x, z: (x - 3) ** 2, lambda x, z: [z == 0, x <= 2, pyo.exp(z) <= 1, z * x == 0])
    model.x[1].bounds = (5, 6)
    model.x[1].fix(level, skip_validation=True)
    return with_suffixes(model)


def test_constant_rows_stay_out_and_have_no_price():
    model = solved(with_constant_rows(0))
    assert [model.dual[row] for row in model.rows.values()] == pytest.approx([0, -2, 0, 0])
    program = Nlp(model)
    assert program.constraints == [model.rows[2]] and list(program.rows_of(model.rows)) == [0, 1, 0, 0]


def test_violated_constant_rows_are_named():
    run = solve_model(model := with_constant_rows(1), {})
    assert run.point.program.broken == [model.rows[1], model.rows[3]]
    assert (run.status, run.history, run.point.optimal) == ("infeasible", [], False) and run.point.violation > 0


@pytest.mark.parametrize("row", [lambda z: pyo.log(z - 1) <= 0, lambda z: 1e-12 * z == 0, lambda z: 1 / (z - 1) <= 0])
def test_an_undefined_or_tiny_constant_row_is_broken(row):
    model = model_of([1], None, lambda z: [row(z)])
    model.x.fix()
    assert Nlp(model).broken == [model.rows[1]]


def test_every_variable_may_be_fixed():
    model = model_of([1, 2], lambda x, y: x * pyo.exp(y), lambda x, y: [x <= y])
    model.x.fix()
    point = solve_model(model, {}).point
    assert point.optimal and [point.objective, *point.variable_duals(model.x.values())] == pytest.approx(
        [math.e**2] * 3
    )


@pytest.mark.parametrize("start", [0, None, -1])
def test_a_start_on_a_bound_is_moved_inside(start):
    assert values(solved(model_of([start], lambda x: x, lambda x: [1 / x <= 2], (0, None)))) == pytest.approx([0.5])
    assert values(solved(model_of([start], lambda x: x * pyo.log(x), None, (0, None)))) == pytest.approx([1 / math.e])


def test_a_start_is_not_pushed_out_of_a_narrow_domain():
    model = model_of([0], lambda x: -pyo.log(x) - pyo.log(0.004 - x), None, (0, 1))
    assert values(solved(model)) == pytest.approx([0.002])


def test_variables_without_values_start_where_the_model_is_defined():
    model = model_of([None, None], lambda x, y: x - pyo.log(x) + y**2 - pyo.log((x - y) ** 2) * 1e-12)
    assert values(solved(model)) == pytest.approx([1, 0], abs=1e-6)


def test_a_given_start_where_the_model_is_undefined_is_named():
    with pytest.raises(md.NumericalError, match="'cost' has no finite"):
        solved(model_of([-1], lambda x: x - pyo.log(x)))


def test_scaling_factors_come_from_every_block_and_the_outer_one_wins():
    outer = pyo.ConcreteModel()
    outer.inner = inner = model_of([1, 1, 1], lambda *x: sum(x), lambda *x: [sum(x) >= 1])
    outer.scaling_factor, inner.scaling_factor = pyo.Suffix(), pyo.Suffix()
    inner.scaling_factor.set_value(inner.x, 2, expand=False)
    inner.scaling_factor.update([(inner.x[1], 3), (inner.x[2], 4), (inner.rows[1], 6)])
    outer.scaling_factor[inner.x[2]] = 5
    for program in (Nlp(outer), Nlp(inner)):
        assert list(program.scale) == [2, 3, 5] and list(program.row_scale) == [1, 6]
    outer.scaling_factor[inner.x[2]] = 0
    with pytest.raises(md.InputError, match=r"scaling factor of 'inner.x\[2\]'"):
        Nlp(outer)


def test_an_objective_takes_the_factor_of_the_expression_it_is_built_on():
    model = model_of([1])
    model.criterion, model.scaling_factor = pyo.Expression(expr=model.x[0] ** 2), pyo.Suffix()
    model.cost = pyo.Objective(expr=model.x[0] - 2 * model.criterion, sense=pyo.maximize)
    model.scaling_factor[model.criterion] = 50
    assert Nlp(model).row_scale[0] == -50
    model.scaling_factor[model.cost] = 7
    assert (Nlp(model).row_scale[0], Nlp(model, objective_scale=3).row_scale[0]) == (-7, -3)
