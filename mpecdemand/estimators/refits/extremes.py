"""The least and greatest values of an expression where a model's objective is under a ceiling."""

from typing import Any

import numpy as np
from pyomo.core import Constraint, Param, value

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError
from mpecdemand.common.threads import block_threads
from mpecdemand.solver.bridge.nlp import Nlp, active_objective
from mpecdemand.solver.open_model import OpenModel
from mpecdemand.solver.optimiser import Optimiser

FAR = 1e3  # In utility. An end beyond this counts as infinite.
BESIDE = {"max_iter": 30, "mu_init": 1e-4}  # For a start beside the end.


class Extremes:
    """On a solved copy, which it edits. `scale` is about the ceiling's height above the minimum."""

    def __init__(self, model: OpenModel[Any], target: Any, scale: float) -> None:
        self._model, self._target, self.estimate = model, target, float(value(target))
        if not active_objective(model.root).is_minimizing():
            raise InputError("An interval needs an objective that is minimised, such as the estimator's own.")
        self._objective = active_objective(model.root).expr
        with model.optimising(target):
            program = Nlp(model.root, exact_hessian=False)
            self.size = float(np.abs(program.jacobian_matrix(program.start)[[0]].data).max(initial=0)) or 1.0
        self.minimum, self._height, self._held = (
            float(value(self._objective)),
            Param(initialize=0, mutable=True),
            Param(initialize=0, mutable=True),
        )
        for name, component in (("ceiling height", self._height), ("held value", self._held)):
            model.root.add_component(name, component)
        self._ceiling, self._hold = (
            Constraint(expr=self._objective <= self._height),
            Constraint(expr=target == self._held),
        )
        self._range = Constraint(expr=(-FAR, (target - self.estimate) / self.size, FAR))
        for name, row in (("objective ceiling", self._ceiling), ("held", self._hold), ("search range", self._range)):
            model.root.add_component(name, row)
            row.deactivate()
        model.program.model.scaling_factor[self._ceiling] = 1 / scale

    def end(self, sense: int, height: float, start: Array, warm: bool = False) -> float:
        """The least (sense 1) or greatest value, where the model is then left. NaN if the solve fails."""
        self._height.set_value(height)
        with block_threads(), self._model.optimising(self._target, sense):
            found = self._solve(
                [self._ceiling, self._range],
                start,
                warm,
                objective_scale=1 / self.size,
                ipopt=BESIDE if warm else {},
                fall_back=not warm,
            )
        end = float(value(self._target)) if found else np.nan
        return -sense * np.inf if abs(end - self.estimate) > 0.99 * FAR * self.size else end

    def height_at(self, number: float, start: Array) -> tuple[float, Array]:
        """The least objective found with the expression held at a number, and where. NaN if there is no such point."""
        model = self._model.reread()
        estimator, (lower, upper) = model.program, model.limits
        p = next((p for p, parameter in enumerate(estimator.parameters) if parameter is self._target), None)
        with block_threads():
            if p is None or not model.is_bare:
                self._held.set_value(number)
                found = self._solve([self._hold], start, ipopt={"max_iter": 60}, fall_back=False)
                return float(value(self._objective)) if found else np.nan, model.values()
            if not lower[p] <= number <= upper[p]:
                return np.nan, start
            lower[p] = upper[p] = number
            blank = np.where(np.isin(np.arange(len(start)), estimator.xi.indices), np.nan, start)
            minimum = estimator.search_plan.exact_scout(model, lower, upper).descend(blank)
        return (
            (np.nan, start) if minimum is None else (minimum.objective, np.append(minimum.point, start[len(lower) :]))
        )

    def _solve(self, rows: list[Any], start: Array, warm: bool = False, **settings: Any) -> bool:
        for row in rows:
            row.activate()
        try:
            return Optimiser(self._model.reread(), **settings).converge_from(start, warm) is not None
        finally:
            for row in rows:
                row.deactivate()
