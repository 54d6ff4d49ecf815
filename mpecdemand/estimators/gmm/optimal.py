"""Chamberlain's optimal instruments, approximated at xi = 0 as in section 3.1 of Vincent (2015)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mpecdemand import formulas
from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, listing
from mpecdemand.formulas.generated import Generators
from mpecdemand.kernel.markets import Markets
from mpecdemand.modeling.open_model import OpenModel
from mpecdemand.modeling.variables import values_of
from mpecdemand.problem.problem import Problem
from mpecdemand.regression.rank import basis_of, lengths
from mpecdemand.tables.table import Table

SOLVED = 1e-8
SMALLEST_SPREAD = 1e-2  # At sigma = 0 the derivative vanishes. Near it, it has the direction of the variance's.


def expected_table(problem: Problem, shifters: bool | str | Sequence[str]) -> Table:
    """The products, with each endogenous column replaced by its least-squares prediction."""
    table, instruments = problem.table, problem.instruments
    basis = instruments.basis
    if not isinstance(shifters, bool):
        generators = Generators(table, problem.spec.firm)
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


def optimal_basis(problem: Problem, expected: Table, values: Array, delta: Array, free: np.ndarray) -> Array:
    """An orthonormal basis for the expected derivatives of xi in the `free` parameters."""
    beta, theta = values[: problem.n_beta], values[problem.n_beta :].copy()
    try:
        x, random_x = (formulas.evaluate(c, expected) for c in (problem.linear_columns, problem.taste_model.columns))
    except InputError as error:
        raise InputError(f"At the predicted values that optimal instruments use: {error}") from None
    for p, parameter in enumerate(problem.parameters[problem.n_beta :]):
        if parameter.is_spread and free[problem.n_beta + p] and abs(theta[p]) < SMALLEST_SPREAD * parameter.unit:
            theta[p] = SMALLEST_SPREAD * parameter.unit
    xi = delta - problem.x @ beta
    expected_delta = x @ beta + xi - problem.effects.absorb(xi)
    markets = Markets(expected.starts, random_x, problem.population.consumers, problem.tastes, problem.nests)
    raw = np.hstack([x, markets.delta_jacobian(theta, expected_delta)])[:, free]
    if not np.isfinite(raw).all():
        raise InputError("Optimal instruments cannot be computed: some predicted share is zero. Use other instruments.")
    return basis_of(problem.effects.absorb(raw), lengths(raw))


def lacks_root(model: OpenModel[Any]) -> bool:
    """Whether the moments are unsolved, though no bound or restriction is in their way."""
    estimator, (lower, upper) = model.estimator, model.limits
    values, reach = values_of(estimator.parameters), 1e-5 * estimator.problem.units
    held = (lower < upper) & ((values - lower < reach) | (upper - values < reach))
    return bool(model.is_bare and not held.any() and estimator.criterion() > SOLVED)
