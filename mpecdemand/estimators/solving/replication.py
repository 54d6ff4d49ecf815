"""What the estimators' bootstraps share: warm-started solves, and an honest count of those that fail."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import listing
from mpecdemand.estimators.modeling.identity import identity
from mpecdemand.estimators.modeling.open_model import OpenModel
from mpecdemand.estimators.modeling.variables import values_of
from mpecdemand.estimators.solving.optimiser import Optimiser
from mpecdemand.estimators.solving.reporting import Report
from mpecdemand.output.results.intervals import too_few_draws


def solve_again(model: OpenModel[Any], start: Array) -> Array | None:
    """The parameters after one solve from `start`, or None if it fails."""
    outcome = Optimiser(model, {"max_iter": 200}, fall_back=False).converge_from(start, warm=True)
    return None if outcome is None else values_of(model.estimator.parameters)


def replicate(report: Report, replication: Callable[[int], Array | None], count: int, kind: str) -> Array:
    """Run the replications, record them in the report, and return their covariance."""
    estimator, missing = report.model.estimator, [np.nan] * len(report.names)
    outcomes = estimator.options.run(replication, range(count), "Bootstrap", partial(identity, report.model))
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
