"""Noticing when the criterion's minimum is a set, and finding each parameter's range over it."""

from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Indices
from mpecdemand.common.errors import listing
from mpecdemand.common.linear_algebra import lengths
from mpecdemand.estimators.bounds.inequalities import Inequalities
from mpecdemand.estimators.reporting.report import Report
from mpecdemand.solver.open_model import OpenModel
from mpecdemand.solver.optimiser import Optimiser

ROOM = 1e-8
FLAT = 1e-6
POINT_WIDTH, FAR = 1e-4, 1e4  # In utility.


def describe_set(report: Report, inequalities: Inequalities, binding: Indices) -> None:
    places = _loose_parameters(report, inequalities, binding)
    if not len(places) or not report.model.has_own_objective:
        return
    copy: OpenModel[Any] = report.model.clone()
    # Every minimum has the same slacks, so capping them describes the set by constraints as smooth as the model's.
    for slack in copy.program.slacks:
        slack.setub(min(slack.value + ROOM, np.inf if slack.ub is None else slack.ub))
    ranges = pd.DataFrame({"lower": report.values, "upper": report.values}, report.names)
    start = copy.values()
    for p in places:
        ranges.iloc[p] = [_extreme(copy, start, p, sense) for sense in (1, -1)]
    units = report.problem.units
    wide = ranges.index[~(ranges["upper"] - ranges["lower"] <= POINT_WIDTH * units)]
    if len(wide):
        report.tables["identified_set"] = ranges
        report.flags |= dict.fromkeys(wide, "one point of a set")
        report.warn(
            f"The minimum is a set, not a point: {listing(wide)} can move without raising the criterion. "
            "tables['identified_set'] has the ranges. More cubes, or more products that sell well, would narrow them."
        )


def _loose_parameters(report: Report, inequalities: Inequalities, binding: Indices) -> Indices:
    """Those that can move without changing any binding cube's residual."""
    free = np.flatnonzero([report.flags.get(name) != "fixed" for name in report.names])
    slopes = report.program.evaluator.at(report.program.xi).jacobian[:, free]
    in_cubes = inequalities.means @ slopes
    weights = np.zeros(len(in_cubes))
    weights[binding] = 1.0
    pinned = inequalities.without_effects(in_cubes, weights)[0][binding] / np.maximum(lengths(in_cubes), 1e-300)
    _, values, vectors = np.linalg.svd(np.vstack([pinned, np.zeros((len(free),) * 2)]), full_matrices=False)
    return free[np.linalg.norm(vectors[values < FLAT], axis=0) > 1e-4]


def _extreme(model: OpenModel[Any], start: np.ndarray, p: int, sense: int) -> float:
    """The least (sense 1) or greatest value over the set; infinite if there is none, NaN if the solve fails."""
    variable, unit = model.program.parameters[p], model.program.problem.parameters[p].unit
    saved, far = variable.bounds, start[p] - sense * FAR * unit
    if saved[sense < 0] is None:
        (variable.setlb if sense > 0 else variable.setub)(far)
    try:
        with model.optimising(variable / unit, sense) as extreme:
            outcome = Optimiser(extreme, {"max_iter": 300}, objective_scale=1.0, fall_back=False).converge_from(start)
    finally:
        variable.bounds = saved
    if outcome is None:
        return np.nan
    return -sense * np.inf if abs(variable.value - far) < unit else variable.value
