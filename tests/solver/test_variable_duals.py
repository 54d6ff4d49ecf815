"""The derivative of the optimum in a bound, or in a held variable's value."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression
from small_models import model_of

from mpecdemand.solver.bridge.ipopt import solve_model

ROWS = {
    "linear": lambda x, z: x + 2 * z <= 4,
    "bilinear": lambda x, z: x * z + z**2 <= 4,
    "nonlinear": lambda x, z: pyo.exp(x / z) - pyo.sqrt(z) <= 1,
    "power": lambda x, z: x**z <= 2,
    "rough": lambda x, z: abs(-z) * x + MaxExpression((z, 0)) + pyo.floor(z) <= 4,
    "branch": lambda x, z: pyo.Expr_if(z >= 1, x * z, pyo.log(-z)) <= 2,
    "range": lambda x, z: pyo.inequality(-z, x, z**3 / 2),
}


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("name", ROWS)
def test_a_fixed_variables_dual_is_the_slope_of_the_optimum(name, sense):
    def optimum(level):
        model = model_of([1, level], lambda x, z: int(sense) * (x - 3 * z) ** 2, sense=sense)
        model.x[1].fix()
        model.rows.add(ROWS[name](*model.x.values()))
        point = solve_model(model, {}, objective_scale=3).point
        assert point.optimal
        return model.cost(), point.variable_duals(model.x.values())

    derivative = (optimum(1.501)[0] - optimum(1.499)[0]) / 0.002
    assert optimum(1.5)[1] == pytest.approx([0, derivative], rel=1e-5)


def test_bounds_have_duals_in_the_models_units():
    bounds = [(1, 5), (-5, -2), (-9, 9), (3, 3), (0, 1)]
    model = model_of([2, -3, 1, 3, 0], lambda a, b, c, d, unused: a**2 + b**2 + c**2 + pyo.exp(d), bounds=bounds)
    model.scaling_factor = pyo.Suffix()
    model.scaling_factor.update([(model.x[0], 10), (model.cost, 0.1)])
    assert solve_model(model, {}).point.variable_duals(model.x.values()) == pytest.approx([2, -4, 0, np.exp(3), 0])


@pytest.mark.parametrize("kink", [abs, pyo.sqrt, pyo.floor, lambda z: pyo.Expr_if(z >= 0, 1, 2)])
def test_only_the_variable_at_a_kink_has_no_dual(kink):
    model = model_of([0, 0, 2], lambda x, z, w: (x - 1) ** 2 + kink(z) + w**3)
    model.x[1].fix(), model.x[2].fix()
    np.testing.assert_allclose(solve_model(model, {}).point.variable_duals(model.x.values()), [0, np.nan, 12])
