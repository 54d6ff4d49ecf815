"""How an estimator's criterion is searched: by which scout, on how many consumers, and from how many starts."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.smooth import Smooth
from mpecdemand.data.problem.coarse import coarse_count
from mpecdemand.estimators.demand_program import DemandProgram
from mpecdemand.estimators.starting.taste_starts import TasteStarts
from mpecdemand.solver.open_model import OpenModel
from mpecdemand.solver.search.explorer import Effort
from mpecdemand.solver.search.plan import Expedition, SearchPlan
from mpecdemand.solver.search.scouts import Minimum
from mpecdemand.solver.search.starts import Starts
from mpecdemand.solver.search.trust_region import Region, TrustRegion

# The efforts were chosen on the specifications of scripts/search_reliability.py, whose results are in
# docs/performance.md. A light search is for a fit that is sharp: one that fits well, and pins down every taste.
LIGHT = Effort(least=2, least_if_degenerate=12, most=100)
USUAL = Effort(least=6, least_if_degenerate=12, most=100)
# The consumers in a market that each search scouts with. A sharp fit has one broad basin, which few consumers can show.
LIGHT_CONSUMERS = 25
USUAL_CONSUMERS = 128
# Margins make each step several times dearer, so a supply side scouts with no more than this many.
SUPPLY_CONSUMERS = 40
# A taste is pinned down if its standard error is below this, in utility.
SHARP = 0.5
# A model fits badly if its J statistic is this many standard deviations above its mean.
BAD_FIT = 4
# Minima multiply where a model fits badly, so it gets as many starts as are cheap: up to this many, within a budget of
# products times consumers times tastes times starts that takes about a second.
MOST_CHEAP_STARTS = 30
CHEAP_WORK = 4e6

# A criterion below this counts as zero. A verified root is many orders smaller, and a miss many larger.
ROOT = 1e-8
# Two minima are different answers if some parameter differs by this much, in utility.
APART = 0.5

Kind = TypeVar("Kind", bound=DemandProgram)


def largest_gap(program: DemandProgram, first: Array, second: Array) -> tuple[int, float]:
    """Return the nonlinear parameter in which two points differ most, and by how much in utility.

    The sign of a sigma means nothing, and is left out.
    """
    problem, criterion = program.problem, program.stage.criterion
    count = len(problem.parameters)
    signless = np.array([parameter.family == "sigma" for parameter in problem.parameters])
    here, there = (np.where(signless, np.abs(point[:count]), point[:count]) for point in (first, second))
    compared = [*range(problem.n_beta, count)] or ([] if criterion is None else criterion.nonlinear_inputs)
    gaps = np.zeros(count)
    gaps[compared] = (np.abs(here - there) / problem.units)[compared]
    return int(gaps.argmax()), float(gaps.max())


class EstimatorSearch(SearchPlan[Kind]):
    """Random tastes, from which a trust region descends the stage's own criterion."""

    def starts(self, model: OpenModel[Kind], centre: Array, seed: int) -> Starts:
        return TasteStarts(model, centre, seed)

    def complete(self, model: OpenModel[Kind], start: Array) -> None:
        program = model.program
        model.move_to(np.nan_to_num(start))
        if np.isnan(start).any():
            values = model.values()[: len(program.parameters)]
            program.move_parameters(program.with_best_linear(program.stage, values, *model.limits))

    def scout(self, model: OpenModel[Kind], lower: Array, upper: Array, consumers: int | None = None) -> Any:
        """`consumers` asks for a scout that sees only so many in each market."""
        program, shocks = model.program, model.program.shocks
        hasty = shocks.another_inversion(program.problem, program.demand.inversion.shares, True, consumers)
        return self.scout_with(model, lower, upper, {shocks.inversion: hasty})

    def exact_scout(self, model: OpenModel[Kind], lower: Array, upper: Array) -> Any:
        """Return a scout that inverts the shares as the model itself does."""
        return self.scout_with(model, lower, upper, model.program.evaluator.warm_start.substitutes)

    def scout_with(self, model: OpenModel[Kind], lower: Array, upper: Array, substitutes: dict[Smooth, Smooth]) -> Any:
        """Return the scout, under a stand-in for the inversion, or None if the criterion has none."""
        program = model.program
        if program.stage.criterion is None:
            return None
        absurd = np.array([unknown.absurd for unknown in program.unknowns])
        return TrustRegion(program.stage.criterion, Region(lower, upper, program.units, absurd), substitutes)

    def expedition(self, model: OpenModel[Kind], incumbent: Minimum | None, allow_rough: bool) -> Expedition:
        problem = model.program.problem
        unit = np.nan if incumbent is None else model.program.chi_squared_unit()[0]
        fits_badly = incumbent is not None and self._fits_badly(model, incumbent, unit)
        light = incumbent is not None and not fits_badly and self._pins_every_taste(model, incumbent, unit)
        consumers = LIGHT_CONSUMERS if light else USUAL_CONSUMERS
        consumers = min(consumers, SUPPLY_CONSUMERS) if problem.supply else consumers
        fewer = coarse_count(problem, consumers) if allow_rough else None
        if fewer is not None:
            rough = self.scout(model, *model.limits, consumers=fewer)
            return Expedition(LIGHT if light else USUAL, rough, rechecks=bool(problem.supply) and not light)
        if not fits_badly:
            return Expedition(LIGHT if light else USUAL)
        n_tastes = len(TasteStarts(model, model.values(), 0).tastes)
        work = np.diff(problem.table.starts) @ problem.population.counts * n_tastes
        cheap = int(min(CHEAP_WORK / work, MOST_CHEAP_STARTS))
        least, if_degenerate = max(USUAL.least, cheap), max(USUAL.least_if_degenerate, cheap)
        return Expedition(replace(USUAL, least=least, least_if_degenerate=if_degenerate))

    def are_apart(self, model: OpenModel[Kind], first: Minimum, second: Minimum) -> bool:
        """Equal minima are one answer, unless they are distant roots of a model with no moments to spare."""
        are_roots = max(first.objective, second.objective) < ROOT and model.program.n_moments == model.n_free
        return are_roots and largest_gap(model.program, first.point, second.point)[1] > APART

    def _fits_badly(self, model: OpenModel[Kind], incumbent: Minimum, unit: float) -> bool:
        spare = max(model.program.n_moments - model.n_free, 0)
        return bool(incumbent.objective > unit * (spare + BAD_FIT * np.sqrt(2 * spare)) + ROOT)

    def _pins_every_taste(self, model: OpenModel[Kind], incumbent: Minimum, unit: float) -> bool:
        if np.isnan(unit):
            return False
        scout = self.exact_scout(model, *model.limits)
        spreads = scout.spreads(incumbent.point, model.program.evaluator.warm_start)
        return bool(spreads.max() * np.sqrt(unit) < SHARP)
