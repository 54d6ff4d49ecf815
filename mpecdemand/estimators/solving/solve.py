"""`solve`: run an estimator's model through all its steps."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from mpecdemand.common.errors import warn
from mpecdemand.common.progress import begin_quiet_spell
from mpecdemand.common.threads import block_threads
from mpecdemand.estimators.modeling.open_model import OpenModel
from mpecdemand.estimators.modeling.options import ModelOptions
from mpecdemand.estimators.solving.estimator import Estimator, Step
from mpecdemand.estimators.solving.findings import coarse_integration, several_minima
from mpecdemand.estimators.solving.integration import IntegrationCheck, check_integration
from mpecdemand.estimators.solving.optimiser import Optimiser
from mpecdemand.estimators.solving.reporting import Report
from mpecdemand.estimators.solving.steps import run_steps
from mpecdemand.output.results.health import examined
from mpecdemand.output.results.results import Results
from mpecdemand.solver import plugin
from mpecdemand.solver.bridge.suffixes import write_suffixes

MOST_REFINEMENTS = 3
STABLE = 0.25  # Standard errors.


@dataclass(frozen=True)
class Solution:
    """A solved model, whose weights are those of `step`, the last one."""

    model: OpenModel[Estimator]
    step: Step
    results: Results
    report: Report

    def chi_squared_unit(self) -> tuple[float, str]:
        return self.model.estimator.chi_squared_unit(self.step)


def solve(
    model: Any, solver: Any = None, *, ipopt: Mapping[str, Any] | None = None, progress: bool | None = None
) -> Results:
    """Solve an estimator's model, with whatever was added to it.

    The solve starts from the model's current values and leaves the answer in it. It changes nothing else.

    Parameters
    ----------
    model
        A model from `mpec_model`, `bounds_model` or `lsmd_model`, or a larger model that has one as a block.
    solver
        A Pyomo solver or its name, for the algebraic formulation. By default IPOPT, through this package's bridge.
    ipopt
        Options for whichever solver runs, by their own names.
    progress
        Whether to show progress. By default it is shown on a terminal.
    """
    return solution_of(model, solver, ipopt, progress).results


def solution_of(
    root: Any, solver: Any = None, ipopt: Mapping[str, Any] | None = None, progress: bool | None = None
) -> Solution:
    model = OpenModel[Estimator](root)
    model.require_solvable()
    estimator, settings = model.estimator, dict(ipopt or {})
    options = estimator.options if progress is None else replace(estimator.options, progress=progress)
    if isinstance(solver, plugin.IpoptBridge):
        solver, settings = None, dict(solver.options) | settings
    optimiser = Optimiser(model, settings, None if solver == plugin.NAME else solver)
    write_suffixes(root, None)
    begin_quiet_spell()
    with block_threads():
        step, report, results, check = _solve_with_enough_nodes(optimiser, options)
    if results.converged:
        write_suffixes(root, report.outcome.point)
    if (
        options.client is not None
        and options.search == 1
        and not any(map(vars(options).get, ("bootstrap", "split_markets")))
    ):
        results.notes.append("client had no effect, since there is one solve. mpec's split_markets spreads that.")
    for caution in report.cautions:
        warn(caution)
    found = {"coarse integration": coarse_integration(check), "several minima": several_minima(report, step)}
    with block_threads():
        results = examined(results, found, estimator.inversion.price_slopes)
    # A Pyomo model is full of cycles, so it may linger long after its last use.
    estimator.inversion.utilities.release()
    return Solution(model, step, results, report)


def _solve_with_enough_nodes(
    optimiser: Optimiser, options: ModelOptions
) -> tuple[Step, Report, Results, IntegrationCheck | None]:
    """A default rule is refined until a finer one would leave the estimates where they are."""
    model, estimator, refined = optimiser.model, optimiser.model.estimator, []
    for refinements in range(MOST_REFINEMENTS + 1):
        step, outcome, failure = run_steps(optimiser, options)
        report, problem = Report(model, outcome, failure), estimator.problem
        results = estimator.results(report, step)
        check = check_integration(results, report.values[problem.theta], report.delta) if report.converged else None
        unstable = outcome.ran_off or (check is not None and check.move > STABLE)
        if not unstable or refinements == MOST_REFINEMENTS or options.search == 1 or not estimator.may_refine():
            break
        refined.append(problem.population.description)
        estimator.integrate_by(problem.population.finer_rule())
        if outcome.ran_off:
            estimator.start(*model.limits)
            estimator.last_solve = None
    if refined:
        results.details["Integration"] += f"; refined from {refined[0]}, which was too coarse"
    return step, report, results, check
