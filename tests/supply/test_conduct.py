"""`Conduct`: Bertrand's fast code against its generic conditions, and a new game that is nothing but its conditions."""

import ast
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyomo.core as pyo
import pytest
from demands import DEMANDS, known_demand, mean_utilities
from industries import GAMMA, simulate
from scipy import optimize
from support import differences

import mpecdemand as md
from mpecdemand.demand.effects import Effect
from mpecdemand.demand.responses import View, traced_view
from mpecdemand.kernel.generic import solve
from mpecdemand.kernel.traced import Trace
from mpecdemand.supply.conditions import ExplicitMargins
from mpecdemand.supply.conduct import Conduct
from mpecdemand.supply.equilibria import Sellers
from mpecdemand.supply.games import factory
from mpecdemand.supply.games.bertrand import Bertrand
from mpecdemand.supply.margins import Margins
from mpecdemand.supply.ownership import FirmWeight, Ownership
from mpecdemand.supply.scenarios.changes import Change

SHAPE = (16, 6, (4, 7), 1)


class GenericBertrand(Bertrand):
    """Bertrand's conditions, without any of its fast code."""

    incentives = Conduct.incentives
    derivatives = Conduct.derivatives
    explicit_conditions = Conduct.explicit_conditions


class Cournot(Conduct):
    """Firms set quantities, so margin[j] = -(the sum over k of W[j, k] * retained[k] * q[k] * dp[k] / dq[j])."""

    title = "Cournot"

    def conditions(self, view, retained=1.0):
        weighted = self.ownership.pair_weights(view.block).matrix() * self.inverse_jacobian(view).mT
        return ExplicitMargins.of(view, -(weighted @ (view.quantities * retained)), scale=view.prices)

    def profit_hessian(self, view, price_jacobian):
        # A marginal profit is minus the residual times the price.
        return -view.prices * price_jacobian @ self.inverse_jacobian(view)

    def inverse_jacobian(self, view):
        return solve(view.jacobian - view.identity * view.block.absent[..., None], view.identity)


@pytest.fixture
def cournot(monkeypatch):
    """Make the factory give Cournot, as it will when a problem can ask for that."""
    monkeypatch.setitem(factory.GAMES, "bertrand", Cournot)


def tangled_ownership(demand):
    return Ownership(demand.table.labels("firm_ids"), [FirmWeight(0, 1, 0.4)], rival_weight=0.1)


def retained_fractions(demand):
    return np.random.default_rng(0).uniform(0.7, 1, len(demand.table))


@pytest.mark.parametrize("kind", DEMANDS)
def test_bertrands_fast_incentives_are_the_generic_ones(kind):
    demand = known_demand(kind)
    (view,) = demand.map(demand.view)
    fast, generic = (
        game(tangled_ownership(demand)).incentives(view, retained_fractions(demand))
        for game in (Bertrand, GenericBertrand)
    )
    assert type(fast) is not type(generic)
    present = view.block.present
    pairs = present[:, :, None] & present[:, None]
    margins = generic.margins()
    cost_slopes = None if view.deflated else 0.3 * present
    np.testing.assert_allclose(fast.margins(), margins, atol=1e-12)
    np.testing.assert_allclose(fast.margin_jacobian(), generic.margin_jacobian(), atol=1e-12)
    for method, at, mask in [
        (lambda game, m: game.residuals(m), 1.3 * margins, present),
        (lambda game, m: game.price_jacobian(m, cost_slopes), 1.3 * margins, pairs),
        (lambda game, m: game.profit_hessian(m, cost_slopes), margins, pairs),
    ]:
        np.testing.assert_allclose(method(fast, at)[mask], method(generic, at)[mask], atol=1e-11)


@pytest.mark.parametrize("kind", DEMANDS)
def test_bertrands_fast_equilibrium_is_the_generic_one(kind):
    demand = known_demand(kind)
    sellers = Sellers(0.6 * demand.prices, retained_fractions(demand), demand.table.labels("firm_ids").codes > 0)
    fast, generic = (
        game(tangled_ownership(demand)).equilibrium(demand, sellers) for game in (Bertrand, GenericBertrand)
    )
    assert not fast.failures and not generic.failures and not np.allclose(fast.demand.prices, demand.prices)
    np.testing.assert_allclose(fast.demand.prices, generic.demand.prices, rtol=1e-10)


