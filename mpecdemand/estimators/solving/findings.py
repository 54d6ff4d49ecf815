"""What a solve adds to the health check."""

import numpy as np

from mpecdemand.estimators.solving.estimator import Step
from mpecdemand.estimators.solving.integration import IntegrationCheck
from mpecdemand.estimators.solving.reporting import Report

NOTABLE_MOVE = 0.5  # Standard errors.
CRITICAL, APART = 3.84, 0.5  # A chi-squared statistic, and a distance in utility.


def coarse_integration(check: IntegrationCheck | None) -> str | None:
    if check is None or check.move <= NOTABLE_MOVE:
        return None
    size = f" by about {check.move:.2g} standard errors" if "[" in check.what or check.what == "rho" else " markedly"
    return (
        f"The integration is too coarse, since a finer rule would move {check.what}{size}: estimate again with "
        f"integration={check.finer.options}."
    )


def several_minima(report: Report, step: Step) -> str | None:
    """Higher minima are no concern if the lowest was reached again and again, and fits clearly better."""
    tally, problem = report.outcome.tally, report.problem
    if tally is None or not tally.basins or not report.converged:
        return None
    best, count = tally.minima[0], len(problem.parameters)
    if tally.runaway is not None and tally.is_lower(tally.runaway.objective, best.objective):
        sizes = np.abs(tally.runaway.point[:count]) / [p.absurd * p.unit for p in problem.parameters]
        return (
            f"The criterion falls below this minimum as {problem.parameter_names[int(sizes.argmax())]} runs "
            "off without end, so the instruments do not hold it: add instruments, bound it or drop it."
        )
    if not tally.settled and (tally.basins[0].times_reached == 1 or report.model.estimator.options.search == "auto"):
        return (
            f"There are several minima, and {tally.starts} starts were too few to be sure of the lowest: try "
            f"starts={max(200, 3 * tally.starts)}, or estimate fewer tastes."
        )
    unit = report.model.estimator.chi_squared_unit(step)[0] if tally.basins[1:] else np.nan
    for other in tally.minima[1:]:
        # The sign of a sigma means nothing.
        signless = np.array([parameter.family == "sigma" for parameter in problem.parameters])
        here, there = (np.where(signless, np.abs(m.point[:count]), m.point[:count]) for m in (best, other))
        gaps = (np.abs(here - there) / problem.units)[problem.n_beta :]
        if other.objective - best.objective < CRITICAL * unit and gaps.max() > APART:
            p = problem.n_beta + int(gaps.argmax())
            return (
                f"There are several minima, and one with {report.names[p]} = {other.point[p]:.3g} fits about as well "
                "as this: check that your conclusions hold at each in tables['minima']."
            )
    return None
