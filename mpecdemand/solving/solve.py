"""`solve`: run an estimator's model through all its steps."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mpecdemand.common.errors import InputError, listing, warn
from mpecdemand.common.progress import Progress
from mpecdemand.kernel.implicit import InversionError
from mpecdemand.kernel.threads import block_threads
from mpecdemand.modeling.estimator import estimator_of
from mpecdemand.modeling.options import ModelOptions
from mpecdemand.modeling.variables import values_of
from mpecdemand.results.results import Results
from mpecdemand.solving.conflicts import conflict
from mpecdemand.solving.first_start import approach
from mpecdemand.solving.optimiser import Optimiser
from mpecdemand.solving.outcome import Outcome
from mpecdemand.solving.search import search

LOUD = (
    "NOT CONVERGED",
    "The model is infeasible",
    "The inequality",
    "The objective was",
    "Part of",
    "The moments'",
    "The minimum is",
    "Bootstrap",
)


def solve(
    model: Any, solver: Any = None, *, ipopt: Mapping[str, Any] | None = None, progress: bool | None = None
) -> Results:
    """Solve a model from `mpec_model`, `bounds_model` or `lsmd_model`, with whatever was added to it.

    The solve starts from the model's current values and leaves the answer in it. `solver` is a Pyomo solver or its
    name, for the algebraic formulation; `ipopt` holds options for whichever solver runs.
    """
    estimator = estimator_of(model)
    options = estimator.options if progress is None else replace(estimator.options, progress=progress)
    estimator.require_own_criterion()
    with block_threads():
        estimator.begin()
        optimiser = Optimiser(estimator, ipopt or {}, solver)
        if estimator.untouched and not estimator.solved:
            with Progress(options.progress) as optimiser.progress:
                approach(optimiser)
        outcome = _run_steps(optimiser, options)
        estimator.solved = outcome.converged
        results = estimator.results(outcome)
    # A Pyomo model is full of cycles, so it may linger long after its last use.
    estimator.demand.utilities.release()
    for note in results.notes:
        if note.startswith(LOUD):
            warn(note)
    return results


def _run_step(optimiser: Optimiser, options: ModelOptions, warm: bool) -> Outcome:
    estimator, minima, notes = optimiser.estimator, None, list[str]()
    if options.starts > 1 and estimator.new_criterion:
        minima, notes = search(optimiser, options)
    estimator.new_criterion = False
    with Progress(options.progress) as optimiser.progress:
        outcome = optimiser.run(warm or minima is not None)
    if minima is not None:
        outcome.tables["minima"], outcome.search_notes = minima, notes
    return outcome


def _run_steps(optimiser: Optimiser, options: ModelOptions) -> Outcome:
    estimator = optimiser.estimator
    if estimator.failed_at is not None and estimator.failed_at == values_of(estimator.parameters).tolist():
        estimator.move_to(estimator.last_start)
    start = estimator.last_start = values_of(estimator.decision_variables())
    try:
        estimator.new_criterion = True
        outcome = _run_step(optimiser, options, estimator.solved)
        while outcome.converged and estimator.advance():
            outcome = _run_step(optimiser, options, warm=True).after(outcome)
    except InversionError as error:
        markets = listing(estimator.problem.table.markets.levels[error.markets])
        raise InputError(
            f"The shares of market {markets} cannot be matched at the model's current values. "
            "Give the taste parameters smaller values or bounds."
        ) from None
    estimator.failed_at = None
    if not outcome.converged:
        if not estimator.try_refresh():
            estimator.move_to(start)
            estimator.refresh()
        estimator.failed_at = values_of(estimator.parameters).tolist()
        if outcome.point.violation > 1e-6 and (reason := conflict(estimator, start)):
            outcome.status = "infeasible"
            outcome.notes.insert(0, reason)
    return outcome