@pytest.mark.parametrize("kind", [kind for kind in DEMANDS if kind != "two_levels"])
@pytest.mark.parametrize("conduct", [0.0, 0.3, "estimate"])
def test_bertrands_fast_derivatives_are_the_generic_ones(kind, conduct, monkeypatch):
    demand = known_demand(kind)
    problem = demand.problem.replace(supply="1 + w", supply_instruments="x + others(w)", conduct=conduct)
    parameters = np.concatenate([demand.beta, demand.theta, [0.0, 0.0], [0.2] if conduct == "estimate" else []])
    fast = Margins(problem, mean_utilities(problem), demand.price_effect).at(parameters)
    monkeypatch.setitem(factory.GAMES, "bertrand", GenericBertrand)
    generic = Margins(problem, mean_utilities(problem), demand.price_effect).at(parameters)
    assert type(fast.derivatives) is not type(generic.derivatives)
    weights = np.random.default_rng(0).standard_normal(len(demand.table))
    np.testing.assert_allclose(fast.value, generic.value, atol=1e-11)
    np.testing.assert_allclose(fast.jacobian, generic.jacobian, atol=1e-10)
    np.testing.assert_allclose(fast.hessian(weights), generic.hessian(weights), atol=1e-9)


@pytest.mark.parametrize("kind", DEMANDS)
def test_bertrands_conditions_as_pyomo_expressions_are_those_in_numbers(kind):
    whole = known_demand(kind)
    market = Change.of_rows(whole, np.flatnonzero(whole.table.markets.codes == 0)).demand()
    view = market.view(market.choices())
    model = pyo.ConcreteModel()
    model.x = pyo.VarList()

    def variables(values):
        made = np.fromiter((model.x.add() for _ in range(values.size)), dtype=object)
        for variable, value in zip(made, values.ravel().tolist(), strict=True):
            variable.value = value
        return made.reshape(values.shape)

    symbolic = View(
        view.block,
        *map(variables, (view.shares, view.prices, view.marginal, view.probabilities)),
        deflated=view.deflated,
        weights=view.weights,
        nests=[replace(nest, scale=variables(nest.scale), within=variables(nest.within)) for nest in view.nests],
    )
    conduct = Bertrand(Ownership(market.table.labels("firm_ids")))
    margins = 0.3 * view.prices
    residuals = conduct.at([variables(np.array([0.2]))]).conditions(symbolic).residuals(variables(margins))
    expected = conduct.at([0.2]).incentives(view).residuals(margins[..., 0])
    np.testing.assert_allclose([pyo.value(residual) for residual in residuals.ravel()], expected[0], atol=1e-12)


def best_quantities(demand, firm_rows, costs, retained):
    """Maximise one firm's profit over its quantities in one market, with the prices that clear it found afresh."""
    rows = np.flatnonzero(demand.table.markets.codes == demand.table.markets.codes[firm_rows[0]])
    is_own = np.isin(rows, firm_rows)

    def log_quantities(market_prices):
        prices = demand.prices.copy()
        prices[rows] = market_prices
        return np.log(demand.with_prices(prices).quantities[rows])

    def loss(own_log_quantities):
        wanted = np.log(demand.quantities[rows])
        wanted[is_own] = own_log_quantities
        prices = optimize.root(lambda p: log_quantities(p) - wanted, demand.prices[rows], tol=1e-13).x
        profits = (prices * retained[rows] - costs[rows]) * np.exp(wanted)
        return -profits[is_own].sum() / demand.quantities[firm_rows].sum()

    start = np.log(demand.quantities[firm_rows]) - 0.2
    return np.exp(optimize.minimize(loss, start, jac="3-point", tol=1e-9).x)


