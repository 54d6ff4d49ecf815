"""Chamberlain's optimal instruments, approximated at xi = 0 as in section 3.1 of Vincent (2015).

They are the expected derivatives of the shocks in the parameters, given the exogenous data. The expectation is replaced
by the derivative at predicted prices and at shocks of zero.
"""

from collections.abc import Sequence

import numpy as np

from mpecdemand.common.arrays import Array, Mask
from mpecdemand.common.errors import InputError, NumericalError, listing
from mpecdemand.common.linear_algebra import basis_of, lengths
from mpecdemand.common.smooth import WarmStart
from mpecdemand.data import formulas
from mpecdemand.data.formulas.generated import Generators
from mpecdemand.data.problem.problem import Problem
from mpecdemand.data.tables.table import Table
from mpecdemand.demand.effects import Effect
from mpecdemand.demand.system import Demand
from mpecdemand.estimators.demand_program import DemandProgram
from mpecdemand.estimators.starting.search_plan import ROOT
from mpecdemand.kernel.markets import Markets
from mpecdemand.kernel.mean_utilities import MeanUtilities
from mpecdemand.solver.components.variables import values_of
from mpecdemand.solver.open_model import OpenModel
from mpecdemand.supply.costs import CostCurves, sales_scales
from mpecdemand.supply.equilibria import Sellers
from mpecdemand.supply.games.factory import fitted_conduct
from mpecdemand.supply.margins import Margins

# At sigma = 0 the derivative vanishes, and would leave sigma without an instrument. At this many units it has the
# direction of the derivative in the variance.
SMALLEST_SPREAD = 1e-2
# A parameter within this many units of a limit is taken to be held there.
AT_LIMIT = 1e-5


def expected_table(problem: Problem, shifters: bool | str | Sequence[str]) -> Table:
    """Return the products, with each endogenous column replaced by its least-squares prediction.

    The predictors are the exogenous terms with the formula `shifters`, or all the instruments if that is True.
    """
    table, instruments = problem.table, problem.instruments
    basis = instruments.basis
    if not isinstance(shifters, bool):
        generators = Generators(table, problem.spec.firm, problem.spec.nest)
        columns = formulas.columns_of(shifters, table, "optimal_instruments", False, generators.expand)
        if used := [column.name for column in columns if not problem.is_exogenous(column)]:
            raise InputError(f"optimal_instruments uses the endogenous {listing(used)}. List cost shifters only.")
        raw = formulas.evaluate(columns, table, generators.functions)
        sizes = np.append(np.ones(instruments.n_included), lengths(raw))
        basis = basis_of(np.hstack([basis[:, : instruments.n_included], problem.effects.absorb(raw)]), sizes)
        if basis.shape[1] < instruments.n_included + len(problem.endogenous):
            raise InputError("optimal_instruments needs at least one cost shifter for each endogenous column.")
    if not problem.effects:
        # A prediction needs an intercept even if utility has none.
        basis = basis_of(np.column_stack([basis, np.ones(len(table))]))
    predictions = {}
    for name in problem.endogenous:
        observed = table.numbers(name)
        varying = problem.effects.absorb(observed)
        predictions[name] = observed - varying + basis @ (varying @ basis)
    return table.with_columns(predictions)


