"""One optimisation of a model as it stands, verified, with remedies when it fails."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, NumericalError
from mpecdemand.common.progress import Progress
from mpecdemand.solver.bridge.external import run_other_solver
from mpecdemand.solver.bridge.ipopt import LIMITS, Iteration, solve_model
from mpecdemand.solver.bridge.nlp import Nlp
from mpecdemand.solver.bridge.optimality import Point, estimate_multipliers
from mpecdemand.solver.open_model import OpenModel
from mpecdemand.solver.outcome import Objection, Outcome
from mpecdemand.solver.program import Program

# Without a Hessian IPOPT needs hundreds of iterations. A history as long as the parameters are many makes the method
# nearly full BFGS, and a tighter tolerance than this is beyond it.
QUASI_NEWTON = {
    "hessian_approximation": "limited-memory",
    "limited_memory_max_history": 50,
    "max_iter": 3000,
    "tol": 1e-8,
}
# IPOPT's own first barrier, 0.1, would push a good start far inside its bounds.
COLD = {"mu_init": 1e-3}
# A start at the answer of a nearby problem should hardly be pushed at all.
WARM = {"mu_init": 1e-7, "bound_push": 1e-3}
# With this many restrictions, finding which of them bind is most of the work. An adaptive barrier does that in fewer
# iterations, and the ordering keeps their dense rows from filling the factorisation.
MANY_RESTRICTIONS = 50
FOR_MANY_RESTRICTIONS = {"mu_strategy": "adaptive", "mumps_pivot_order": 6}

# A point is a saddle if the least eigenvalue is below minus this fraction of the largest, or of one. A point that meets
# the first-order tolerance can show a negative eigenvalue of about this size along a direction that is merely flat.
NEGATIVE_CURVATURE = 1e-7
# The second-order check projects one direction for each variable that it moves, so it takes only so many.
MOST_CHECKED_VARIABLES = 400
# A solve leaves a saddle by this many units, which is beyond the pull of the stationary point, yet still nearby.
ESCAPE_LENGTH = 0.2
# Each escape lowers the objective, so more than a few mean that the surface is flat.
MOST_ESCAPES = 3

DISAGREES = ", but our own check disagrees"


@dataclass
class Optimiser:
    """Runs a solver on a model, with the stage that the model holds.

    Attributes
    ----------
    ipopt
        Options for whichever solver runs. They take precedence over the program's.
    solver
        A Pyomo solver or its name, to use in place of our bridge to IPOPT.
    objective_scale
        A factor for the objective, in place of the model's own.
    fall_back
        Whether a failure may be followed by a try in another formulation.
    """

    model: OpenModel[Program]
    ipopt: Mapping[str, Any] = field(default_factory=dict)
    solver: Any = None
    progress: Progress | None = None
    objective_scale: float | None = None
    fall_back: bool = True
    solves: int = 0

    def run(self, warm: bool = False) -> Outcome:
        """Solve from the model's values, and leave the last point in it. A `warm` start is near the answer."""
        if self.solver is not None:
            return self._run_other_solver()
        start = self.model.values()
        try:
            outcome = self._descend(warm)
        except NumericalError as error:
            other = self._run_fallback(start, None, str(error).rstrip("."), warm)
            if other is None:
                raise
            return other
        if outcome.converged or outcome.stopped_by_user or outcome.point.program.broken:
            return outcome
        other = self._run_fallback(start, outcome, outcome.status, warm)
        return outcome if other is None else other.after(outcome)

    def converge_from(self, start: Array, warm: bool = False) -> Outcome | None:
        """Solve from these values of the decision variables. Returns None unless the solve converges."""
        self.model.move_to(start)
        try:
            outcome = self.run(warm)
        except NumericalError:
            return None
        return outcome if outcome.converged else None

    def _descend(self, warm: bool) -> Outcome:
        """Solve, and go on downhill from any saddle point."""
        outcome, downhill = self._check_curvature(self._run_ipopt(warm))
        for _ in range(MOST_ESCAPES):
            if downhill is None:
                break
            nlp, saddle = outcome.point.program, outcome.point.x
            nlp.load((saddle + ESCAPE_LENGTH * downhill).clip(nlp.lower, nlp.upper))
            if not self.model.try_settle():
                nlp.load(saddle)
                break
            outcome, downhill = self._check_curvature(self._run_ipopt(warm=True).after(outcome))
        return outcome

    def _run_ipopt(self, warm: bool) -> Outcome:
        model, program = self.model, self.model.program
        approach = program.tactics.approach(model)
        barrier = FOR_MANY_RESTRICTIONS if len(model.restrictions) > MANY_RESTRICTIONS else WARM if warm else COLD
        users = {**program.settings.ipopt, **self.ipopt}
        options = {**barrier, **approach.options, **({} if program.settings.exact_hessian else QUASI_NEWTON), **users}
        self.solves += 1
        hopeless = approach.hopeless or (lambda: None)

        def watch(iteration: Iteration) -> bool:
            self._show(iteration)
            return hopeless() is not None

        run = solve_model(
            model.root, options, watcher=watch, objective_scale=self.objective_scale, guess=approach.multipliers
        )
        reason = None if run.point.optimal else hopeless()
        return replace(
            self._verified(run.point, reason or run.status, "IPOPT"),
            histories=(run.history,),
            stopped_by_user=run.status in LIMITS and any(name.startswith("max_") for name in users),
            abandoned=reason is not None,
        )

    def _run_other_solver(self) -> Outcome:
        root = self.model.root
        if any(True for _ in root.component_data_objects(ExternalGreyBoxBlock, active=True)):
            raise InputError(
                "Other solvers cannot see inside a grey box. Build the model with formulation='algebraic'."
            )
        self.model.program.settle()
        name, status, point = run_other_solver(root, self.solver, self.ipopt, self.objective_scale)
        return self._check_curvature(self._verified(point, status, name))[0]

    def _run_fallback(self, start: Array, failed: Outcome | None, reason: str, warm: bool) -> Outcome | None:
        """Solve a copy in another formulation, and verify its answer on the model itself."""
        model, program = self.model, self.model.program
        copy = program.tactics.fallback(model, failed) if self.fall_back else None
        outcome = None if copy is None else replace(self, model=copy, fall_back=False).converge_from(start, warm)
        if copy is None or outcome is None:
            return None
        model.move_to(copy.values())
        program.settle()
        nlp = Nlp(model.root, exact_hessian=False, objective_scale=self.objective_scale)
        point = Point.at(nlp, nlp.start, estimate_multipliers(nlp, nlp.start))
        note = f"The {program.formulation} formulation failed ({reason}), so {copy.program.formulation} was tried."
        status = outcome.status if point.optimal else outcome.status + DISAGREES
        return replace(outcome, point=point, status=status, notes=(*outcome.notes, note))

    def _verified(self, point: Point, status: str, solver: str) -> Outcome:
        """Return the outcome at a solver's last point, after the program has polished it and had its say."""
        model, program = self.model, self.model.program
        if not point.optimal:
            claimed = status.startswith(("solved", "optimal"))
            return Outcome(point, status + DISAGREES if claimed else status, solver, program.formulation)
        if program.tactics.polish(model):
            polished = point.reread()
            if polished.optimal and polished.objective <= point.objective:
                point = polished
            point.program.load(point.x)
        if (objection := program.tactics.objection(model)) is not None:
            return Outcome(point, status + DISAGREES, solver, program.formulation, Objection.REJECTED, objection)
        return Outcome(point, status, solver, program.formulation)

    def _check_curvature(self, outcome: Outcome) -> tuple[Outcome, Array | None]:
        """Return the outcome with its second-order check, and a direction that leads down if that fails."""
        point = outcome.point
        if not outcome.converged or not self.model.program.tactics.checks_curvature or not point.program.exact_hessian:
            return outcome, None
        checked = self.model.decision_variables[:MOST_CHECKED_VARIABLES]
        columns = np.array([point.program.place(variable) for variable in checked], dtype=int)
        columns = columns[columns >= 0]
        try:
            eigenvalues, directions = point.curvature(columns)
        except NumericalError:
            return outcome, None
        if not len(eigenvalues):
            return outcome, None
        outcome = replace(outcome, curvature=float(eigenvalues[0]))
        if eigenvalues[0] >= -NEGATIVE_CURVATURE * max(1.0, eigenvalues[-1]):
            return outcome, None
        # The direction is scaled so that the decision variable that moves most rises by one unit.
        leading = columns[np.abs(directions[columns, 0]).argmax()]
        saddle = replace(outcome, objection=Objection.SADDLE, status="stopped at a saddle point")
        return saddle, directions[:, 0] / directions[leading, 0]

    def _show(self, iteration: Iteration) -> None:
        if self.progress is not None:
            self.progress.update(
                f"Solve {self.solves}, iteration {iteration.number}: objective {iteration.objective:.8g}, "
                f"infeasibility {iteration.infeasibility:.1e}"
            )
