"""The search in one step: decide how far to look, send the scouts, and solve from the best lead."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import NumericalError
from mpecdemand.common.progress import Progress
from mpecdemand.data.problem.coarse import coarse_count
from mpecdemand.estimators.modeling.identity import identity
from mpecdemand.estimators.modeling.open_model import OpenModel
from mpecdemand.estimators.modeling.options import ModelOptions
from mpecdemand.estimators.solving.optimiser import Optimiser
from mpecdemand.estimators.solving.outcome import Outcome
from mpecdemand.estimators.solving.search.explorer import Explorer
from mpecdemand.estimators.solving.search.scouts import Minimum, Scout
from mpecdemand.estimators.solving.search.solver_scout import SolverScout
from mpecdemand.estimators.solving.search.starts import Starts
from mpecdemand.estimators.solving.search.tally import Tally

START_ITERATIONS = {"max_iter": 200}
SHARP = 0.5  # A standard error, in utility.
WITH_SUPPLY = 40  # Consumers in a market. Margins make each step several times dearer.
CHEAP_WORK, MOST_CHEAP_STARTS = 4e6, 30  # Products times consumers times tastes times starts.
LEADS = 4  # How many minima of a simpler problem are followed up.


@dataclass(frozen=True)
class Effort:
    """Random starts at the least, the same if a sigma is at zero, starts at the most, and consumers in a market."""

    least: int
    with_zeros: int
    most: int
    consumers: int


LIGHT, USUAL, BY_SOLVER = Effort(2, 12, 100, 25), Effort(6, 12, 100, 128), Effort(2, 4, 20, 0)


class Search:
    """`unit` is the rise in the criterion that counts as one in a chi-squared statistic, or NaN."""

    def __init__(self, optimiser: Optimiser, options: ModelOptions, first: Outcome, start: Array, unit: float) -> None:
        self.optimiser, self.options, self.first, self.unit = optimiser, options, first, unit
        self.model, self.estimator = optimiser.model, optimiser.model.estimator
        self.incumbent = Minimum(first.point.objective, self.model.values()) if first.converged else None
        self.starts = Starts(self.model, start if self.incumbent is None else self.incumbent.point)

    def run(self, seeds: list[Array]) -> tuple[Outcome, Tally | None]:
        """The outcome at the lowest minimum, which the model then holds. `seeds` are an earlier step's minima."""
        count, incumbent = self.options.search, self.incumbent
        if not self.starts.tastes or (count == 1 and (incumbent is None or not self.starts.flips(incumbent.point))):
            return self.first, None
        exact = self._scout()
        if exact is not None and self.model.is_bare:
            tally = self._scouted(exact, seeds, incumbent)
        else:
            # Minima of the bare criterion are cheap to find, and are good starts for the user's model.
            bare = None if exact is None or count != "auto" else self._scouted(exact, seeds, None)
            unbeaten = (
                bare and bare.basins and incumbent and not bare.is_lower(bare.minima[0].objective, incumbent.objective)
            )
            if bare is not None and unbeaten and self.model.has_own_objective and not self.model.changed_parts:
                bare.basins = bare.basins[:1]  # The others may not meet the restrictions.
                return self.first, bare
            tally = self._solved([] if bare is None else [lead.point for lead in bare.minima[:LEADS]])
        return self._solve_from_best(tally), None if count == 1 else tally

    def _scout(self, consumers: int | None = None) -> Scout | None:
        return self.estimator.scout(self.estimator.inversion.another(True, consumers), *self.model.limits)

    def _explorer(self, scout: Scout, label: str) -> Explorer:
        tally = Tally(1e-9 / self.estimator.criterion_scale)
        return Explorer(scout, self.starts, tally, self.options.for_starts, partial(_identity, self.model, label))

    def _spend(self, explorer: Explorer, effort: Effort) -> None:
        if (count := self.options.search) == "auto":
            with Progress(self.options.progress) as progress:
                explorer.explore(
                    effort.least, effort.with_zeros, int(min(effort.most, self.estimator.most_starts)), progress
                )
        else:
            explorer.visit_random(int(count) - 1, spread=True)

    def _scouted(self, exact: Scout, seeds: list[Array], incumbent: Minimum | None, coarse: bool = True) -> Tally:
        """Search on fewer consumers where that pays, and follow the best few minima up on all of them."""
        automatic = self.options.search == "auto"
        effort = LIGHT if automatic and incumbent is not None and self._is_sharp(incumbent) else USUAL
        problem = self.estimator.problem
        least = min(effort.consumers, WITH_SUPPLY) if problem.supply else effort.consumers
        fewer = coarse_count(problem, least) if automatic and coarse else None
        if effort is USUAL and fewer is None and incumbent is not None and self._fits_badly(incumbent):
            # Minima multiply where the model misfits, so there a problem gets as many starts as are cheap.
            work = np.diff(problem.table.starts) @ problem.population.counts * len(self.starts.tastes)
            count = int(min(CHEAP_WORK / work, MOST_CHEAP_STARTS))
            effort = replace(effort, least=max(effort.least, count), with_zeros=max(effort.with_zeros, count))
        explorer = self._explorer(exact if fewer is None else self._scout(fewer) or exact, f"{effort} {not fewer}")
        if incumbent is not None and fewer is None and not self.starts.flips(incumbent.point):
            explorer.tally.add(incumbent)
        else:
            explorer.visit([self.starts.current])
        explorer.visit(seeds if automatic else [])
        self._spend(explorer, effort)
        if fewer is None:
            return explorer.tally
        if not explorer.tally.basins:
            return self._scouted(exact, seeds, incumbent, coarse=False)
        rough, fine = explorer.tally, self._explorer(exact, "follow up")
        for rank, basin in enumerate(rough.basins):
            if basin.first_start == 1 and incumbent is not None and not self.starts.flips(incumbent.point):
                fine.tally.add(incumbent, basin.times_reached, 1)
            elif rank < LEADS:
                fine.tally.add(fine.descend([basin.minimum.point])[0], basin.times_reached, basin.first_start)
        fine.tally.starts, fine.tally.failures = rough.starts, rough.failures + fine.tally.failures
        if problem.supply and effort is USUAL and fine.tally.basins:
            # So few consumers hide the minima that the draws themselves make, which mostly lie at a sigma of zero.
            fine.visit(self.starts.collapses(fine.tally.minima[0].point))
        return fine.tally

    def _is_sharp(self, incumbent: Minimum) -> bool:
        """Whether the data pin every taste down and fit the model, as they do where no other minimum has been seen."""
        scout = self.estimator.scout(self.estimator.inversion.utilities, *self.model.limits)
        if np.isnan(self.unit) or (spreads := scout.spreads(incumbent.point)) is None:
            return False
        return not self._fits_badly(incumbent) and bool(spreads.max(initial=0) * np.sqrt(self.unit) < SHARP)

    def _fits_badly(self, incumbent: Minimum) -> bool:
        spare = max(self.estimator.n_moments - self.model.n_free, 0)
        return bool(incumbent.objective > self.unit * (spare + 4 * np.sqrt(2 * spare)) + 1e-8)

    def _solved(self, leads: list[Array]) -> Tally:
        """Every start is a solve of the whole model, on a copy."""
        optimiser, options = self.optimiser, self.options
        patient = "max_iter" in options.ipopt or options.hessian != "exact" or optimiser.solver
        settings = ({} if patient else START_ITERATIONS) | dict(optimiser.ipopt)
        own = Optimiser(self.model.clone(), settings, optimiser.solver, fall_back=False)
        explorer, incumbent = self._explorer(SolverScout(own), "solver"), self.incumbent
        if incumbent is not None and options.search == "auto" and not self.starts.flips(incumbent.point):
            explorer.tally.add(incumbent)
        else:
            explorer.visit([self.starts.current])
        explorer.visit(leads if leads[1:] or incumbent is None else [])
        self._spend(explorer, BY_SOLVER)
        return explorer.tally

    def _solve_from_best(self, tally: Tally) -> Outcome:
        ceiling = np.inf if self.incumbent is None else self.incumbent.objective
        leads = [minimum for minimum in tally.minima[:LEADS] if tally.is_lower(minimum.objective, ceiling)]
        if not leads:
            return self.first
        optimiser, last = replace(self.optimiser, fall_back=False), self.model.values()
        for lead in leads:
            outcome = optimiser.converge_from(lead.point, warm=True)
            if outcome is not None and outcome.point.objective < ceiling:
                return outcome.after(self.first)
            tally.discard(lead)
        # The first outcome can no longer be read from the model, so it is reached again.
        self.model.move_to(last if self.incumbent is not None else self.starts.current)
        try:
            return self.optimiser.run(warm=self.incumbent is not None).after(self.first)
        except NumericalError:
            return self.first


def _identity(model: OpenModel[Any], label: str) -> str:
    return f"{identity(model)} {label}"
