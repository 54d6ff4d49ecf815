"""Intervals that stay valid under weak instruments, by inverting Stock and Wright's S test."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betaincinv, chdtri

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, NumericalError, silenced, warn
from mpecdemand.estimators.comparisons import expression_of
from mpecdemand.estimators.estimator import Estimate, estimate
from mpecdemand.estimators.gmm.mpec import Mpec, continuously_updated
from mpecdemand.estimators.lookup import open_estimator
from mpecdemand.estimators.refits.extremes import FAR, Extremes
from mpecdemand.output.results.intervals import require_level
from mpecdemand.solver.open_model import OpenModel

DISTANCES = FAR / 4.0 ** np.arange(8)  # From the estimate, in utility.
MOST_MINIMA, BISECTIONS = 3, 5


def robust_interval(model: Any, expression: Any, level: float = 0.95) -> pd.Series:
    """The least and greatest values of an expression that the moments do not reject, however weak the instruments.

    The statistic is the continuously updated criterion, with the covariance that `se` names. Either end may be
    infinite, and both are NaN if every value is rejected. Where the set has gaps, this spans them.

    Parameters
    ----------
    model
        A model from `mpec_model`. Its bounds and constraints all hold.
    expression
        A Pyomo expression, or text such as "beta[prices]".
    level
        The coverage.
    """
    require_level(level)
    opened: OpenModel[Any] = open_estimator(model)
    estimator = opened.program
    if not isinstance(estimator, Mpec):
        other = "confidence_set" if estimator.method == "bounds" else "profile_interval"
        raise InputError(f"robust_interval needs a model from mpec_model. For {estimator.method}, use {other}.")
    copy, target = continuously_updated(opened, expression)
    target = expression_of(copy.program, expression) if isinstance(expression, str) else target
    with copy.optimising(copy.program.criterion) as updated:
        with silenced():
            solution = estimate(updated)
        critical = _critical_value(solution.model, level)
        if not solution.results.converged and not (solution.model.is_bare and solution.model.try_settle()):
            raise NumericalError(f"The continuously updated fit must converge first. {solution.results.notes[0]}")
        extremes, starts = _inside_points(solution, target, critical)
        ends = [_end(extremes, sense, critical, starts) if starts else np.nan for sense in (1, -1)]
    if not starts:
        warn(
            f"The set is empty: the least S statistic, {extremes.minimum:.3g}, is above the critical value, "
            f"{critical:.3g}. The data reject the model or its instruments."
        )
    elif np.isinf(ends).any():
        warn("The set is unbounded: the instruments are too weak to rule out any value, however large.")
    return pd.Series([extremes.estimate, *ends], ["estimate", "lower", "upper"])


def _inside_points(solution: Estimate, target: Any, critical: float) -> tuple[Extremes, list[Array]]:
    """Points of the set. Under weak instruments the criterion may have no minimum, or a lower one far off."""
    model, start = solution.model, solution.model.values()
    extremes = Extremes(model, target, critical)
    if extremes.minimum <= critical:
        minima = solution.results.tables.get("minima", pd.DataFrame({"objective": []}))
        others = minima[minima["objective"] <= critical].iloc[1:MOST_MINIMA, 3:].to_numpy()
        return extremes, [start, *(np.append(other, start[len(other) :]) for other in others)]
    for distance in np.outer(DISTANCES[::-1], [1, -1]).ravel():
        height, point = extremes.height_at(number := extremes.estimate + distance * extremes.size, start)
        if height <= critical:
            extremes.estimate = number
            return extremes, [point]
    return extremes, []


def _critical_value(model: OpenModel[Any], level: float) -> float:
    """Only the coefficients of exogenous terms are surely identified, so only they take away a degree of freedom."""
    estimator, (lower, upper) = model.program, model.limits
    free = sum(lower[p] == -np.inf and upper[p] == np.inf for p in estimator.problem.exogenous_indices)
    df, count = estimator.n_moments - free * model.is_bare, int(estimator.problem.clusters.max()) + 1
    if df < 1:
        raise InputError("Every regressor is exogenous, so the instruments cannot be weak. Use profile_interval.")
    if estimator.options.kind != "cluster":
        return float(chdtri(df, 1 - level))
    return float(count * betaincinv(df / 2, (count - df) / 2, level))


def _end(extremes: Extremes, sense: int, critical: float, starts: list[Array]) -> float:
    """Walk in from far out along the profile, since the set may have gaps, and let the solver find the last edge."""
    inside, outside = (0.0, starts[0]), np.inf

    def accepts(distance: float) -> bool:
        nonlocal inside
        height, point = extremes.height_at(extremes.estimate - sense * distance * extremes.size, inside[1])
        inside = (distance, point) if height <= critical else inside
        return bool(height <= critical)

    # An estimate that has run off must not hide the values behind it.
    for distance in DISTANCES * max(1.0, abs(extremes.estimate) / extremes.size / 100):
        if accepts(distance):
            break
        outside = distance
    if outside == np.inf:
        return -sense * np.inf
    for _ in range(BISECTIONS):
        outside = outside if accepts(middle := (inside[0] + outside) / 2) else middle
    walked = extremes.estimate - sense * inside[0] * extremes.size
    ends = [extremes.end(sense, critical, start, warm=True) for start in (inside[1], *starts[1:])]
    if np.isnan(ends[0]):
        for _ in range(2 * BISECTIONS):
            outside = outside if accepts(middle := (inside[0] + outside) / 2) else middle
        walked = extremes.estimate - sense * inside[0] * extremes.size
    return float(sense * np.nanmin(sense * np.array([walked, *ends])))
