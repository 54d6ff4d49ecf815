"""The search of a small program: one full solve from each start, on the user's own model.

The search in `search.py` sends scouts over a copy, which lets them run on workers, and then solves the best lead again.
Where a solve takes about as long as copying the model, that would double the work. Here nothing is copied, and each
start's verified outcome is kept as it is.
"""

from dataclasses import dataclass, replace
from functools import partial

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import NumericalError
from mpecdemand.solver.optimiser import Optimiser
from mpecdemand.solver.outcome import Outcome
from mpecdemand.solver.program import Settings
from mpecdemand.solver.search.scouts import Minimum
from mpecdemand.solver.search.search import NEGLIGIBLE
from mpecdemand.solver.search.starts import Starts
from mpecdemand.solver.search.tally import Tally


def search_in_place(optimiser: Optimiser, settings: Settings) -> Outcome:
    """Solve from the model's values and from the plan's starts, and return the best outcome with the tally of all.

    The model then holds that answer. If no solve converged, it is back at its start, and the outcome is a failed one:
    a feasible one if there was any. If the model was undefined from every start, the first error is raised.
    """
    model = optimiser.model
    plan = model.program.search_plan
    centre = model.values()
    scale = optimiser.objective_scale or model.program.criterion_scale
    record = _Record(optimiser, Tally(NEGLIGIBLE / scale, partial(plan.are_apart, model)))
    record.solve_from(centre)
    starts = None if settings.starts == 1 or record.is_hopeless else plan.starts(model, centre, settings.seed)
    while starts is not None and not _is_enough(starts, record.tally, settings):
        record.solve_from(starts.numbered(record.tally.starts))

    if record.best is not None:
        minimum, outcome = record.best
        model.move_to(minimum.point)
        outcome.point.program.load(outcome.point.x)
        record.tally.put_first(minimum)
        return replace(outcome, tally=record.tally)
    plan.complete(model, centre)
    if record.failed is None:
        assert record.error is not None
        raise record.error
    return replace(record.failed, tally=record.tally)


def _is_enough(starts: Starts, tally: Tally, settings: Settings) -> bool:
    """Say whether the search has tried as many starts as were asked for, or for "auto", as the starts call for."""
    return starts.suffice(tally) if settings.starts == "auto" else tally.starts >= int(settings.starts)


@dataclass
class _Record:
    """The solves so far: their tally, the best that converged, the most telling that did not, and the first error."""

    optimiser: Optimiser
    tally: Tally
    best: tuple[Minimum, Outcome] | None = None
    failed: Outcome | None = None
    error: NumericalError | None = None

    @property
    def is_hopeless(self) -> bool:
        """Whether a row is violated by fixed values alone, which no other start can mend."""
        return self.failed is not None and bool(self.failed.point.program.broken)

    def solve_from(self, start: Array) -> None:
        """Solve from these values of the decision variables, and count the result."""
        model = self.optimiser.model
        try:
            model.program.search_plan.complete(model, start)
            outcome = self.optimiser.run()
        except NumericalError as error:
            self.error = self.error or error
            self.tally.add(None)
            return
        if not outcome.converged:
            self.tally.add(None)
            if self.failed is None or (outcome.is_feasible and not self.failed.is_feasible):
                self.failed = outcome
            return
        minimum = Minimum(outcome.point.objective, model.values())
        self.tally.add(minimum)
        if self.best is None or minimum.objective < self.best[0].objective:
            self.best = minimum, outcome
