"""Nevo's minimum-distance recovery of the mean tastes that product effects absorb."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtr

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, suggestion
from mpecdemand.common.limits import require_memory
from mpecdemand.common.linear_algebra import dependent_columns
from mpecdemand.data import formulas
from mpecdemand.data.problem.effects import Effects
from mpecdemand.demand.approximation.equation import Equation, stack
from mpecdemand.inference.moments import Moments
from mpecdemand.output.results.results import Results

# A characteristic is constant within an effect if its values agree to this fraction, which allows for rounding in a
# formula and for no real variation.
SAME_CHARACTERISTIC = 1e-9
# The effects' covariance is singular below this ratio of eigenvalues, where solving with it would keep four digits.
SINGULAR_COVARIANCE = 1e-12
# Other effects are removed by an iteration, so a redundant dummy is left with more than rounding error. An eigenvalue
# of the dummies' cross-products below this fraction of the largest is such a remainder.
REDUNDANT_DUMMY = 1e-10


def absorbed_tastes(fit: Results, characteristics: str | Sequence[str], effect: str | None = None) -> pd.DataFrame:
    """Recover the mean tastes that absorbed effects hide, by regressing the effects on characteristics.

    This is Nevo's GLS step, whose weights include the error in the fit's own parameters. `std_error` takes the
    characteristics to explain the effects up to sampling error. The result's `attrs` holds the chi-squared test of
    that, and `std_error_dispersed` is scaled up by its misfit.

    Parameters
    ----------
    fit
        A fit from `logit` or `mpec` that absorbs effects.
    characteristics
        A formula or a list of terms that do not vary within the effect.
    effect
        The absorbed column. By default the first.
    """
    problem, influence = fit.problem, fit.rows.influence
    dimensions = problem.effects.dimensions
    if not dimensions or influence is None or fit.method not in ("logit", "mpec"):
        raise InputError("absorbed_tastes needs a logit or mpec fit whose problem absorbs product effects.")
    if problem.has_more_moments:
        raise InputError("absorbed_tastes has errors for demand moments alone. Enter the effects as C(column) instead.")
    effect = effect or next(iter(dimensions))
    if effect not in dimensions:
        raise InputError(f"'{effect}' is not absorbed. {suggestion(effect, dimensions)}")
    labels, table, demand = dimensions[effect], problem.table, fit.demand
    columns = formulas.columns_of(characteristics, table, "characteristics", isinstance(characteristics, str))
    by_row = formulas.evaluate(columns, table)
    x = by_row[np.unique(labels.codes, return_index=True)[1]]
    for column, varies in zip(
        columns, ~np.isclose(by_row, x[labels.codes], rtol=SAME_CHARACTERISTIC, atol=0).T, strict=True
    ):
        table.refuse(
            varies, f"'{column.name}' varies within '{effect}'", "The effects do not absorb it: put it in linear."
        )
    for k in dependent_columns(x):
        raise InputError(
            f"Across the {len(x)} effects, '{columns[k].name}' is collinear with the terms before it. Remove it."
        )
    # Four arrays of rows by effects are held at once, at eight bytes a number.
    require_memory(32.0 * len(table) * len(x), f"The covariance of {len(x):,} effects", "Use a coarser effect.")

    reading = _effect_weights(
        np.eye(len(x))[labels.codes], Effects({k: v for k, v in dimensions.items() if k != effect})
    )
    effects = reading.T @ demand.xi
    slopes = np.hstack([-problem.x, _delta_slopes(fit)])
    covariance = Moments.of(reading + influence @ (slopes.T @ reading), fit.rows.residuals).covariance(
        fit.se, problem.clusters
    )
    if np.linalg.matrix_rank(covariance, rtol=SINGULAR_COVARIANCE) < len(x):
        raise InputError(
            "The effects' covariance is singular: there are too few clusters or rows for each. Use se='robust'."
        )
    weighted = np.linalg.solve(covariance, x)
    variance = np.linalg.inv(x.T @ weighted)
    estimates = variance @ (weighted.T @ effects)
    gaps, errors, df = effects - x @ estimates, np.sqrt(np.diag(variance)), len(x) - len(columns)
    statistic = float(gaps @ np.linalg.solve(covariance, gaps))
    numbers = {"estimate": estimates, "std_error": errors, "pvalue": 2 * ndtr(-np.abs(estimates / errors))}
    numbers["std_error_dispersed"] = errors * np.sqrt(max(statistic / df, 1) if df else np.nan)
    result = pd.DataFrame(numbers, [f"beta[{column.name}]" for column in columns])
    result.attrs |= {"statistic": statistic, "df": df}
    return result


def _effect_weights(dummies: Array, others: Effects) -> Array:
    """Return the weights, (rows, effects), that read each effect off xi when any other effects have a mean of zero."""
    partialled = others.absorb(dummies)
    weights = partialled @ np.linalg.pinv(partialled.T @ partialled, rtol=REDUNDANT_DUMMY, hermitian=True)
    return weights + (1 / len(dummies) - weights @ dummies.mean(axis=0))[:, None]


def _delta_slopes(fit: Results) -> Array:
    """Return the derivatives of the mean utilities in the nonlinear parameters, (rows, parameters)."""
    problem, demand = fit.problem, fit.demand
    if len(problem.spec.nest) > 1:
        return -stack(Equation(problem, problem.shares).mean_terms())[:, problem.n_beta :]
    return problem.markets.delta_jacobian(demand.theta, demand.delta)
