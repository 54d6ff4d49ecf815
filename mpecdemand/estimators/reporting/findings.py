"""What a solve adds to a fit's health check: one sentence for each thing that is wrong, with what to do."""

import numpy as np

from mpecdemand.estimators.reporting.integration import IntegrationCheck
from mpecdemand.estimators.reporting.report import CRITICAL, Report
from mpecdemand.estimators.starting.search_plan import APART, largest_gap
from mpecdemand.solver.search.tally import Tally

# A bias of half a standard error takes a 95% interval's coverage down to 92%.
NOTABLE_MOVE = 0.5


def coarse_integration(check: IntegrationCheck | None) -> str | None:
    """Return the finding if a finer integration rule would move the estimates notably."""
    if check is None or check.move <= NOTABLE_MOVE:
        return None
    size = f" by about {check.move:.2g} standard errors" if check.is_parameter else " markedly"
    return (
        f"The integration is too coarse, since a finer rule would move {check.what}{size}: estimate again with "
        f"integration={check.finer.options}."
    )


def several_minima(report: Report) -> str | None:
    """Return the finding if the search leaves doubt about the answer.

    Higher minima are no concern if the lowest was reached again and again, and fits clearly better.
    """
    tally = report.outcome.tally
    if tally is None or not tally.basins or not report.converged:
        return None
    return _lower_point(report, tally) or _unsettled(report, tally) or _close_rival(report, tally)


def _lower_point(report: Report, tally: Tally) -> str | None:
    """The search saw a point below the answer, though it could not make an answer of it."""
    problem, answer = report.problem, tally.minima[0].objective
    if tally.runaway is not None and tally.is_lower(tally.runaway.objective, answer):
        sizes = np.abs(tally.runaway.point[: len(report.names)]) / [p.absurd * p.unit for p in problem.parameters]
        return (
            f"The criterion falls below this minimum as {report.names[int(sizes.argmax())]} runs "
            "off without end, so the instruments do not hold it: add instruments, bound it or drop it."
        )
    if tally.unconfirmed is not None and tally.is_lower(tally.unconfirmed.objective, answer):
        p = largest_gap(report.program, tally.minima[0].point, tally.unconfirmed.point)[0]
        return (
            f"The search reached a lower criterion, {tally.unconfirmed.objective:.6g} with {report.names[p]} = "
            f"{tally.unconfirmed.point[p]:.3g}, but the solver could not verify a minimum there: give that as a start, "
            "or try another formulation."
        )
    return None


def _unsettled(report: Report, tally: Tally) -> str | None:
    starts = report.solution.settings.starts
    # Roots that theory sent the search to are no sample of random starts.
    searched = starts != 1 and any(parameter.family not in ("beta", "gamma") for parameter in report.problem.parameters)
    if searched and not tally.settled and (tally.basins[0].times_reached == 1 or starts == "auto"):
        return (
            f"There are several minima, and {tally.starts} starts were too few to be sure of the lowest: try "
            f"starts={max(200, 3 * tally.starts)}, or estimate fewer tastes."
        )
    return None


def _close_rival(report: Report, tally: Tally) -> str | None:
    """Another minimum fits about as well, and no note has named it yet."""
    program, (best, *others) = report.program, tally.minima
    unit = program.chi_squared_unit()[0] if others else np.nan
    for other in others:
        p, gap = largest_gap(program, best.point, other.point)
        named = any(other is minimum for minimum in report.named_minima)
        if other.objective - best.objective < CRITICAL * unit and gap > APART and not named:
            return (
                f"There are several minima, and one with {report.names[p]} = {other.point[p]:.3g} fits about as well "
                "as this: check that your conclusions hold at each in tables['minima']."
            )
    return None
