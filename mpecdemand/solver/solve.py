"""The one `solve`: it takes any program through its stages, each with its search, and says how that ended."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import NumericalError, listing
from mpecdemand.common.progress import Progress, begin_quiet_spell
from mpecdemand.common.threads import block_threads
from mpecdemand.solver import plugin
from mpecdemand.solver.bridge.suffixes import write_suffixes
from mpecdemand.solver.components.declared import name_in
from mpecdemand.solver.components.variables import values_of
from mpecdemand.solver.open_model import OpenModel
from mpecdemand.solver.optimiser import Optimiser
from mpecdemand.solver.outcome import Objection, Outcome
from mpecdemand.solver.program import LastSolve, Program, Settings, Stage, Stages
from mpecdemand.solver.restrictions.binding import Restricted
from mpecdemand.solver.restrictions.conflicts import find_conflict, smooth_conflict_by_lifting
from mpecdemand.solver.search.in_place import search_in_place
from mpecdemand.solver.search.search import search
from mpecdemand.solver.tactics import Check

Kind = TypeVar("Kind", bound=Program, covariant=True)


@dataclass(frozen=True)
class Solution(Generic[Kind]):
    """A model that holds the answer of its program's last stage.

    `outcome` is how the last solve ended. `failure` says why the stages as a whole failed, if they did, as when
    iterated weights never settle.
    """

    model: OpenModel[Kind]
    outcome: Outcome
    failure: str | None
    check: Check
    restricted: Restricted
    optimiser: Optimiser
    settings: Settings

    @property
    def converged(self) -> bool:
        """Whether the last solve was verified, and the stages ended as they should."""
        return self.outcome.converged and self.failure is None

    def again(self) -> "Solution[Kind]":
        """Solve once more in the same way, after the program's data have changed."""
        return _solve_stages(self.model, self.optimiser, self.settings)


def solve_program(
    model: OpenModel[Kind], solver: Any = None, ipopt: Mapping[str, Any] | None = None, settings: Settings | None = None
) -> Solution[Kind]:
    """Solve a program, with whatever its user added, from the model's current values. The answer is left in the model.

    A solve changes values and the stages' data. It adds, deletes and replaces no component.

    Parameters
    ----------
    solver
        A Pyomo solver or its name. By default IPOPT, through our bridge.
    ipopt
        Options for whichever solver runs.
    settings
        The number of starts and where they run, in place of the program's own.
    """
    model.require_solvable()
    options = dict(ipopt or {})
    if isinstance(solver, plugin.IpoptBridge):
        solver, options = None, dict(solver.options) | options
    scale = model.program.tactics.objective_scale(model)
    optimiser = Optimiser(model, options, None if solver == plugin.NAME else solver, objective_scale=scale)
    begin_quiet_spell()
    return _solve_stages(model, optimiser, settings or model.program.settings)


def _solve_stages(model: OpenModel[Kind], optimiser: Optimiser, settings: Settings) -> Solution[Kind]:
    program = model.program
    write_suffixes(model.root, None)
    with block_threads():
        stages = program.stages(model)
        program.load(next(stages))
        warm = _begin(model, optimiser, settings)
        start = model.values()
        outcome = _solve_stage(optimiser, settings, program.stage, warm, None)
        outcome, failure = _solve_later_stages(stages, optimiser, settings, outcome)
        outcome = _with_any_divergence(model, outcome)
        if not outcome.converged:
            outcome = _with_any_conflict(optimiser, outcome, start)
        check = program.tactics.last_check(model)
        failure = check.failure or failure
        program.last_solve = LastSolve(start, values_of(program.variables), outcome.converged)
        solution = Solution(model, outcome, failure, check, Restricted(model, outcome.point), optimiser, settings)
    if solution.converged:
        write_suffixes(model.root, outcome.point)
    return solution


def _solve_later_stages(
    stages: Stages, optimiser: Optimiser, settings: Settings, outcome: Outcome
) -> tuple[Outcome, str | None]:
    """Solve each stage after the first, while they converge. Returns the last outcome, and why the stages failed."""
    model, program = optimiser.model, optimiser.model.program
    while outcome.converged:
        solved, answer = program.stage, model.values()
        try:
            program.load(next(stages))
            outcome = _solve_stage(optimiser, settings, program.stage, True, outcome)
        except StopIteration as end:
            return outcome, end.value
        except NumericalError:
            # Far out on a plateau the derivatives may be undefined. Then the answer before is the one to explain.
            program.load(solved)
            model.move_to(answer)
            if not model.try_settle() or program.tactics.divergence(model, outcome) is None:
                raise
            break
    return outcome, None


def _begin(model: OpenModel[Program], optimiser: Optimiser, settings: Settings) -> bool:
    """Move to where the first solve should start. Returns whether that is the answer of an earlier solve."""
    program, last = model.program, model.program.last_solve
    if last is not None and last.converged:
        return True
    if last is not None and np.array_equal(last.end, values_of(program.variables)):
        model.move_to(last.start)  # A failed solve leaves the model somewhere useless.
        return False
    with Progress(settings.workers.progress) as optimiser.progress:
        program.tactics.first_start(model, optimiser)
    return False


def _solve_stage(
    optimiser: Optimiser, settings: Settings, stage: Stage, warm: bool, earlier: Outcome | None
) -> Outcome:
    """Solve from the model's values, and then search for a lower minimum if the criterion is new."""
    model = optimiser.model
    if model.program.search_plan.in_place:
        outcome = search_in_place(optimiser, settings)
        return outcome if earlier is None else outcome.after(earlier)
    start = model.values()
    with Progress(settings.workers.progress) as optimiser.progress:
        outcome = optimiser.run(warm)
    if stage.is_new and not outcome.stopped_by_user and not outcome.point.program.broken:
        # The first solve's own minimum is among the seeds, so that later stages try wherever one start would have led.
        seeds = [minimum.point for minimum in earlier.tally.minima[1:]] if earlier and earlier.tally else []
        outcome = search(optimiser, settings, outcome, start, seeds)
    return outcome if earlier is None else outcome.after(earlier)


def _with_any_divergence(model: OpenModel[Program], outcome: Outcome) -> Outcome:
    explanation = model.program.tactics.divergence(model, outcome)
    return outcome if explanation is None else replace(outcome, objection=Objection.DIVERGED, explanation=explanation)


def _with_any_conflict(optimiser: Optimiser, outcome: Outcome, start: Array) -> Outcome:
    """Leave the model of a failed solve at usable values, and find out whether its restrictions are the cause."""
    model = optimiser.model
    if not model.try_settle():
        model.move_to(start)
        model.program.settle()
    if outcome.is_feasible:
        return outcome
    if model.program.tactics.lifts_restrictions:
        explanation = smooth_conflict_by_lifting(optimiser, start)
    else:
        explanation = find_conflict(model, start)
    broken = [row if isinstance(row, str) else name_in(row, model.root) for row in outcome.point.program.broken]
    if explanation is None and broken:
        explanation = f"The model is infeasible: {listing(broken)} cannot hold at the fixed values. Free a variable."
    if explanation is None:
        return outcome
    return replace(outcome, status="infeasible", objection=Objection.INFEASIBLE, explanation=explanation)
