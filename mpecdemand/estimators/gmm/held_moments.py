"""Standard errors when the user has restricted a sample moment.

Such a restriction is as noisy as the moment itself. So the errors do not take it as exact, but as one more moment with
a very large weight.
"""

from typing import Any

import numpy as np
from pyomo.core.expr.visitor import identify_variables
from scipy.linalg import block_diag

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import listing
from mpecdemand.estimators.gmm.stage import GmmStage
from mpecdemand.estimators.reporting.report import Report
from mpecdemand.inference.moments import Moments
from mpecdemand.inference.parts import RowMoments
from mpecdemand.inference.weighting import Weighting
from mpecdemand.output.results.flags import Flag

# The held moments' weights are this many times the largest of the others. Their criterion then counts 1e7 times as
# much, which gives the limit to about seven digits. A larger factor would hide the other moments from the check of
# rank.
HEAVY = 3e3


def with_held_moments(
    report: Report, stage: GmmStage, moments: Moments, jacobian: Array, weighting: Weighting
) -> tuple[Moments, Array, Array, Weighting]:
    """Return the moments, their Jacobian, the parameters' allowed moves and the weights, for `Inference.of`."""
    restricted = report.restricted
    general = [restriction for restriction in restricted.binding if restriction.unknown is None]
    instruments = _instruments(report, stage) if general else {}
    used = {r: [id(v) for v in identify_variables(r.body, include_fixed=not r.is_row)] for r in general}
    noisy = [restriction for restriction in general if instruments.keys() & used[restriction]]
    if not noisy or not report.converged:
        return moments, jacobian, restricted.directions, weighting
    if any(len(used[r]) > 1 or r not in noisy or instruments[used[r][0]] is None for r in general):
        report.warn(
            f"{listing(r.name for r in noisy)} restricts a sample moment, but the standard errors take it as exact, "
            "and so run low. To add a moment with its noise, add its instrument to the problem."
        )
        return moments, jacobian, restricted.directions, weighting

    demand = moments.rows[0]
    basis = np.linalg.qr(np.column_stack([instruments[used[restriction][0]] for restriction in noisy]))[0]
    # Only the noise of the extra moments matters here, since the restrictions have settled their values.
    extra = RowMoments(basis, demand.residuals, 0, demand.jacobian, settled=True)
    root = weighting.root_for(len(jacobian))
    root = block_diag(root, HEAVY * np.linalg.norm(root, 2) * np.eye(basis.shape[1]))
    # A parameter that only these restrictions set has a standard error after all.
    limited = {report.names[r.unknown] for r in restricted.binding if r.unknown is not None}
    report.flags = {n: flag for n, flag in report.flags.items() if flag != Flag.SET_BY_CONSTRAINTS or n in limited}
    directions = np.diag(report.problem.units)[:, [name not in report.flags for name in report.names]]
    jacobian = np.vstack([jacobian, basis.T @ demand.jacobian()])
    return Moments([*moments.parts, extra]), jacobian, directions, Weighting(root)


def _instruments(report: Report, stage: GmmStage) -> dict[int, Any]:
    """Return, by the id of each variable that is a sample moment, the column that it multiplies xi by.

    That is None for a moment which is not of demand alone.
    """
    model, demand = report.program.model, stage.demand
    of_demand = np.pad(demand.basis, ((0, 0), (0, demand.moments.size - demand.size))).T
    columns: dict[int, Any] = {
        id(v): None for name in stage.blocks for v in model.component(f"{name}_moments").values()
    }
    columns |= {id(v): column for v, column in zip(model.demand_moments.values(), of_demand, strict=True)}
    for variable, weights in zip(model.moments.values(), stage.weighting, strict=True):
        columns[id(variable)] = weights @ of_demand if stage.is_demand_only else None
    return columns | {id(variable): weights for variable, weights in report.program.extra_moments}
