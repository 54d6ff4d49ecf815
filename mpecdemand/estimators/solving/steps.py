"""Running an estimator's steps in order, each with its search."""

from typing import Any

import numpy as np

from mpecdemand.common.errors import InputError, listing
from mpecdemand.common.progress import Progress
from mpecdemand.estimators.modeling.open_model import OpenModel
from mpecdemand.estimators.modeling.options import ModelOptions
from mpecdemand.estimators.modeling.restrictions import name_in
from mpecdemand.estimators.modeling.variables import values_of
from mpecdemand.estimators.solving import plateaus
from mpecdemand.estimators.solving.conflicts import conflict
from mpecdemand.estimators.solving.estimator import LastSolve, Step
from mpecdemand.estimators.solving.first_start import is_untouched, move_to_first_start
from mpecdemand.estimators.solving.optimiser import Optimiser
from mpecdemand.estimators.solving.outcome import Outcome
from mpecdemand.estimators.solving.search.search import Search
from mpecdemand.kernel.implicit import InversionError


def run_steps(optimiser: Optimiser, options: ModelOptions) -> tuple[Step, Outcome, str | None]:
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
        outcome = _run_step(optimiser, options, step, warm, None)
        while outcome.converged:
            try:
                step = next(steps)
            except StopIteration as end:
                failure = end.value
                break
            outcome = _run_step(optimiser, options, step, True, outcome)
    except InversionError as error:
        markets = listing(estimator.problem.table.markets.levels[error.markets])
        raise InputError(
            f"The shares of market {markets} cannot be matched at the model's current values. "
            "Give the taste parameters smaller values or bounds."
        ) from None
    if (ran_off := plateaus.runaway(model, outcome.point.optimal)) is not None:
        outcome.converged, outcome.ran_off, failure = False, True, plateaus.explain(model, ran_off)
    if not outcome.converged:
        _explain_failure(model, outcome, start)
    estimator.last_solve = LastSolve(start, values_of(estimator.parameters), outcome.converged)
    return step, outcome, failure


def _run_step(optimiser: Optimiser, options: ModelOptions, step: Step, warm: bool, earlier: Outcome | None) -> Outcome:
    model, start = optimiser.model, optimiser.model.values()
    with Progress(options.progress) as optimiser.progress:
        outcome = optimiser.run(warm)
    if step.new_criterion and not outcome.stopped_by_user and not outcome.point.program.broken:
        if outcome.converged and plateaus.runaway(model) is not None and options.search != 1:
            outcome.converged = False
        unit = model.estimator.chi_squared_unit(step)[0] if outcome.converged else np.nan
        seeds = [minimum.point for minimum in earlier.tally.minima[1:]] if earlier and earlier.tally else []
        outcome, tally = Search(optimiser, options, outcome, start, unit).run(seeds)
        outcome.tally = tally
    return outcome if earlier is None else outcome.after(earlier)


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
