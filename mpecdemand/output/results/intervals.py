"""Confidence intervals for any output of a fit, by the parametric bootstrap.

The parameters are drawn from their estimated normal distribution, the output is computed at each draw, and the
interval runs between two percentiles of the outcomes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, NumericalError, warn
from mpecdemand.common.limits import require_tasks
from mpecdemand.common.linear_algebra import symmetric_power

# A level under one half is almost surely a significance level, such as 0.05, given in place of the coverage.
LOWEST_LEVEL = 0.5

# In floating point 2 / (1 - 0.9) is just over 20. This keeps such an error from asking for one more draw.
ROUNDING_ALLOWANCE = 1e-9


def require_level(level: float) -> None:
    """Raise an InputError unless `level` can be the coverage of an interval."""
    if not LOWEST_LEVEL <= level < 1:
        raise InputError(f"level is the coverage, such as 0.95, and cannot be {level}.")


def errors_and_correlations(cov: Array) -> tuple[Array, Array]:
    """Return the standard errors, of shape (P,), and the correlation matrix of a (P, P) covariance.

    A parameter whose covariance is NaN gets an error of zero, and a row and a column of zeros.
    """
    known = np.nan_to_num(cov)
    errors = np.sqrt(np.diag(known).clip(0))
    divisor = np.where(errors > 0, errors, 1)
    return errors, known / np.outer(divisor, divisor)


def draw_parameters(values: Array, cov: Array, draws: int, seed: int) -> Array:
    """Return normal draws, of shape (draws, P), with mean `values` and covariance `cov`.

    A parameter whose covariance is NaN keeps its value in every draw.
    """
    require_tasks("draws", draws)
    errors, correlations = errors_and_correlations(cov)
    if not errors.any():
        raise InputError("This fit has no standard errors to draw from. Estimate it with bootstrap=200 first.")
    # The symmetric root of the correlation matrix exists when that is singular, and does not depend on the units of
    # the parameters or on the signs of the eigenvectors. So neither of those changes the draws from a seed.
    root = symmetric_power(correlations, 0.5)
    return values + np.random.default_rng(seed).standard_normal((draws, len(values))) @ root * errors


def flattened(output: Any) -> pd.Series:
    """Return a number, an array, a Series or a frame as one Series of floats. A frame's labels are (row, column)."""
    if isinstance(output, pd.DataFrame):
        index = pd.MultiIndex.from_product([output.index, output.columns])
        return pd.Series(output.to_numpy(dtype=float).ravel(), index)
    return pd.Series(output, dtype=float)


@dataclass(frozen=True)
class Replicator:
    """The task of one draw: it makes the fit at those parameters with `fit_at`, and applies the user's `function`."""

    fit_at: Callable[[Array], Any]
    function: Callable[[Any], Any]

    def __call__(self, values: list[float]) -> list[float] | None:
        """Return the flattened output, or None if it cannot be computed at this draw."""
        try:
            return flattened(self.function(self.fit_at(np.array(values)))).tolist()
        except NumericalError:
            return None


def percentiles(draws: pd.DataFrame, level: float) -> tuple[pd.Series, pd.Series]:
    """Return the lower and the upper end of the central interval of each column, leaving out NaN.

    The k-th smallest of n draws stands at the quantile k / (n + 1), which is the probability that a new draw falls
    under it. NumPy's default of (k - 1) / (n - 1) would cover 92% in place of 95% with 60 draws.
    """
    known = draws.columns[draws.notna().any()]
    tails = [(1 - level) / 2, (1 + level) / 2]
    lower, upper = np.nanquantile(draws[known], tails, axis=0, method="weibull").reshape(2, -1)
    return pd.Series(lower, known).reindex(draws.columns), pd.Series(upper, known).reindex(draws.columns)


def too_few_draws(count: int, level: float = 0.95) -> str | None:
    """Return a warning's text if `count` draws cannot reach the level, and otherwise None.

    The whole range of n draws covers (n - 1) / (n + 1), so the level needs n >= 2 / (1 - level) - 1.
    """
    needed = math.ceil(2 / (1 - level) - 1 - ROUNDING_ALLOWANCE)
    if count >= needed:
        return None
    return (
        f"The range of {count} draws covers only {max(count - 1, 0) / (count + 1):.0%}, so the intervals are too "
        f"narrow. A level of {100 * level:g}% needs at least {needed}, and a few hundred are better."
    )


def interval_table(estimate: pd.Series, outcomes: list[list[float] | None], level: float) -> pd.DataFrame:
    """Return the table of `Results.bootstrap` from each draw's outcome, and warn of failed or too few draws."""
    no_values = [np.nan] * len(estimate)
    draws = pd.DataFrame([outcome or no_values for outcome in outcomes], dtype=float)
    lower, upper = percentiles(draws, level)
    columns = {
        "estimate": estimate,
        "std_error": draws.std(),
        "lower": lower,
        "upper": upper,
        "failed_draws": draws.isna().sum(),
    }
    table = pd.DataFrame({name: column.to_numpy() for name, column in columns.items()}, estimate.index)
    failed = int(draws.isna().any(axis=1).sum())
    if failed:
        warn(f"{failed} of {len(draws)} draws gave no value for some outputs. The intervals rest on the other draws.")
    if caution := too_few_draws(len(draws) - failed, level):
        warn(caution)
    return table
