"""What the estimators' bootstraps share: warm-started solves, and an honest count of those that fail."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import listing
from mpecdemand.estimators.demand_program import DemandProgram
from mpecdemand.estimators.reporting.report import Report
from mpecdemand.output.results.intervals import too_few_draws
from mpecdemand.solver.components.variables import values_of
from mpecdemand.solver.identity import identity
from mpecdemand.solver.open_model import OpenModel
from mpecdemand.solver.optimiser import Optimiser

# A replication starts beside its answer, so one that has not converged by then is counted as failed.
MOST_ITERATIONS = 200


def solve_again(model: OpenModel[DemandProgram], start: Array) -> Array | None:
    """Return the parameters after one solve from `start`, or None if it fails."""
    outcome = Optimiser(model, {"max_iter": MOST_ITERATIONS}, fall_back=False).converge_from(start, warm=True)
    return None if outcome is None else values_of(model.program.parameters)


def replicate(report: Report, replication: Callable[[int], Array | None], count: int, kind: str) -> Array:
    """Run the numbered replications, record them in the report, and return their covariance.

    `kind` says in words what was resampled.
    """
    missing = [np.nan] * len(report.names)
    outcomes = report.program.options.run(replication, range(count), "Bootstrap", partial(identity, report.model))
    draws = pd.DataFrame([o or missing for o in outcomes], pd.RangeIndex(count, name="replication"), report.names)
    failed = [number for number, outcome in enumerate(outcomes) if outcome is None]
    report.tables["bootstrap"] = draws
    report.statistics |= {"bootstrap_replications": count, "bootstrap_failures": len(failed)}
    report.details["Standard errors"] = f"bootstrap {kind}: {count} replications, {len(failed)} failed"
    report.notes.append("The intervals are basic bootstrap intervals, while t and p take the estimates as normal.")
    if failed:
        report.warn(f"Bootstrap replications failed and are left out of the errors: {listing(failed)}.")
    if caution := too_few_draws(count - len(failed)):
        report.warn(caution)
    return draws.cov().to_numpy() if count - len(failed) > 1 else np.full((len(missing),) * 2, np.nan)
