"""One optimisation of a model as it stands, checked, with remedies when it fails."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.expr.visitor import identify_components

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError, NumericalError
from mpecdemand.common.progress import Progress
from mpecdemand.modeling.estimator import Estimator
from mpecdemand.modeling.variables import values_of
from mpecdemand.solver import plugin
from mpecdemand.solver.external import run_other_solver
from mpecdemand.solver.ipopt import LIMITS, Iteration, run_ipopt, wants_hessian
from mpecdemand.solver.optimality import Point
from mpecdemand.solver.program import Program, active_objective
from mpecdemand.solving.outcome import Outcome

QUASI_NEWTON = {
    "hessian_approximation": "limited-memory",
    "limited_memory_max_history": 50,
    "max_iter": 3000,
    "tol": 1e-8,
}
NEGATIVE_CURVATURE = 1e-7
MOST_ESCAPES, ESCAPE_LENGTH = 3, 0.2


@dataclass
class Optimiser:
    """`solver` names a Pyomo solver to use in place of the bridge. `ipopt` holds the solver's own options."""

    estimator: Estimator
    ipopt: Mapping[str, Any] = field(default_factory=dict)
    solver: Any = None
    progress: Progress | None = None
    objective_scale: float | None = None
    fall_back: bool = True
    solves: int = 0

    def run(self, warm: bool = False) -> Outcome:
        estimator, demand = self.estimator, self.estimator.demand
        if self.solver is not None and self.solver != plugin.NAME:
            return self._run_external()
        variables = estimator.decision_variables()
        start, first = values_of(variables), demand.formulation
        try:
            outcome = self._descend(warm)
        except NumericalError as error:
            if not self.fall_back or not demand.switch():
                raise
            return self._try_other(start, first, str(error).rstrip("."), warm)
        stopped_by_user = outcome.status in LIMITS and any(name.startswith("max_") for name in self._own_options())
        if outcome.converged or stopped_by_user or not self.fall_back or not demand.switch():
            return outcome
        return self._try_other(start, first, outcome.status, warm).after(outcome)

    def converge_from(self, start: Array, warm: bool = False) -> Outcome | None:
        """One solve from `start` with the weights as they are, or None if it fails."""
        self.estimator.move_to(start)
        try:
            outcome = self.run(warm)
        except NumericalError:
            return None
        return outcome if outcome.converged else None

    def _try_other(self, start: Array, failed: str, reason: str, warm: bool) -> Outcome:
        self.estimator.move_to(start)
        outcome = self._descend(warm)
        outcome.notes.append(
            f"The {failed} formulation failed ({reason}), so {self.estimator.demand.formulation} was tried."
        )
        return outcome

    def _own_options(self) -> dict[str, Any]:
        return {**self.estimator.options.ipopt, **self.ipopt}

    def _descend(self, warm: bool) -> Outcome:
        """Solve, and go on downhill from any saddle point."""
        outcome = self._attempt(warm)
        for _ in range(MOST_ESCAPES):
            if not outcome.point.optimal or (direction := self._check_curvature(outcome)) is None:
                return outcome
            program, stay = outcome.point.program, outcome.point.x
            program.load((stay + ESCAPE_LENGTH * direction).clip(program.lower, program.upper))
            if not self.estimator.try_refresh():
                program.load(stay)
                break
            outcome = self._attempt(warm=True).after(outcome)
        if outcome.point.optimal:
            self._check_curvature(outcome)
        return outcome

    def _attempt(self, warm: bool) -> Outcome:
        estimator = self.estimator
        options = estimator.ipopt_options(warm) | (QUASI_NEWTON if estimator.options.hessian != "exact" else {})
        options |= self._own_options()
        estimator.prepare()
        program = Program(estimator.model, wants_hessian(options), self._objective_scale())
        self.solves += 1
        run = run_ipopt(program, options, None if self.progress is None else self._show, estimator.multipliers(program))
        return self._outcome(run.point, run.status, "IPOPT", [run.history])

    def _outcome(self, point: Point, status: str, solver: str, histories: list[list[Iteration]]) -> Outcome:
        self.estimator.demand.adopt_solution()
        if point.optimal:
            self.estimator.tidy()
        elif status.startswith(("solved", "optimal")):
            status += ", but our own check disagrees"
        return Outcome(point, status, point.optimal, solver, histories=histories)

    def _objective_scale(self) -> float | None:
        """An objective built on the criterion is of the criterion's size."""
        model, scale = self.estimator.model, self.estimator.criterion_scale
        objective = active_objective(model)
        if self.objective_scale is not None or scale == 1 or objective in model.scaling_factor:
            return self.objective_scale
        if self.estimator.has_own_objective:
            return scale
        named = identify_components(objective.expr, {type(model.criterion)})
        return scale if any(part is model.criterion for part in named) else None

    def _places(self, point: Point) -> Indices:
        places = np.array([point.program.place(variable) for variable in self.estimator.decision_variables()[:200]])
        return places[places >= 0]

    def _check_curvature(self, outcome: Outcome) -> Array | None:
        """Record the second-order condition. If it fails, return a direction that leads down."""
        point = outcome.point
        if not self.estimator.checks_curvature or not point.program.exact_hessian:
            return None
        places = self._places(point)
        try:
            values, directions = point.curvature(places)
        except NumericalError:
            return None
        if not len(values):
            return None
        outcome.curvature = float(values[0])
        if values[0] >= -NEGATIVE_CURVATURE * max(1.0, values[-1]):
            return None
        outcome.converged, outcome.status = False, "stopped at a saddle point"
        direction = directions[:, 0] / directions[places[np.abs(directions[places, 0]).argmax()], 0]
        return direction

    def _show(self, iteration: Iteration) -> None:
        assert self.progress is not None
        self.progress.update(
            f"Solve {self.solves}, iteration {iteration.number}: objective {iteration.objective:.8g}, "
            f"infeasibility {iteration.infeasibility:.1e}"
        )

    def _run_external(self) -> Outcome:
        model = self.estimator.model
        if any(True for _ in model.component_data_objects(ExternalGreyBoxBlock, active=True)):
            raise InputError(
                "Other solvers cannot see inside a grey box. Build the model with formulation='algebraic'."
            )
        self.estimator.refresh()
        name, status, point = run_other_solver(model, self.solver, self.ipopt, self._objective_scale())
        outcome = self._outcome(point, status, name, [])
        if outcome.converged:
            self._check_curvature(outcome)
        return outcome
