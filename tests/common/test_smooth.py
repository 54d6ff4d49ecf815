"""Functions built from one another, their warm starts, and their adapter to Pyomo."""

import numpy as np
import pyomo.environ as pyo
import pytest
from industries import industry
from support import differences, simulated

import mpecdemand as md
from mpecdemand.common.smooth import WarmStart
from mpecdemand.common.smooth_algebra import Inputs, Product, Stacked, WeightedSums
from mpecdemand.estimators.shocks.shocks import Shocks
from mpecdemand.kernel.mean_utilities import InvertedShares
from mpecdemand.solver.components.evaluator import Evaluator
from mpecdemand.solver.components.greybox import SmoothBox

X = np.array([0.5, -1.5, 2.0, 7.0])


def cubic():
    """Return A (x0 x1 x0, x1 x2 x1, x2), which uses one product twice, and the same function written out."""
    matrix = np.random.default_rng(0).normal(size=(2, 3))
    first = Inputs([0, 1])
    smooth = WeightedSums(matrix, Stacked([Product(Product(first, Inputs([1, 2])), first), Inputs([2])]))
    return smooth, lambda x: matrix @ [x[0] ** 2 * x[1], x[1] ** 2 * x[2], x[2]]


def test_the_chain_rule_matches_finite_differences():
    smooth, plain = cubic()
    at, weights = smooth.at(X), np.array([2.0, -3.0])
    np.testing.assert_allclose(at.value, plain(X))
    np.testing.assert_allclose(at.jacobian, differences(plain, X), atol=1e-8)
    np.testing.assert_allclose(
        at.hessian(weights), differences(lambda x: weights @ smooth.at(x).jacobian, X), atol=1e-8
    )
    assert smooth.inputs == [0, 1, 2]


def test_a_criterion_knows_which_parameters_enter_it_linearly():
    problem = industry(small=True).problem
    criterion = md.mpec_model(problem).estimator.stage.criterion
    linear = [name for p, name in enumerate(problem.parameter_names) if p not in criterion.nonlinear_inputs]
    assert linear == ["beta[const]", "beta[x]", "gamma[const]", "gamma[x]", "gamma[w]"]


def test_an_evaluation_stays_at_its_point_whatever_is_evaluated_later():
    made = industry(small=True)
    shocks, truth = Shocks(made.problem, made.problem.shares), made.truth.to_numpy()
    weights = np.random.default_rng(0).normal(size=shocks.omega.size)
    fresh, warm_start = shocks.omega.at(truth), WarmStart()
    held = warm_start.evaluate(shocks.omega, truth)
    for factor in (1.1, 0.9):
        assert np.abs(warm_start.evaluate(shocks.omega, factor * truth).jacobian - fresh.jacobian).max() > 1e-3
    warm_start.release()
    np.testing.assert_allclose(held.jacobian, fresh.jacobian, atol=1e-10)
    np.testing.assert_allclose(held.hessian(weights), fresh.hessian(weights), atol=1e-9)


def test_moments_that_share_an_inversion_differentiate_it_once(monkeypatch):
    made = industry(small=True)
    criterion = md.mpec_model(made.problem.replace(covariance_instruments="1")).estimator.stage.criterion
    calls, theta_hessian = [], InvertedShares.theta_hessian
    monkeypatch.setattr(InvertedShares, "theta_hessian", lambda *given: calls.append(1) or theta_hessian(*given))
    at = criterion.at(made.truth.to_numpy())
    numerical = differences(lambda x: at.value @ criterion.at(x).jacobian, at.x)
    np.testing.assert_allclose(at.hessian(at.value), numerical, atol=1e-6)
    assert len(calls) == 1


def test_a_wild_trial_point_is_refused_but_a_deliberate_move_is_not():
    problem = simulated().problem
    delta, truth = Shocks(problem, problem.shares).delta, simulated().truth.to_numpy()
    far = np.where(np.array(problem.parameter_names) == "sigma[x]", 150.0, truth)
    near = delta.at(truth)
    assert np.isfinite(near.jacobian).all()
    with pytest.raises(md.NumericalError, match="too long"):
        delta.at(far, near)
    assert delta.share_residual(far[problem.theta], WarmStart.after(near).evaluate(delta, far).value) < 1e-9


def test_a_kept_hessian_follows_the_size_of_its_weights_and_gives_way_to_others():
    smooth, model = cubic()[0], pyo.ConcreteModel()
    model.x, model.y = pyo.Var(range(4)), pyo.Var(range(2))
    box = SmoothBox(Evaluator(list(model.x.values())), outputs=smooth, keeps_hessian=True)
    box.attach(model, list(model.y.values()), "A cubic.")
    weights = np.array([2.0, -3.0])
    for x, given in [(X, weights), (X, 3 * weights), (X, -weights), (X, np.array([1.0, 1.0])), (1.01 * X, np.ones(2))]:
        box.set_input_values(x[:3])
        box.set_output_constraint_multipliers(given)
        expected = np.tril(smooth.at(x).hessian(given)[:3, :3])
        np.testing.assert_allclose(box.evaluate_hessian_outputs().toarray(), expected, rtol=1e-12)
