"""The moment-inequality estimator for shares with zeros. Its program is in `program.py`."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.help import with_options
from mpecdemand.common.smooth import Smooth
from mpecdemand.common.threads import block_threads
from mpecdemand.data.problem.problem import Problem, demand_side
from mpecdemand.estimators.bounds.descent import Descent
from mpecdemand.estimators.bounds.options import BoundsOptions
from mpecdemand.estimators.bounds.program import BoundsProgram
from mpecdemand.estimators.bounds.results import bounds_results
from mpecdemand.estimators.estimator import Estimator, solve
from mpecdemand.estimators.reporting.report import Report
from mpecdemand.estimators.starting.search_plan import EstimatorSearch
from mpecdemand.estimators.starting.tactics import EstimatorTactics
from mpecdemand.output.results.results import Results
from mpecdemand.solver.bridge.nlp import Nlp
from mpecdemand.solver.open_model import OpenModel
from mpecdemand.solver.tactics import Approach

# Thousands of inequalities call for the adaptive barrier. The model's own scaling is already right for the slacks.
FOR_INEQUALITIES = {"mu_strategy": "adaptive", "nlp_scaling_method": "none"}


class BoundsSearch(EstimatorSearch[BoundsProgram]):
    """The criterion is not a plain sum of squares, so it has its own scout."""

    def scout_with(
        self, model: OpenModel[BoundsProgram], lower: Array, upper: Array, substitutes: dict[Smooth, Smooth]
    ) -> Descent:
        program = model.program
        inversion: Any = substitutes.get(program.shocks.inversion, program.shocks.inversion)
        inequalities, limits = program.active_inequalities(), (lower, upper)
        return Descent(inequalities, program.stage.means, program.problem, limits, substitutes, inversion.hasty)


class BoundsTactics(EstimatorTactics[BoundsProgram]):
    """Where the model is no more than its criterion, IPOPT starts at that criterion's minimum, with its multipliers."""

    # The inequalities that hold loosely are degenerate, which voids the second-order check.
    checks_curvature = False

    def approach(self, model: OpenModel[BoundsProgram]) -> Approach:
        program = model.program
        only_limits = all(restriction.unknown is not None for restriction in model.restrictions)
        if only_limits and model.has_own_objective and not model.users_boxes:
            descent = program.search_plan.exact_scout(model, *model.limits)
            start = model.values()[: len(program.parameters) + len(program.extra_variables)]
            program.move_parameters(descent.run(start, program.evaluator.warm_start)[0])
        approach = super().approach(model)
        multipliers = partial(_multipliers, program) if only_limits and not model.changed_parts else None
        return replace(approach, options={**approach.options, **FOR_INEQUALITIES}, multipliers=multipliers)

    def polish(self, model: OpenModel[BoundsProgram]) -> bool:
        """The barrier leaves a little slack in every cube, which the criterion must not count."""
        super().polish(model)
        return model.program.tighten_slacks()


def _multipliers(program: BoundsProgram, nlp: Nlp) -> Array | None:
    """Return every row's multiplier if the model's point is the minimum: a violated cube's is the criterion's slope."""
    gradient = 2 * program.stage.inequalities.weights * program.violations()
    multipliers = np.zeros(nlp.n_rows)
    multipliers[nlp.rows_of(program.model.upper)] = np.minimum(gradient, 0)
    multipliers[nlp.rows_of(program.model.lower)] = np.maximum(gradient, 0)
    return multipliers if program.demand.fill_multipliers(nlp, multipliers, gradient) else None


class Bounds(BoundsProgram, Estimator):
    """The program, with the ways of solving and of reporting it."""

    tactics = BoundsTactics()
    search_plan = BoundsSearch()

    def results(self, report: Report) -> Results:
        return bounds_results(report, self)


def _build(problem: Problem, options: BoundsOptions) -> Any:
    problem = demand_side(problem)
    with block_threads():
        return Bounds(problem, options).open()


@with_options(BoundsOptions)
def bounds_model(problem: Problem, options: BoundsOptions) -> Any:
    """The moment-inequality estimator as a Pyomo model. Change it as you like, then call `solve`."""
    return _build(problem, options)


@with_options(BoundsOptions)
def bounds(problem: Problem, options: BoundsOptions) -> Results:
    """Estimate demand from shares with zeros, by moment inequalities. This is `solve(bounds_model(problem, ...))`."""
    return solve(_build(problem, options))
