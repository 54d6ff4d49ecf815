"""The search in one stage: send scouts from many starts, and solve from the best lead.

Two rules hold throughout. The first solve's answer, the incumbent, is given up only for a verified answer that is
better, so more starts are never worse than one. And a lead that is lower than the answer is never dropped in silence:
either the solver confirms it, or the tally records it as unconfirmed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import NumericalError
from mpecdemand.common.progress import Progress
from mpecdemand.solver.identity import identity
from mpecdemand.solver.open_model import OpenModel
from mpecdemand.solver.optimiser import Optimiser
from mpecdemand.solver.outcome import Objection, Outcome
from mpecdemand.solver.program import Program, Settings
from mpecdemand.solver.search.explorer import Effort, Explorer
from mpecdemand.solver.search.plan import Expedition
from mpecdemand.solver.search.scouts import Minimum, Scout
from mpecdemand.solver.search.starts import Starts
from mpecdemand.solver.search.tally import Tally

# With exact Hessians a solve that will converge nearly always has by then, and one start must not take minutes.
START_ITERATIONS = 200
# How many minima of a simpler problem are followed up. The simpler problem ranks them only roughly, so the best one
# alone is not enough.
LEADS = 4
# A difference of this size in the scaled criterion is below the solver's own precision.
NEGLIGIBLE = 1e-9
# A rough minimum is taken for the incumbent if no unknown differs by more than this many units. Fewer consumers move a
# minimum by a fraction of that, and distinct minima are a unit or more apart.
SAME_PLACE = 0.25
# Twice that is allowed to the rough minimum that the incumbent itself leads to, provided that it is no lower.
OWN_PLACE = 2 * SAME_PLACE


def search(optimiser: Optimiser, settings: Settings, first: Outcome, start: Array, seeds: Sequence[Array]) -> Outcome:
    """Return the outcome at the lowest minimum found, which the model then holds.

    `first` is the outcome of the solve from `start`, and `seeds` are the other minima of an earlier stage.
    """
    model, program = optimiser.model, optimiser.model.program
    if first.converged and settings.starts != 1 and program.tactics.divergence(model, first) is not None:
        first = replace(first, objection=Objection.DIVERGED)
    incumbent = Minimum(first.point.objective, model.values()) if first.converged else None
    starts = program.search_plan.starts(model, start if incumbent is None else incumbent.point, settings.seed)
    if starts is None:
        return first
    has_twins = incumbent is not None and bool(starts.twins(incumbent.point))
    sought = starts.counterparts_tie if settings.starts == 1 else starts.has_counterparts
    has_counterparts = incumbent is not None and sought
    if not (has_twins or has_counterparts or (starts.varies and settings.starts != 1)):
        return first
    settings = settings if starts.varies else replace(settings, starts=1)
    outcome, tally = _Search(optimiser, settings, first, incumbent, starts, seeds).run()
    # With one start there is no search to report, unless it has turned up a second answer.
    reported = settings.starts != 1 or (has_counterparts and len(tally.basins) > 1)
    return replace(outcome, tally=tally if reported else None)


@dataclass(frozen=True)
class SolverScout(Scout):
    """The scout for any model, with all that its user added: the solver itself. The optimiser must be on a copy."""

    optimiser: Optimiser

    def descend(self, start: Array, known: Sequence[Minimum] = ()) -> Minimum | None:
        model = self.optimiser.model
        try:
            model.program.search_plan.complete(model, start)
            outcome = self.optimiser.run()
        except NumericalError:
            return None
        if not outcome.converged:
            return None
        point = model.values()
        ran_off = any(abs(value) > u.absurd * u.unit for u, value in zip(model.program.unknowns, point, strict=False))
        return Minimum(outcome.point.objective, point, ran_off)


@dataclass(frozen=True)
class _Search:
    optimiser: Optimiser
    settings: Settings
    first: Outcome
    incumbent: Minimum | None
    starts: Starts
    seeds: Sequence[Array]

    @property
    def model(self) -> OpenModel[Program]:
        return self.optimiser.model

    @property
    def automatic(self) -> bool:
        return self.settings.starts == "auto"

    def run(self) -> tuple[Outcome, Tally]:
        model = self.model
        scout = model.program.search_plan.scout(model, *model.limits)
        if scout is not None and model.is_bare:
            tally = self._scout_criterion(scout, self.incumbent)
        elif scout is not None and self.automatic:
            # Minima of the bare criterion are cheap to find, and are good starts for the user's model.
            bare = self._scout_criterion(scout, None)
            if self._is_unbeaten_by(bare):
                bare.basins = bare.basins[:1]  # The others may not meet the restrictions.
                return self.first, bare
            tally = self._solve_from_each([lead.point for lead in bare.minima[:LEADS]])
        else:
            tally = self._solve_from_each([])
        return self._solve_from_best(tally), tally

    def _is_unbeaten_by(self, bare: Tally) -> bool:
        """Say whether the restricted answer is as low as the lowest without restrictions, and so cannot be bettered."""
        if self.incumbent is None or not bare.basins or not self.model.has_own_objective or self.model.changed_parts:
            return False
        return not bare.is_lower(bare.minima[0].objective, self.incumbent.objective) and len(self._answers(bare)) == 1

    def _scout_criterion(self, exact: Scout, incumbent: Minimum | None, allow_rough: bool = True) -> Tally:
        """Search the bare criterion, on a rough version of it where that pays."""
        plan = self.model.program.search_plan
        expedition = plan.expedition(self.model, incumbent, allow_rough) if self.automatic else None
        rough = expedition and expedition.rough
        explorer = self._explorer(rough or exact, f"{expedition and expedition.effort} {rough is None}")
        self._explore(explorer, None if rough else incumbent, self.seeds, expedition and expedition.effort)
        if expedition is None or rough is None:
            return self._with_counterparts(explorer)
        if not explorer.tally.basins:
            return self._scout_criterion(exact, incumbent, allow_rough=False)
        return self._follow_up(explorer.tally, exact, incumbent, expedition)

    def _follow_up(self, rough: Tally, exact: Scout, incumbent: Minimum | None, expedition: Expedition) -> Tally:
        """Descend on the exact criterion from the best few rough minima."""
        explorer = self._explorer(exact, "follow up")
        tally = explorer.tally
        final = incumbent if incumbent is not None and not self.starts.twins(incumbent.point) else None
        for rank, basin in enumerate(rough.basins):
            if final is not None and self._is_at(basin.minimum, final, is_its_descent=basin.first_start == 1):
                tally.add(final, basin.times_reached, basin.first_start)
            elif rank < LEADS or basin.first_start == 1:
                tally.add(explorer.descend([basin.minimum.point])[0], basin.times_reached, basin.first_start)
        tally.starts = rough.starts
        tally.failures += rough.failures
        if incumbent is not None and tally.basin_of(incumbent) is None:
            # The rough criterion may lack the incumbent's minimum, or its twins.
            tally.add_if_new(final or explorer.descend([incumbent.point])[0])
        if expedition.rechecks and tally.basins:
            explorer.visit(self.starts.rechecks(tally.minima[0].point))
        return self._with_counterparts(explorer)

    def _is_at(self, rough: Minimum, exact: Minimum, is_its_descent: bool) -> bool:
        """Say whether a rough minimum is the exact one, moved only by having fewer consumers."""
        allowed = OWN_PLACE if is_its_descent and rough.objective >= exact.objective else SAME_PLACE
        units = self.model.program.units
        criterion = self.model.program.stage.criterion
        compared = slice(None) if criterion is None else criterion.nonlinear_inputs
        gaps = np.abs(rough.point[: len(units)] - exact.point[: len(units)]) / units
        return bool((gaps[compared] <= allowed).all())

    def _solve_from_each(self, leads: list[Array]) -> Tally:
        """Search with a solve of the whole model, on a copy, for every start."""
        optimiser, settings = self.optimiser, self.model.program.settings
        patient = "max_iter" in settings.ipopt or not settings.exact_hessian or optimiser.solver
        options = ({} if patient else {"max_iter": START_ITERATIONS}) | dict(optimiser.ipopt)
        on_copy = Optimiser(self.model.clone(), options, optimiser.solver, fall_back=False)
        explorer = self._explorer(SolverScout(on_copy), "solver")
        # A single lead is where the first solve began.
        leads = leads if len(leads) > 1 or self.incumbent is None else []
        seeds = leads if self.automatic else self.seeds
        self._explore(explorer, self.incumbent, seeds, self.model.program.search_plan.solver_effort)
        return self._with_counterparts(explorer)

    def _explore(
        self, explorer: Explorer, incumbent: Minimum | None, seeds: Sequence[Array], effort: Effort | None
    ) -> None:
        """Count the first solve as start number one, and run the seeds and the numbered starts."""
        if incumbent is not None and not self.starts.twins(incumbent.point):
            explorer.tally.add(incumbent)
        else:
            explorer.visit([self.starts.centre])
        if self.automatic and effort is not None:
            explorer.visit(seeds)
            with Progress(self.settings.workers.progress) as progress:
                explorer.explore(effort, progress)
        else:
            explorer.visit_numbered(int(self.settings.starts) - 1, spread=True)
            explorer.glance(seeds)

    def _with_counterparts(self, explorer: Explorer) -> Tally:
        if explorer.tally.basins:
            explorer.glance(self.starts.counterparts(explorer.tally.minima[0].point))
        return explorer.tally

    def _explorer(self, scout: Scout, label: str) -> Explorer:
        model, program = self.model, self.model.program
        tally = Tally(NEGLIGIBLE / program.criterion_scale, partial(program.search_plan.are_apart, model))
        return Explorer(scout, self.starts, tally, self.settings.workers, lambda: f"{identity(model)} {label}")

    def _answers(self, tally: Tally) -> list[Minimum]:
        """Return the minima that tie for the lowest, with the one that theory prefers first."""
        plan = self.model.program.search_plan
        tied = [minimum for minimum in tally.minima if tally.are_tied(minimum, tally.minima[0])]
        return sorted(tied, key=lambda minimum: sum(plan.prefers(self.model, other, minimum) for other in tied))

    def _beats_incumbent(self, tally: Tally, minimum: Minimum) -> bool:
        incumbent, plan = self.incumbent, self.model.program.search_plan
        if incumbent is None or tally.is_lower(minimum.objective, incumbent.objective):
            return True
        rivals = tally.are_tied(minimum, incumbent) and plan.are_apart(self.model, minimum, incumbent)
        return rivals and plan.prefers(self.model, minimum, incumbent)

    def _solve_from_best(self, tally: Tally) -> Outcome:
        """Solve the user's own model from each lead in turn, until one is confirmed."""
        model, optimiser = self.model, replace(self.optimiser, fall_back=False)
        answers = self._answers(tally)
        ranked = [*answers, *tally.minima[len(answers) :]]
        leads = [lead for lead in ranked[:LEADS] if self._beats_incumbent(tally, lead)]
        saved = model.values()
        for lead in leads:
            outcome = optimiser.converge_from(lead.point, warm=True)
            reached = outcome and Minimum(outcome.point.objective, model.values())
            if outcome and reached and self._beats_incumbent(tally, reached):
                if tally.is_lower(lead.objective, reached.objective):
                    tally.discard(lead)
                    tally.add_if_new(reached)
                tally.put_first(reached)
                return outcome.after(self.first)
            tally.discard(lead)
        if leads:
            model.move_to(saved)
            model.try_settle()
            self.first.point.program.load(self.first.point.x)
        if self.incumbent is not None:
            tally.put_first(self.incumbent)
        return self.first
