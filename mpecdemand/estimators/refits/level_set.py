"""The points at which a model's objective is under a ceiling, from which profile and robust intervals are read."""

from typing import Any

import numpy as np
from pyomo.core import value

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError
from mpecdemand.common.threads import block_threads
from mpecdemand.estimators.demand_program import DemandProgram
from mpecdemand.estimators.extremes import RangedExpression, constrained, extreme_value
from mpecdemand.solver.bridge.nlp import active_objective
from mpecdemand.solver.open_model import OpenModel
from mpecdemand.solver.optimiser import Optimiser

# An end more than this far from the estimate, in utility, counts as infinite. No demand model means anything there.
FAR = 1e3
# A start beside the end needs only a small barrier and a few iterations. If those fail, bisection is cheaper than more.
BESIDE_THE_END = {"max_iter": 30, "mu_init": 1e-4}
# Many values that a walk tries are infeasible, and IPOPT is slow to prove that. This limit trades the time lost on them
# against giving up on a feasible value.
WITH_TARGET_HELD = {"max_iter": 60}


class LevelSet:
    """The range and the profile of one expression under a model's objective.

    Make it while the model, which must be a copy, holds its solution. The methods move the model's values.

    Attributes
    ----------
    target
        The expression, with its estimate and its unit.
    minimum
        The objective at the solution.
    typical_rise
        About how far the ceilings will lie above the minimum. It scales the ceiling's row for the solver.
    """

    def __init__(self, model: OpenModel[DemandProgram], expression: Any, typical_rise: float) -> None:
        objective = active_objective(model.root)
        if not objective.is_minimizing():
            raise InputError("An interval needs an objective that is minimised, such as the estimator's own.")
        self._model = model
        self._objective = objective.expr
        self.target = RangedExpression.at_solution(model, expression)
        self.minimum = float(value(self._objective))
        self.typical_rise = typical_rise

    def end(self, sense: int, ceiling: float, start: Array, warm: bool = False) -> float:
        """Return the target's least or greatest value under a ceiling, as `extreme_value` does.

        A `warm` start is beside that end already.
        """
        under_ceiling = self._objective <= ceiling
        ipopt = BESIDE_THE_END if warm else {}
        with block_threads(), constrained(self._model, "ceiling", under_ceiling, 1 / self.typical_rise) as model:
            return extreme_value(
                model, self.target, sense, start, reach=FAR, ipopt=ipopt, warm=warm, fall_back=not warm
            )

    def least_objective_at(self, number: float, start: Array) -> tuple[float, Array]:
        """Return the least objective found with the target held at a number, and the decision variables there.

        The objective is NaN if no such point was found.
        """
        model = self._model.reread()
        is_target = [parameter is self.target.expression for parameter in model.program.parameters]
        with block_threads():
            if any(is_target) and model.is_bare:
                return self._by_scout(model, is_target.index(True), number, start)
            return self._by_solver(number, start)

    def _by_solver(self, number: float, start: Array) -> tuple[float, Array]:
        """Hold the target by a constraint, which serves for any expression and any model."""
        with constrained(self._model, "held", self.target.expression == number) as model:
            outcome = Optimiser(model, WITH_TARGET_HELD, fall_back=False).converge_from(start)
        return np.nan if outcome is None else float(value(self._objective)), model.values()

    def _by_scout(
        self, model: OpenModel[DemandProgram], index: int, number: float, start: Array
    ) -> tuple[float, Array]:
        """Hold one parameter by its limits and descend the bare criterion, which is far cheaper than a solve."""
        program = model.program
        lower, upper = (limits.copy() for limits in model.limits)
        if not lower[index] <= number <= upper[index]:
            return np.nan, start
        lower[index] = upper[index] = number
        # The scout fits whatever is NaN first, which brings the linear parameters into line with the held value.
        is_linear = np.isin(np.arange(len(start)), program.xi.indices)
        minimum = program.search_plan.exact_scout(model, lower, upper).descend(np.where(is_linear, np.nan, start))
        if minimum is None:
            return np.nan, start
        return minimum.objective, np.append(minimum.point, start[len(lower) :])
