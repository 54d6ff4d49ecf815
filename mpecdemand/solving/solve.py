"""`solve`: run an estimator's model through all its steps."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpecdemand.common.errors import InputError, listing, warn
from mpecdemand.common.progress import Progress
from mpecdemand.kernel.implicit import InversionError
from mpecdemand.kernel.threads import block_threads
from mpecdemand.modeling.open_model import OpenModel
from mpecdemand.modeling.options import ModelOptions
from mpecdemand.modeling.restrictions import name_in
from mpecdemand.modeling.variables import values_of
from mpecdemand.results.results import Results
from mpecdemand.solver import plugin
from mpecdemand.solver.suffixes import write_suffixes
from mpecdemand.solving.conflicts import conflict
from mpecdemand.solving.estimator import Estimator, LastSolve, Step
from mpecdemand.solving.first_start import is_untouched, move_to_first_start
from mpecdemand.solving.optimiser import Optimiser
from mpecdemand.solving.outcome import Outcome
from mpecdemand.solving.reporting import Report
from mpecdemand.solving.search import search


@dataclass(frozen=True)
class Solution:
    """A solved model, whose weights are those of `step`, the last one."""

    model: OpenModel[Estimator]
    step: Step
    results: Results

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
    with block_threads():
        step, outcome, failure = _run_steps(optimiser, options)
        report = Report(model, outcome, failure)
        results = estimator.results(report, step)
    if results.converged:
        write_suffixes(root, outcome.point)
    # A Pyomo model is full of cycles, so it may linger long after its last use.
    estimator.inversion.utilities.release()
    for caution in report.cautions:
        warn(caution)
    return Solution(model, step, results)


def _run_steps(optimiser: Optimiser, options: ModelOptions) -> tuple[Step, Outcome, str | None]:
    """The last step, how its solve ended, and why the steps as a whole failed, if they did."""
    model, estimator = optimiser.model, optimiser.model.estimator
    steps, last, failure = estimator.steps(model), estimator.last_solve, None
    step, warm = next(steps), last is not None and last.converged
    if last is not None and not last.converged and np.array_equal(last.end, values_of(estimator.parameters)):
        model.move_to(last.start)  # A failed solve leaves the model somewhere useless.
    elif not warm and is_untouched(model):
        with Progress(options.progress) as optimiser.progress:
            move_to_first_start(optimiser)
    start = model.values()
    try:
        outcome = _run_step(optimiser, options, step, warm)
        while outcome.converged:
            try:
                step = next(steps)
            except StopIteration as end:
                failure = end.value
                break
            outcome = _run_step(optimiser, options, step, warm=True).after(outcome)
    except InversionError as error:
        markets = listing(estimator.problem.table.markets.levels[error.markets])
        raise InputError(
            f"The shares of market {markets} cannot be matched at the model's current values. "
            "Give the taste parameters smaller values or bounds."
        ) from None
    if not outcome.converged:
        _explain_failure(model, outcome, start)
    estimator.last_solve = LastSolve(start, values_of(estimator.parameters), outcome.converged)
    return step, outcome, failure


def _run_step(optimiser: Optimiser, options: ModelOptions, step: Step, warm: bool) -> Outcome:
    minima, notes = None, list[str]()
    if options.starts > 1 and step.new_criterion:
        minima, notes = search(optimiser, options)
    with Progress(options.progress) as optimiser.progress:
        outcome = optimiser.run(warm or minima is not None)
    if minima is not None:
        outcome.tables["minima"], outcome.search_notes = minima, notes
    return outcome


def _explain_failure(model: OpenModel[Any], outcome: Outcome, start: np.ndarray) -> None:
    if not model.try_refresh():
        model.move_to(start)
        model.estimator.refresh()
    broken = [row if isinstance(row, str) else name_in(row, model.root) for row in outcome.point.program.broken]
    reason = conflict(model, start) if outcome.point.violation > 1e-6 or broken else None
    if broken and reason is None:
        reason = f"The model is infeasible: {listing(broken)} cannot hold at the fixed values. Free a variable."
    if reason:
        outcome.status, outcome.conflict = "infeasible", reason
