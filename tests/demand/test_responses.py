"""The generic forms of probabilities and price responses, against the kernel's fast forms and finite differences."""

from dataclasses import fields

import numpy as np
import pyomo.core as pyo
import pytest
from demands import DEMANDS, known_demand
from support import differences

from mpecdemand.demand.responses import PairWeights, View, traced_view
from mpecdemand.kernel.generic import SymbolicLogit, choose, utilities_of
from mpecdemand.kernel.traced import Trace
from mpecdemand.solver.components.expressions import exponentials

values_of = np.vectorize(pyo.value, otypes=[float])
FORMULAS = [View.own_elasticities, View.elasticities, View.diversion_ratios, View.market_elasticity]


def fast_view(demand, effect=None):
    (view,) = demand.map(lambda choices: demand.view(choices, effect))
    assert not view.block.present.all()
    return view


def generic_copy(view):
    return View(**{field.name: getattr(view, field.name) for field in fields(View)})


@pytest.mark.parametrize("kind", DEMANDS)
def test_generic_probabilities_are_the_kernels(kind):
    demand = known_demand(kind)
    view = fast_view(demand)
    choices = view.choices
    delta = np.where(view.block.present, choices.delta, -1e4)[..., None]
    utilities = utilities_of(view.block, choices.tastes, delta, choices.coefficients, demand.theta.item)
    *nests, market = choose(view.block, utilities, [nest.scale for nest in view.nests])
    np.testing.assert_allclose(market.within, choices.probabilities, atol=1e-14)
    np.testing.assert_allclose(market.inclusive, choices.surplus, atol=1e-13)
    for generic, fast in zip(nests, view.nests, strict=True):
        np.testing.assert_allclose(generic.within[view.block.present], fast.within[view.block.present], atol=1e-13)


@pytest.mark.parametrize("kind", DEMANDS)
def test_probabilities_as_pyomo_expressions_are_the_kernels(kind):
    demand = known_demand(kind)
    first = np.flatnonzero(demand.table.markets.codes == 0)
    padded = demand.choices(np.array([0]))
    block = padded.block.trimmed(len(first), padded.block.weights.shape[2])
    model = pyo.ConcreteModel()
    model.delta = pyo.Var(range(len(first)), initialize=dict(enumerate(demand.delta[block.rows[0]])))
    delta = np.fromiter(model.delta.values(), dtype=object)[None, :, None]

    def log_sum(values, fork, products):
        scale = 1.0 if fork.nests is None else float(fork.scale[0, products[0], 0])
        totals = exponentials(values / scale).sum(axis=0) + float(fork.nests is None)
        return np.fromiter((scale * pyo.log(total) for total in totals), dtype=object)

    utilities = utilities_of(block, padded.tastes, delta, padded.coefficients, demand.theta.item)
    scales = [tier.scale[:, : len(first)] for tier in padded.tiers[:-1]]
    market = choose(block, utilities, scales, SymbolicLogit(exponentials, log_sum))[-1]
    np.testing.assert_allclose(values_of(market.within), padded.probabilities[:, : len(first)], atol=1e-14)


@pytest.mark.parametrize("kind", DEMANDS)
@pytest.mark.parametrize("variable", ["prices", "x"])
def test_fast_responses_are_the_generic_ones(kind, variable):
    demand = known_demand(kind)
    fast = fast_view(demand, demand.effect(variable))
    for formula in FORMULAS:
        np.testing.assert_allclose(formula(fast), formula(generic_copy(fast)), atol=1e-12, err_msg=formula.__name__)


@pytest.mark.parametrize("kind", [kind for kind in DEMANDS if kind != "two_levels"])
def test_traced_responses_are_the_fast_ones(kind):
    demand = known_demand(kind)
    fast = fast_view(demand)
    effect = demand.price_effect
    trace = Trace(demand.problem.tastes, demand.beta[effect.linear_indices], demand.theta, False)
    traced = traced_view(trace, fast.block, effect, demand.shares, demand.prices, demand.delta, None)
    for formula in FORMULAS:
        np.testing.assert_allclose(formula(traced).value, formula(fast), atol=1e-12, err_msg=formula.__name__)


@pytest.mark.parametrize("kind", DEMANDS)
def test_the_jacobian_is_that_of_the_quantities(kind):
    demand = known_demand(kind)
    view = fast_view(demand)
    rows = view.block.rows
    numerical = differences(lambda prices: demand.with_prices(prices).quantities, demand.prices)
    expected = numerical[rows[:, :, None], rows[:, None]] * view.present * view.present.mT
    np.testing.assert_allclose(view.jacobian, expected, atol=1e-8)
    tangent = view.traced_in_prices(np.arange(rows.shape[1])).quantities.tangent
    np.testing.assert_allclose(np.moveaxis(tangent[..., 0], 0, -1) * view.present, expected, atol=1e-8)


@pytest.mark.parametrize("kind", DEMANDS)
def test_products_without_the_jacobian_are_those_with_it(kind):
    view = fast_view(known_demand(kind))
    rng = np.random.default_rng(0)
    present = view.present * view.present.mT
    fixed, varying = rng.random((2, *present.shape)) * present * (1 - view.identity)
    weights = PairWeights(fixed + view.identity * present, varying, 0.3)
    values = rng.standard_normal(view.present.shape) * view.present
    matrix = (weights.fixed + 0.3 * varying) * view.jacobian.mT
    np.testing.assert_allclose(view.price_effects(weights, values), matrix @ values, atol=1e-13)
    np.testing.assert_allclose(view.transposed_price_effects(weights, values), matrix.mT @ values, atol=1e-13)
