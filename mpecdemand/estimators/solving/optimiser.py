"""One optimisation of a model as it stands, verified, with remedies when it fails."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core import Block

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError, NumericalError
from mpecdemand.common.progress import Progress
from mpecdemand.estimators.modeling.formulations.choice import fallback
from mpecdemand.estimators.modeling.open_model import OpenModel
from mpecdemand.estimators.solving.outcome import Outcome
from mpecdemand.solver.bridge.external import run_other_solver
from mpecdemand.solver.bridge.ipopt import LIMITS, STATUSES, Iteration, solve_model
from mpecdemand.solver.bridge.nlp import Nlp
from mpecdemand.solver.bridge.optimality import Point, estimate_multipliers

QUASI_NEWTON = {
    "hessian_approximation": "limited-memory",
    "limited_memory_max_history": 50,
    "max_iter": 3000,
    "tol": 1e-8,
}
COLD, WARM = {"mu_init": 1e-3}, {"mu_init": 1e-7, "bound_push": 1e-3}
MANY_RESTRICTIONS, FOR_MANY = 50, {"mu_strategy": "adaptive", "mumps_pivot_order": 6}
NEGATIVE_CURVATURE = 1e-7
MOST_FAILED_INVERSIONS, NO_INVERSE = 20, "it kept stepping to where the shares cannot be inverted"
MOST_ESCAPES, ESCAPE_LENGTH = 3, 0.2


@dataclass
class Optimiser:
    """`solver` is a Pyomo solver to use in place of the bridge. `ipopt` holds the solver's own options."""

    model: OpenModel[Any]
    ipopt: Mapping[str, Any] = field(default_factory=dict)
    solver: Any = None
    progress: Progress | None = None
    objective_scale: float | None = None
    fall_back: bool = True
    solves: int = 0

    def run(self, warm: bool = False) -> Outcome:
        if self.solver is not None:
            return self._run_external()
        start = self.model.values()
        try:
            outcome = self._descend(warm)
        except NumericalError as error:
            if (other := self._run_fallback(start, str(error).rstrip("."), warm)) is None:
                raise
            return other
        outcome.stopped_by_user = outcome.status in LIMITS and any(
            name.startswith("max_") for name in self._own_options()
        )
        if outcome.converged or outcome.stopped_by_user or outcome.point.program.broken:
            return outcome
        other = self._run_fallback(start, outcome.status, warm)
        return outcome if other is None else other.after(outcome)

    def converge_from(self, start: Array, warm: bool = False) -> Outcome | None:
        """One solve from `start` with the weights as they are, or None if it fails."""
        self.model.move_to(start)
        try:
            outcome = self.run(warm)
        except NumericalError:
            return None
        return outcome if outcome.converged else None

    def _run_fallback(self, start: Array, reason: str, warm: bool) -> Outcome | None:
        """Solve a copy in the other formulation, and verify its answer on the model itself."""
        model, demand = self.model, self.model.estimator.demand
        automatic = self.fall_back and model.estimator.options.formulation == "auto"
        automatic &= reason != NO_INVERSE or not model.estimator.problem.population.has_negative_weights
        if not automatic or (other := fallback(demand)) is None or model.changed_parts or model.uses(demand.delta):
            return None
        copy = model.clone()
        estimator, definition = copy.estimator, copy.estimator.demand.definition
        estimator.demand.block.box.deactivate()
        estimator.model.add_component("fallback demand", block := Block())
        estimator.demand = other(block, estimator.inversion, definition.statistic, definition.outputs)
        estimator.declared.boxes = [box for box in estimator.declared.boxes if box.active]
        estimator.declared.record(block)
        outcome = replace(self, model=OpenModel(copy.root), fall_back=False).converge_from(start, warm)
        if outcome is None:
            return None
        model.move_to(copy.values())
        model.estimator.refresh()
        program = Nlp(model.root, exact_hessian=False, objective_scale=self.objective_scale)
        outcome.point = Point.at(program, program.start, estimate_multipliers(program, program.start))
        if not outcome.point.optimal:
            outcome.converged, outcome.status = False, f"{outcome.status}, but our own check disagrees"
        outcome.notes.append(f"The {demand.name} formulation failed ({reason}), so {other.name} was tried.")
        return outcome

    def _own_options(self) -> dict[str, Any]:
        return {**self.model.estimator.options.ipopt, **self.ipopt}

    def _descend(self, warm: bool) -> Outcome:
        """Solve, and go on downhill from any saddle point."""
        outcome = self._attempt(warm)
        for _ in range(MOST_ESCAPES):
            if not outcome.point.optimal or (direction := self._check_curvature(outcome)) is None:
                return outcome
            program, stay = outcome.point.program, outcome.point.x
            program.load((stay + ESCAPE_LENGTH * direction).clip(program.lower, program.upper))
            if not self.model.try_refresh():
                program.load(stay)
                break
            outcome = self._attempt(warm=True).after(outcome)
        if outcome.point.optimal:
            self._check_curvature(outcome)
        return outcome

    def _attempt(self, warm: bool) -> Outcome:
        model, estimator = self.model, self.model.estimator
        barrier = FOR_MANY if len(model.restrictions) > MANY_RESTRICTIONS else WARM if warm else COLD
        guess = estimator.prepare(model)
        options = barrier | estimator.ipopt_options() | (QUASI_NEWTON if estimator.options.hessian != "exact" else {})
        self.solves += 1
        watcher = partial(self._watch, estimator.inversion.utilities.failures + MOST_FAILED_INVERSIONS)
        run = solve_model(
            model.root,
            options | self._own_options(),
            watcher=watcher,
            objective_scale=self.objective_scale,
            guess=guess,
        )
        status = NO_INVERSE if run.status == STATUSES[5] else run.status
        return self._outcome(run.point, status, "IPOPT", [run.history])

    def _outcome(self, point: Point, status: str, solver: str, histories: list[list[Iteration]]) -> Outcome:
        estimator = self.model.estimator
        estimator.demand.adopt_solution()
        if point.optimal and estimator.polish():
            polished = point.reread()
            if polished.optimal and polished.objective <= point.objective:
                point = polished
            point.program.load(point.x)
        elif not point.optimal and status.startswith(("solved", "optimal")):
            status += ", but our own check disagrees"
        return Outcome(point, status, point.optimal, solver, estimator.demand.name, histories=histories)

    def _places(self, point: Point) -> Indices:
        places = np.array([point.program.place(variable) for variable in self.model.decision_variables[:200]])
        return places[places >= 0]

    def _check_curvature(self, outcome: Outcome) -> Array | None:
        """Record the second-order condition. If it fails, return a direction that leads down."""
        point = outcome.point
        if not self.model.estimator.checks_curvature or not point.program.exact_hessian:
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
        return directions[:, 0] / directions[places[np.abs(directions[places, 0]).argmax()], 0]

    def _watch(self, most_failures: int, iteration: Iteration) -> bool:
        """Show progress, and stop a run that only beats against the edge of the shares' domain, which is slow."""
        if self.progress is not None:
            self.progress.update(
                f"Solve {self.solves}, iteration {iteration.number}: objective {iteration.objective:.8g}, "
                f"infeasibility {iteration.infeasibility:.1e}"
            )
        return bool(self.model.estimator.inversion.utilities.failures > most_failures)

    def _run_external(self) -> Outcome:
        root = self.model.root
        if any(True for _ in root.component_data_objects(ExternalGreyBoxBlock, active=True)):
            raise InputError(
                "Other solvers cannot see inside a grey box. Build the model with formulation='algebraic'."
            )
        self.model.estimator.refresh()
        name, status, point = run_other_solver(root, self.solver, self.ipopt, self.objective_scale)
        outcome = self._outcome(point, status, name, [])
        if outcome.converged:
            self._check_curvature(outcome)
        return outcome
