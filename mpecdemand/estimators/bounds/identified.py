"""Noticing when the criterion's minimum is a set, and finding each parameter's range over it."""

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import listing
from mpecdemand.common.linear_algebra import lengths
from mpecdemand.estimators.bounds.inequalities import TINY
from mpecdemand.estimators.bounds.program import BoundsProgram
from mpecdemand.estimators.extremes import LOWER_END, UPPER_END, RangedExpression, extreme_value
from mpecdemand.estimators.reporting.report import Report
from mpecdemand.output.results.flags import Flag
from mpecdemand.solver.open_model import OpenModel

# Over the set, a slack may exceed its value at the estimate by this much. An interior-point method needs some interior.
SLACK_ROOM = 1e-8
# A direction is flat if it moves the binding cubes' residuals by less than this fraction of what it moves all cubes'.
# It only picks the parameters whose ranges are solved for, so a generous value costs solves and not accuracy.
FLAT = 1e-6
# A parameter takes part in the flat directions if its weight in them exceeds this, which is well above their error.
LEAST_PART = 1e-4
# A range narrower than this, in utility, is a point. `SLACK_ROOM` alone gives every range some width.
POINT_WIDTH = 1e-4
# An end more than this far from the estimate, in utility, counts as infinite. No demand model means anything there.
FAR = 1e4
# An end that takes more iterations than this is left as NaN, so that describing the set cannot hold up the fit.
MOST_ITERATIONS = 300


def describe_set(report: Report, model: OpenModel[BoundsProgram], binding: Indices) -> None:
    """If the minimum is a set, add each parameter's range over it to the report, with flags and a warning.

    `binding` holds the indices of the cubes that are violated at the estimate.
    """
    loose = _loose_parameters(report, model.program, binding)
    if not len(loose) or not model.has_own_objective:
        return
    minima = _set_of_minima(model)
    start = minima.values()
    ranges = pd.DataFrame({"lower": report.values, "upper": report.values}, report.names)
    for index in loose:
        ranges.iloc[index] = _range_of(minima, index, start)
    is_point = ranges["upper"] - ranges["lower"] <= POINT_WIDTH * report.problem.units  # False where a solve failed.
    wide = ranges.index[~is_point]
    if len(wide):
        report.tables["identified_set"] = ranges
        report.flags |= dict.fromkeys(wide, Flag.ONE_POINT_OF_A_SET)
        report.warn(
            f"The minimum is a set, not a point: {listing(wide)} can move without raising the criterion. "
            "tables['identified_set'] has the ranges. More cubes, or more products that sell well, would narrow them."
        )


def _loose_parameters(report: Report, program: BoundsProgram, binding: Indices) -> Indices:
    """Return the indices of the parameters that can move without changing any binding cube's residual.

    They are those in the null space of the binding cubes' Jacobian, once the fixed effects have offset what they can.
    """
    inequalities = program.stage.inequalities
    free = np.flatnonzero([report.flags.get(name) != Flag.FIXED for name in report.names])
    jacobian = inequalities.means @ program.evaluator.at(program.xi).jacobian[:, free]
    weights = np.zeros(len(jacobian))
    weights[binding] = 1.0
    net_of_effects, _ = inequalities.without_effects(jacobian, weights)
    scaled = net_of_effects[binding] / np.maximum(lengths(jacobian), TINY)
    # Rows of zeros give every direction a singular value, even if fewer cubes bind than there are parameters.
    padded = np.vstack([scaled, np.zeros((len(free), len(free)))])
    _, singular_values, directions = np.linalg.svd(padded, full_matrices=False)
    flat_directions = directions[singular_values < FLAT]
    return free[lengths(flat_directions) > LEAST_PART]


def _set_of_minima(model: OpenModel[BoundsProgram]) -> OpenModel[BoundsProgram]:
    """Return a copy of a solved model whose feasible set is the criterion's set of minima.

    Every minimum has the same slacks, so capping them describes the set by constraints as smooth as the model's own.
    """
    copy = model.clone()
    for slack in copy.program.slacks:
        slack.setub(min(slack.value + SLACK_ROOM, np.inf if slack.ub is None else slack.ub))
    return copy


def _range_of(model: OpenModel[BoundsProgram], index: int, start: Array) -> list[float]:
    """Return one parameter's least and greatest feasible values: infinite if it has none, and NaN if a solve fails."""
    variable = model.program.parameters[index]
    target = RangedExpression(variable, start[index], model.program.units[index])
    bounds = variable.bounds
    ends = []
    for sense, bound, set_bound in zip((LOWER_END, UPPER_END), bounds, (variable.setlb, variable.setub), strict=True):
        # The reach is a bound and not a row, since IPOPT's trial points may violate a row but never a bound.
        far = target.estimate - sense * FAR * target.unit
        if bound is None:
            set_bound(far)
        end = extreme_value(model, target, sense, start, reach=np.inf, ipopt={"max_iter": MOST_ITERATIONS})
        variable.bounds = bounds
        ends.append(-sense * np.inf if abs(end - far) < target.unit else end)
    return ends
