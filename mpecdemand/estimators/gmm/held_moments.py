"""A restriction on a sample moment is as noisy as that moment, so the errors take it as one with infinite weight."""

from typing import Any

import numpy as np
from pyomo.core.expr.visitor import identify_variables
from scipy.linalg import block_diag

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import listing
from mpecdemand.estimators.solving.reporting import Report
from mpecdemand.inference.inference import Weighting
from mpecdemand.inference.moments import Moments, RowMoments

HEAVY = 3e3


def with_held_moments(
    report: Report, moments: Moments, slopes: Array, weighting: Weighting
) -> tuple[Moments, Array, Array, Weighting]:
    """The moments, their slopes, the moves of the parameters and the weights, for `Inference`."""
    restricted, estimator, first = report.restricted, report.model.estimator, moments.rows[0]
    general = [restriction for restriction in restricted.binding if restriction.parameter is None]
    columns = _instruments(estimator) if general else {}
    used = {r: [id(v) for v in identify_variables(r.body, include_fixed=not r.is_row)] for r in general}
    noisy = [restriction for restriction in general if columns.keys() & used[restriction]]
    if not noisy or not report.converged:
        return moments, slopes, restricted.directions, weighting
    if any(len(used[r]) > 1 or r not in noisy or columns[used[r][0]] is None for r in general):
        report.warn(
            f"{listing(r.name for r in noisy)} restricts a sample moment, but the standard errors take it as exact, "
            "and so run low. To add a moment with its noise, add its instrument to the problem."
        )
        return moments, slopes, restricted.directions, weighting
    basis = np.linalg.qr(np.column_stack([columns[used[restriction][0]] for restriction in noisy]))[0]
    # Only the noise of the extra moments matters here, since the restrictions have settled their values.
    extra = RowMoments(basis, first.residuals, 0, first.slopes, settled=True)
    root = np.eye(len(slopes)) if weighting.root is None else weighting.root
    root = block_diag(root, HEAVY * np.linalg.norm(root, 2) * np.eye(basis.shape[1]))
    for name in [name for name, flag in report.flags.items() if flag == "set by constraints"]:
        if not any(r.parameter == report.names.index(name) for r in restricted.binding):
            del report.flags[name]
    directions = np.diag(report.problem.units)[:, [name not in report.flags for name in report.names]]
    return Moments([*moments.parts, extra]), np.vstack([slopes, basis.T @ first.slopes()]), directions, Weighting(root)


def _instruments(estimator: Any) -> dict[int, Any]:
    """For each variable that is a sample moment, the column that it multiplies xi by, if it is of demand alone."""
    alone, padded = len(estimator.blocks) == 1, estimator.demand_moments.statistic.rows
    columns: dict[int, Array | None] = {id(v): None for block in estimator.blocks for v in block.variables}
    columns |= {id(v): row for v, row in zip(estimator.demand_moments.variables, padded, strict=True)}
    weighted = zip(estimator.model.moments.values(), estimator.weights.matrix, strict=True)
    columns |= {id(v): row @ padded if alone else None for v, row in weighted}
    return columns | {id(d.outputs[0]): d.statistic.rows[0] for d in estimator.demand.extra_definitions}
