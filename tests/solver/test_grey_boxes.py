"""Grey boxes with objectives, fixed outputs, domains and scaling."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock, ExternalGreyBoxModel
from scipy import sparse
from small_models import model_of, solved, values
from support import assert_exact_derivatives

import mpecdemand as md
from mpecdemand.solver.bridge.ipopt import solve_model


class Logarithm(ExternalGreyBoxModel):
    """y = log(x), which raises at 0."""

    def input_names(self):
        return ["x"]

    def output_names(self):
        return ["y"]

    def set_input_values(self, inputs):
        self.x = float(inputs[0])

    def set_output_constraint_multipliers(self, multipliers):
        (self.multiplier,) = multipliers

    def evaluate_outputs(self):
        return np.array([math.log(self.x)])

    def evaluate_jacobian_outputs(self):
        return sparse.coo_matrix(([1 / self.x], ([0], [0])))

    def evaluate_hessian_outputs(self):
        return sparse.coo_matrix(([-self.multiplier / self.x**2], ([0], [0])))


class Costly(Logarithm):
    """Adds x^2 / 2 to the objective, and gives no Hessian for that."""

    def has_objective(self):
        return True

    def evaluate_objective(self):
        return self.x**2 / 2

    def evaluate_grad_objective(self):
        return np.array([self.x])


class CostlyAndCurved(Costly):
    def evaluate_hessian_objective(self):
        return sparse.coo_matrix([[1.0]])


def boxed(box, objective, start=1, lower=0):
    model = model_of([start, None], objective, bounds=[(lower, None), (None, None)])
    model.box = ExternalGreyBoxBlock()
    model.box.set_external_model(box, inputs=[model.x[0]], outputs=[model.x[1]])
    return model


@pytest.mark.parametrize("box", [Costly, CostlyAndCurved])
def test_a_boxs_objective_is_added_to_the_models(box):
    assert values(solved(boxed(box(), lambda x, y: -4 * y))) == pytest.approx([2, math.log(2)])
    assert values(solved(boxed(box(), None, 5, 3))) == pytest.approx([3, math.log(3)])


@pytest.mark.parametrize(("start", "lower"), [(0, 0), (None, 0), (None, None)])
def test_a_box_need_not_be_defined_at_the_start(start, lower):
    assert values(solved(boxed(Logarithm(), lambda x, y: x - y, start, lower))) == pytest.approx([1, 0], abs=1e-7)


def test_a_box_need_not_be_defined_on_a_bound_near_the_answer():
    assert solved(boxed(Logarithm(), lambda x, y: 1e4 * x - y)).x[0].value == pytest.approx(1e-4)


def test_a_fixed_output_is_a_constraint_with_a_price():
    model = boxed(Logarithm(), lambda x, y: x**2)
    model.x[1].fix(1)
    point = solve_model(model, {}).point
    assert point.optimal and model.x[0].value == pytest.approx(math.e)
    assert point.variable_duals([model.x[1]]) == pytest.approx([2 * math.e**2])


@pytest.mark.parametrize(("output", "broken"), [(0, []), (1, ["box.outputs[y]"])])
def test_a_box_with_nothing_free_is_constant(output, broken):
    model = boxed(Logarithm(), lambda x, y: x)
    model.x[0].fix(), model.x[1].fix(output)
    point = solve_model(model, {}).point
    assert point.program.broken == broken and point.optimal == (not broken)


def test_two_blocks_may_share_a_box():
    model = boxed(box := Logarithm(), None)
    model.other = ExternalGreyBoxBlock(external_model=box)
    x, y = model.other.inputs["x"], model.other.outputs["y"]
    x.setlb(0)
    model.cost = pyo.Objective(expr=model.x[0] - 2 * model.x[1] + x - 3 * y)
    assert [solved(model).x[0].value, x.value] == pytest.approx([2, 3])


def with_factors():
    model = boxed(CostlyAndCurved(), lambda x, y: -4 * y)
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    model.scaling_factor.update([(model.x[0], 10), (model.x[1], -0.2), (model.cost, 7)])
    return model


@pytest.mark.parametrize("rename", [True, False])
def test_a_model_made_by_scale_model_has_the_same_answer(rename):
    model, scaling = with_factors(), pyo.TransformationFactory("core.scale_model")
    scaled = scaling.create_using(model, rename=rename)
    assert_exact_derivatives(scaled)
    scaling.propagate_solution(solved(scaled), model)
    assert values(model) == pytest.approx([2, math.log(2)])


def test_a_model_scaled_twice_is_refused():
    scaling = pyo.TransformationFactory("core.scale_model")
    with pytest.raises(md.InputError, match="core.scale_model"):
        solved(scaling.create_using(scaling.create_using(with_factors())))