def optimal_bases(program: DemandProgram, expected: Table, free: Mask, shifters: object) -> dict[str, Array]:
    """Return an orthonormal basis of optimal instruments for "demand", and for any "supply", at the model's values.

    There is a column for each `free` parameter, less those that add nothing. With both equations, each takes its row of
    the shocks' inverse covariance times the two derivatives.
    """
    problem, shocks, supply = program.problem, program.shocks, program.problem.supply
    values = values_of(program.parameters)
    fitted = Demand.fitted(problem, values, program.demand.inverted_delta())
    demand_effects = fitted.xi - problem.effects.absorb(fitted.xi)
    if supply is not None:
        omega = program.evaluator.at(shocks.omega).value
        cost_effects = program.evaluator.at(shocks.gross_omega).value - omega
        if shifters is True:
            expected = _with_equilibrium_prices(fitted, expected, demand_effects, cost_effects)
    try:
        x, random_x = (formulas.evaluate(c, expected) for c in (problem.linear_columns, problem.taste_model.columns))
    except InputError as error:
        raise InputError(f"At the predicted values that optimal instruments use: {error}") from None

    nudged = _away_from_zero(problem, values, free)
    delta = x @ fitted.beta + demand_effects
    markets = Markets(expected.starts, random_x, problem.population.consumers, problem.tastes, problem.nests)
    of_xi = np.zeros((len(x), len(values)))
    of_xi[:, : problem.theta.stop] = np.hstack([-x, markets.delta_jacobian(nudged[problem.theta], delta)])
    if not np.isfinite(of_xi).all():
        raise InputError("Optimal instruments cannot be computed: some predicted share is zero. Use other instruments.")
    if supply is None:
        return {"demand": basis_of(problem.effects.absorb(of_xi[:, free]), lengths(of_xi[:, free]))}

    of_omega = _cost_jacobian(problem, expected, markets, delta, nudged, cost_effects)
    precision = np.linalg.inv(np.cov(program.evaluator.at(shocks.xi).value, omega))
    for_demand, for_supply = np.tensordot(precision, np.stack([of_xi, of_omega])[..., free], axes=1)
    return {
        "demand": basis_of(problem.effects.absorb(for_demand), lengths(for_demand)),
        "supply": basis_of(supply.effects.absorb(for_supply), lengths(for_supply)),
    }


def lacks_root(model: OpenModel[DemandProgram]) -> bool:
    """Say whether the moments are unsolved, though no bound or restriction is in their way."""
    program, (lower, upper) = model.program, model.limits
    values, reach = values_of(program.parameters), AT_LIMIT * program.units
    held = (lower < upper) & ((values - lower < reach) | (upper - values < reach))
    return bool(model.is_bare and not held.any() and program.criterion() > ROOT)


def _away_from_zero(problem: Problem, values: Array, free: Mask) -> Array:
    nudged = values.copy()
    for p, parameter in enumerate(problem.parameters):
        if parameter.is_spread and free[p] and abs(values[p]) < SMALLEST_SPREAD * parameter.unit:
            nudged[p] = SMALLEST_SPREAD * parameter.unit
    return nudged


def _with_equilibrium_prices(fitted: Demand, expected: Table, demand_effects: Array, cost_effects: Array) -> Table:
    """Return the table at the equilibrium with no shocks. A market that has none keeps its least-squares prediction."""
    problem, price = fitted.problem, fitted.problem.spec.price
    assert problem.supply is not None
    curves = CostCurves.of(problem.supply, fitted.gamma, expected, problem.sizes, cost_effects)
    without_shocks = fitted.with_products(expected.with_columns({price: fitted.prices}), demand_effects)
    sellers = Sellers.untaxed(np.zeros(len(expected)), curves)
    demand, failures = fitted_conduct(fitted).equilibrium(without_shocks, sellers)
    failed = np.isin(expected.markets.codes, list(failures))
    return expected.with_columns({price: np.where(failed, expected.numbers(price), demand.prices)})


def _cost_jacobian(
    problem: Problem, expected: Table, markets: Markets, delta: Array, values: Array, cost_effects: Array
) -> Array:
    """Return the derivatives of omega in every parameter, at the expected prices and shares."""
    supply, theta, gamma = problem.supply, values[problem.theta], problem.indices_of("gamma")
    assert supply is not None
    shares = markets.shares(theta, delta)
    utilities = MeanUtilities(markets, shares, first=problem.n_beta)
    margins = Margins(problem, utilities, Effect.of(problem, expected, problem.spec.price))
    sales = {name: shares * scale for name, scale in sales_scales(supply, problem.sizes).items()}
    x = formulas.evaluate(supply.columns, expected.with_columns(sales))
    try:
        jacobian = -WarmStart.after(utilities.guess(theta, delta)).evaluate(margins, values).jacobian
    except NumericalError as error:
        raise InputError(f"Optimal instruments cannot be computed at the predicted prices. {error}") from None
    if supply.is_log:
        jacobian *= np.exp(-(x @ values[gamma] + cost_effects))[:, None]
    jacobian[:, gamma] = -x
    return jacobian
