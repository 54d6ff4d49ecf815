"""LS-MD, the estimator for interactive fixed effects. Its program is in `program.py`."""

from typing import Any

from mpecdemand.common.help import with_options
from mpecdemand.common.threads import block_threads
from mpecdemand.data.problem.problem import Problem, demand_side
from mpecdemand.estimators.estimator import Estimator, solve
from mpecdemand.estimators.lsmd.options import LsmdOptions
from mpecdemand.estimators.lsmd.program import LsmdProgram
from mpecdemand.estimators.lsmd.results import lsmd_results
from mpecdemand.estimators.reporting.report import Report
from mpecdemand.output.results.results import Results


class Lsmd(LsmdProgram, Estimator):
    """The program, with the way of reporting it."""

    def results(self, report: Report) -> Results:
        return lsmd_results(report, self)


def _build(problem: Problem, options: LsmdOptions) -> Any:
    problem = demand_side(problem)
    with block_threads():
        return Lsmd(problem, options).open()


@with_options(LsmdOptions)
def lsmd_model(problem: Problem, options: LsmdOptions) -> Any:
    """The LS-MD estimator as a Pyomo model, started from FRAC. Change it as you like, then call `solve`."""
    return _build(problem, options)


@with_options(LsmdOptions)
def lsmd(problem: Problem, options: LsmdOptions) -> Results:
    """Estimate demand with interactive fixed effects, by LS-MD. This is `solve(lsmd_model(problem, ...))`."""
    return solve(_build(problem, options))