@pytest.mark.parametrize("kind", ["demographics", "per_nest"])
def test_cournot_margins_and_equilibria_are_best_responses(kind):
    demand = known_demand(kind)
    firms = demand.table.labels("firm_ids")
    retained = retained_fractions(demand)
    conduct = Cournot(Ownership(firms))
    margins = demand.by_row(lambda choices: conduct.incentives(demand.view(choices), retained).margins())
    costs = demand.prices * retained - margins
    merged = replace(firms, codes=firms.codes // 2)
    sellers = Sellers(costs, retained, np.ones(len(costs), dtype=bool))
    after, failures = Cournot(Ownership(merged)).equilibrium(demand, sellers)
    assert not failures and np.abs(after.prices - demand.prices).max() > 1e-3
    for state, owners in ((demand, firms), (after, merged)):
        in_market = demand.table.markets.codes == 0
        for firm in np.unique(owners.codes[in_market]):
            rows = np.flatnonzero(in_market & (owners.codes == firm))
            np.testing.assert_allclose(best_quantities(state, rows, costs, retained), state.quantities[rows], rtol=1e-4)


@pytest.mark.parametrize("game", [Bertrand, Cournot])
@pytest.mark.parametrize("kind", ["lognormal", "per_nest", "expenditure"])
def test_markups_on_the_tape_are_those_in_numbers(game, kind):
    demand = known_demand(kind)
    conduct = game(tangled_ownership(demand))
    (view,) = demand.map(demand.view)
    effect = demand.price_effect
    trace = Trace(demand.problem.tastes, demand.beta[effect.linear_indices], demand.theta, False)
    traced = traced_view(trace, view.block, effect, demand.shares, demand.prices, demand.delta, None)
    expected = conduct.incentives(view).margins()[..., None] / view.prices
    np.testing.assert_allclose(conduct.markups(traced).value, expected, atol=1e-12)
    conditions = conduct.conditions(view)
    np.testing.assert_allclose(conditions.transposed_times(expected), conditions.matrix().mT @ expected, atol=1e-12)


def test_a_cournot_point_that_is_no_maximum_fails():
    demand = known_demand("logit")
    upward = replace(demand, beta=-demand.beta)
    conduct = Cournot(Ownership(demand.table.labels("firm_ids")))
    margins = upward.by_row(lambda choices: conduct.incentives(upward.view(choices)).margins())
    failures = conduct.equilibrium(upward, Sellers.untaxed(upward.prices - margins)).failures
    assert list(failures.values()) == ["a firm is not at a maximum of its profit"] * 5


@pytest.mark.parametrize("tastes", ["logit", "demographics", "nested"])
def test_cournot_margins_have_exact_derivatives_in_the_parameters(cournot, tastes):
    made = simulate(tastes, truth={"kappa": 0.3}, shape=SHAPE, conduct="estimate")
    problem = made.problem
    truth = made.truth.to_numpy()
    margins = Margins(problem, mean_utilities(problem), Effect.of(problem, problem.table, "prices"))
    at = margins.at(truth)
    prices, x, w, omega = map(problem.table.numbers, ("prices", "x", "w", "omega"))
    np.testing.assert_allclose(prices - at.value, np.array(list(GAMMA.values())) @ [x**0, x, w] + omega, atol=1e-8)
    np.testing.assert_allclose(at.jacobian, differences(lambda v: margins.at(v, at).value, truth), atol=1e-6)
    weights = np.random.default_rng(0).standard_normal(margins.size)
    numerical = differences(lambda v: weights @ margins.at(v, at).jacobian, truth)
    np.testing.assert_allclose(at.hessian(weights), numerical, atol=1e-5, rtol=1e-5)


def test_the_simulator_costs_screens_and_counterfactuals_all_follow_the_factory(cournot):
    made = simulate("logit", shape=SHAPE)
    products = made.products
    fit = md.logit(made.problem.demand_only)

    def logit_margins(alpha, shares, firms):
        """In the logit, a quantity setter's margin is (1 + its firm's share / the outside share) / alpha."""
        markets = products["market_ids"]
        return (
            1 + shares.groupby([markets, firms]).transform("sum") / (1 - shares.groupby(markets).transform("sum"))
        ) / alpha

    true_costs = 0.5 + 0.1 * products["x"] + products["w"] + products["omega"]
    np.testing.assert_allclose(
        products["prices"] - true_costs, logit_margins(2, products["shares"], products["firm_ids"])
    )
    alpha = -fit.params["beta[prices]"]
    before = logit_margins(alpha, products["shares"], products["firm_ids"])
    costs = fit.costs()
    np.testing.assert_allclose(products["prices"] - costs, before)
    merged = products["firm_ids"].replace(1, 0)
    merger = fit.counterfactual({1: 0})
    np.testing.assert_allclose(merger.prices - costs, logit_margins(alpha, merger.shares, merged))
    rise = logit_margins(alpha, products["shares"], merged) - before
    np.testing.assert_allclose(fit.upward_pricing_pressure({1: 0}), rise, atol=1e-12)
    np.testing.assert_allclose(fit.required_savings({1: 0}), rise / costs, atol=1e-12)
    market = products.query("market_ids == 'm02'")
    response = differences(
        lambda c: fit.counterfactual(products=market, costs=c).prices, costs[market.index].to_numpy()
    )
    np.testing.assert_allclose(fit.pass_through("m02"), response, atol=1e-7)
    with pytest.raises(md.InputError, match="no algebraic form"):
        md.pricing_model(fit, "m02", market["firm_ids"].iloc[0], rivals="respond")


def test_a_game_that_leaves_out_its_second_order_conditions_cannot_be_made():
    class Unfinished(Conduct):
        title = "Unfinished"
        conditions = Cournot.conditions

    with pytest.raises(TypeError, match="profit_hessian"):
        Unfinished(Ownership(known_demand("logit").table.labels("firm_ids")))


def test_only_the_factory_imports_a_game():
    package = Path(md.__file__).parent
    importers = {
        path.relative_to(package).as_posix()
        for path in package.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom) and "supply.games" in node.module and "factory" not in node.module
    }
    assert importers == {"supply/games/factory.py", "supply/games/bertrand.py"}
