"""Confidence intervals for any output of a fit, by parametric bootstrap."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, NumericalError, warn
from mpecdemand.common.limits import require_tasks


def require_level(level: float) -> None:
    if not 0.5 <= level < 1:
        raise InputError(f"level is the coverage, such as 0.95, and cannot be {level}.")


def draw_parameters(values: Array, cov: Array, draws: int, seed: int) -> Array:
    """Normal draws. Parameters without a standard error stay where they are."""
    require_tasks("draws", draws)
    known = np.nan_to_num(cov)
    sizes = np.sqrt(np.diag(known))
    if not sizes.any():
        raise InputError("This fit has no standard errors to draw from. Estimate it with bootstrap=200 first.")
    divisor = np.where(sizes > 0, sizes, 1)
    roots, vectors = np.linalg.eigh(known / np.outer(divisor, divisor))
    factor = (vectors * np.sqrt(roots.clip(0))) @ vectors.T
    return values + np.random.default_rng(seed).standard_normal((draws, len(values))) @ factor * sizes


def flattened(output: Any) -> pd.Series:
    if isinstance(output, pd.DataFrame):
        index = pd.MultiIndex.from_product([output.index, output.columns])
        return pd.Series(output.to_numpy(dtype=float).ravel(), index)
    return pd.Series(output, dtype=float)


@dataclass(frozen=True)
class Replicator:
    """Evaluates the user's function on the fit at one draw. A draw that cannot be evaluated gives None."""

    fit_at: Callable[[Array], Any]
    function: Callable[[Any], Any]

    def __call__(self, values: list[float]) -> list[float] | None:
        try:
            return flattened(self.function(self.fit_at(np.array(values)))).tolist()
        except NumericalError:
            return None


def percentiles(draws: pd.DataFrame, level: float) -> tuple[pd.Series, pd.Series]:
    """The k-th of n draws stands at k / (n + 1). The usual interpolation gives 92% for 95% from 60 draws."""
    known = draws.columns[draws.notna().any()]
    ends = np.nanquantile(draws[known], [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull").reshape(2, -1)
    return pd.Series(ends[0], known).reindex(draws.columns), pd.Series(ends[1], known).reindex(draws.columns)


def too_few_draws(count: int, level: float = 0.95) -> str | None:
    if count >= (needed := math.ceil(2 / (1 - level) - 1 - 1e-9)):
        return None
    return (
        f"The range of {count} draws covers only {max(count - 1, 0) / (count + 1):.0%}, so the intervals are too "
        f"narrow. A level of {100 * level:g}% needs at least {needed}, and a few hundred are better."
    )


def interval_table(estimate: pd.Series, outcomes: list[list[float] | None], level: float) -> pd.DataFrame:
    draws = pd.DataFrame([outcome or [np.nan] * len(estimate) for outcome in outcomes], dtype=float)
    lower, upper = percentiles(draws, level)
    columns = {
        "estimate": estimate,
        "std_error": draws.std(),
        "lower": lower,
        "upper": upper,
        "failed_draws": draws.isna().sum(),
    }
    table = pd.DataFrame({name: column.to_numpy() for name, column in columns.items()}, estimate.index)
    if failed := int(draws.isna().any(axis=1).sum()):
        warn(f"{failed} of {len(draws)} draws gave no value for some outputs. The intervals rest on the other draws.")
    if caution := too_few_draws(len(draws) - failed, level):
        warn(caution)
    return table
