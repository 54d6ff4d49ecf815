"""The margins as a function of the parameters, against finite differences and the simulator's own costs."""

import numpy as np
import pytest
from industries import MODELS, industry
from support import differences

from mpecdemand.demand.effects import Effect
from mpecdemand.kernel.mean_utilities import MeanUtilities
from mpecdemand.supply.margins import Margins


@pytest.mark.parametrize("tastes", MODELS)
@pytest.mark.parametrize("estimate", [False, True])
def test_margins_and_their_derivatives_are_exact(tastes, estimate):
    made = industry(tastes, small=True, estimate=estimate)
    problem, truth = made.problem, made.truth[made.problem.parameter_names].to_numpy()
    utilities = MeanUtilities(problem.markets, problem.shares, first=problem.n_beta)
    margins = Margins(problem, utilities, Effect.of(problem, problem.table, "prices"))
    at, weights = margins.at(truth), np.random.default_rng(0).standard_normal(margins.size)
    prices, x, w, omega = map(problem.table.numbers, ("prices", "x", "w", "omega"))
    np.testing.assert_allclose(prices - at.value, 0.5 + 0.1 * x + w + omega, atol=1e-8)
    np.testing.assert_allclose(at.jacobian, differences(lambda v: margins.at(v, at).value, truth), atol=1e-6)
    numerical = differences(lambda v: weights @ margins.at(v, at).jacobian, truth)
    np.testing.assert_allclose(at.hessian(weights), numerical, atol=1e-5, rtol=1e-5)
