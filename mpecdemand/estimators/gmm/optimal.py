"""Chamberlain's optimal instruments, approximated at xi = 0 as in section 3.1 of Vincent (2015)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, NumericalError, listing
from mpecdemand.common.linear_algebra import basis_of, lengths
from mpecdemand.data import formulas
from mpecdemand.data.formulas.generated import Generators
from mpecdemand.data.problem.problem import Problem
from mpecdemand.data.tables.table import Table
from mpecdemand.demand.system import Demand, Effect
from mpecdemand.estimators.modeling.open_model import OpenModel
from mpecdemand.estimators.modeling.shocks.levels import Shocks
from mpecdemand.estimators.modeling.supply.old_margins import Margins
from mpecdemand.estimators.modeling.variables import values_of
from mpecdemand.kernel.implicit import MeanUtilities
from mpecdemand.kernel.markets import Markets
from mpecdemand.supply.costs import CostCurves, sales_scales
from mpecdemand.supply.equilibrium import Game, solve_prices
from mpecdemand.supply.ownership import Ownership

SOLVED = 1e-8
SMALLEST_SPREAD = 1e-2  # At sigma = 0 the derivative vanishes. Near it, it has the direction of the variance's.


def expected_table(problem: Problem, shifters: bool | str | Sequence[str]) -> Table:
    """The products, with each endogenous column replaced by its least-squares prediction."""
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


def optimal_bases(
    problem: Problem, expected: Table, values: Array, shocks: Shocks, free: np.ndarray, shifters: object
) -> list[Array]:
    """Orthonormal bases for the expected derivatives of xi, and of any omega, in the `free` parameters.

    With both, each equation takes its row of the inverse covariance of the shocks times the two derivatives.
    """
    nudged, supply = values.copy(), problem.supply
    for p, parameter in enumerate(problem.parameters):
        if parameter.is_spread and free[p] and abs(values[p]) < SMALLEST_SPREAD * parameter.unit:
            nudged[p] = SMALLEST_SPREAD * parameter.unit
    fitted = Demand.fitted(problem, values, shocks.utilities(values[problem.theta]))
    effects = fitted.xi - problem.effects.absorb(fitted.xi)
    if supply is not None:
        in_cost = shocks.gross_omega.values(values) - shocks.omega.values(values)
        expected = _with_equilibrium_prices(fitted, expected, effects, in_cost) if shifters is True else expected
    try:
        x, random_x = (formulas.evaluate(c, expected) for c in (problem.linear_columns, problem.taste_model.columns))
    except InputError as error:
        raise InputError(f"At the predicted values that optimal instruments use: {error}") from None
    delta, theta = x @ fitted.beta + effects, nudged[problem.theta]
    markets = Markets(expected.starts, random_x, problem.population.consumers, problem.tastes, problem.nests)
    slopes = np.zeros((len(x), len(values)))
    slopes[:, : problem.theta.stop] = np.hstack([-x, markets.delta_jacobian(theta, delta)])
    if not np.isfinite(slopes).all():
        raise InputError("Optimal instruments cannot be computed: some predicted share is zero. Use other instruments.")
    if supply is None:
        return [basis_of(problem.effects.absorb(slopes[:, free]), lengths(slopes[:, free]))]
    both = np.stack([slopes, _cost_slopes(problem, expected, markets, delta, nudged, in_cost)])[..., free]
    precision = np.linalg.inv(np.cov(shocks.xi.values(values), shocks.omega.values(values)))
    mixed = np.tensordot(precision, both, axes=1)
    return [
        basis_of(own.absorb(z), lengths(z)) for own, z in zip((problem.effects, supply.effects), mixed, strict=True)
    ]


def _with_equilibrium_prices(fitted: Demand, expected: Table, effects: Array, in_cost: Array) -> Table:
    """At shocks of zero. A market that has no equilibrium there keeps its least-squares prediction."""
    problem, supply, everywhere = fitted.problem, fitted.problem.supply, np.ones(len(expected))
    assert supply is not None
    curves = CostCurves.of(supply, fitted.gamma, expected, problem.sizes, in_cost)
    game = Game(Ownership.in_model(problem, fitted.conduct), 0 * everywhere, everywhere, everywhere > 0, curves)
    demand, failures = solve_prices(
        fitted.with_products(expected.with_columns({problem.spec.price: fitted.prices}), effects), game
    )
    failed, price = np.isin(expected.markets.codes, list(failures)), problem.spec.price
    return expected.with_columns({price: np.where(failed, expected.numbers(price), demand.prices)})


def _cost_slopes(
    problem: Problem, expected: Table, markets: Markets, delta: Array, values: Array, in_cost: Array
) -> Array:
    """The derivatives of omega at the expected prices and shares."""
    supply, theta = problem.supply, values[problem.theta]
    assert supply is not None
    utilities = MeanUtilities(markets, shares := markets.shares(theta, delta))
    utilities.suggest(theta, delta)
    margins, slopes = (
        Margins(problem, utilities, Effect.of(problem, expected, problem.spec.price)),
        np.zeros((len(delta), len(values))),
    )
    x = formulas.evaluate(
        supply.columns, expected.with_columns({k: shares * v for k, v in sales_scales(supply, problem.sizes).items()})
    )
    gamma = values[problem.places("gamma")]
    index = x @ gamma + in_cost
    try:
        slopes[:, margins.places] = -margins.slopes(values) * (np.exp(-index)[:, None] if supply.is_log else 1)
    except NumericalError as error:
        raise InputError(f"Optimal instruments cannot be computed at the predicted prices. {error}") from None
    slopes[:, problem.places("gamma")] = -x
    return slopes


def lacks_root(model: OpenModel[Any]) -> bool:
    """Whether the moments are unsolved, though no bound or restriction is in their way."""
    estimator, (lower, upper) = model.estimator, model.limits
    values, reach = values_of(estimator.parameters), 1e-5 * estimator.problem.units
    held = (lower < upper) & ((values - lower < reach) | (upper - values < reach))
    return bool(model.is_bare and not held.any() and estimator.criterion() > SOLVED)
