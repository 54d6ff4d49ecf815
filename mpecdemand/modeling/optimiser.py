"""One optimisation of a model as it stands, checked, with remedies when it fails."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.core import Var
from pyomo.core.expr.visitor import identify_components

from mpecdemand.arrays import Array, Indices
from mpecdemand.errors import InputError, NumericalError
from mpecdemand.modeling.estimator import Estimator
from mpecdemand.modeling.outcome import Outcome
from mpecdemand.modeling.variables import set_values, values_of
from mpecdemand.progress import Progress
from mpecdemand.solver import plugin
from mpecdemand.solver.ipopt import LIMITS, Iteration, run_ipopt, wants_hessian
from mpecdemand.solver.optimality import Point, estimate_multipliers
from mpecdemand.solver.program import Program, active_objective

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
        outcome = self._descend(warm)
        stopped_by_user = outcome.status in LIMITS and any(name.startswith("max_") for name in self._own_options())
        if outcome.converged or stopped_by_user or not self.fall_back or not demand.switch():
            return outcome
        estimator.move_to(start)
        second = self._descend(warm).after(outcome)
        second.notes.append(f"The {first} formulation failed ({outcome.status}), so {demand.formulation} was tried.")
        return second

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
        if objective.expr is model.criterion:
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
        import pyomo.environ as pyo

        estimator, model, solver = self.estimator, self.estimator.model, self.solver
        if estimator.demand.formulation != "algebraic" and model.demand.component("box") is not None:
            raise InputError(
                "Other solvers cannot see inside a grey box. Build the model with formulation='algebraic'."
            )
        name = solver if isinstance(solver, str) else getattr(solver, "name", type(solver).__name__)
        if isinstance(solver, str):
            if solver == "pounce":
                _try_import("pyomo_pounce")
            solver = pyo.SolverFactory(solver) if solver in pyo.SolverFactory else None
        if solver is None or not solver.available(exception_flag=False):
            raise InputError(f"The Pyomo solver '{name}' is not available. Install it, or pass a solver object.")
        estimator.refresh()
        objective, scale = active_objective(model), self._objective_scale()
        original = objective.expr
        try:
            objective.expr = original * (scale or 1)
            report = solver.solve(model, load_solutions=False, **({"options": dict(self.ipopt)} if self.ipopt else {}))
        finally:
            objective.expr = original
        if len(report.solution) and str(report.solver.status) != "error":
            model.solutions.load_from(report)
        integers = [v for v in model.component_data_objects(Var) if not v.fixed and not v.is_continuous()]
        set_values(integers, np.nan_to_num(values_of(integers)).round())
        for variable in integers:
            variable.fix()
        try:
            program = Program(model, objective_scale=scale)
        finally:
            for variable in integers:
                variable.unfix()
        point = Point.at(program, program.start, estimate_multipliers(program, program.start))
        if point.optimal:
            program.load((point := point.on_bounds()).x)
        outcome = self._outcome(point, str(report.solver.termination_condition), str(name), [])
        if outcome.converged:
            self._check_curvature(outcome)
        return outcome


def _try_import(module: str) -> None:
    """Some solvers register with Pyomo only when their package is imported."""
    import importlib.util

    if importlib.util.find_spec(module):
        importlib.import_module(module)
