"""Handing a model to any Pyomo solver, and checking its answer as we check IPOPT's."""

import importlib.util
from collections.abc import Mapping
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, Constraint, Suffix, Var

from mpecdemand.common.errors import InputError
from mpecdemand.solver.bridge.cloning import clone_with_twins
from mpecdemand.solver.bridge.components import BLOCKS, objective_if_any
from mpecdemand.solver.bridge.factors import Factors
from mpecdemand.solver.bridge.nlp import Nlp
from mpecdemand.solver.bridge.optimality import Point, estimate_multipliers

# Solvers that register with Pyomo only when their package is imported.
PACKAGES = {"pounce": "pyomo_pounce"}


def run_other_solver(
    model: Any, solver: Any, options: Mapping[str, Any], scale: float | None
) -> tuple[str, str, Point]:
    """The solver's name, its own verdict, and the point that it leaves in the model. `scale` is the objective's."""
    import pyomo.environ as pyo

    name = solver if isinstance(solver, str) else str(getattr(solver, "name", type(solver).__name__))
    if isinstance(solver, str):
        if name in PACKAGES and importlib.util.find_spec(PACKAGES[name]):
            importlib.import_module(PACKAGES[name])
        solver = pyo.SolverFactory(name) if name in pyo.SolverFactory else None
    if solver is None or not solver.available(exception_flag=False):
        raise InputError(f"The Pyomo solver '{name}' is not available. Install it, or pass a solver object.")
    scale = scale or Factors(model).of_objective(objective_if_any(model))
    status, duals = _solve_copy(model, solver, options, scale)
    program = Nlp(model, objective_scale=scale, hold_integers=True)
    given = np.zeros(program.n_rows)
    given[1 : 1 + len(program.constraints)] = [duals.get(id(constraint), 0.0) for constraint in program.constraints]
    point = Point.at(program, program.start, (-given * np.sign(program.row_scale[0]) / program.row_scale)[1:])
    if not point.optimal and np.isfinite(point.violation):
        other = Point.at(program, program.start, estimate_multipliers(program, program.start))
        point = min(point, other, key=lambda candidate: candidate.stationarity)
    if point.optimal:
        program.load((point := point.on_bounds()).x)
    return name, status, point


def _solve_copy(model: Any, solver: Any, options: Mapping[str, Any], scale: float) -> tuple[str, dict[int, float]]:
    """Solve a clone and copy its values back. Returns the verdict, and the duals by the id of the model's own rows."""
    copy, twins = clone_with_twins(model)
    if (objective := objective_if_any(copy)) is not None:
        objective.expr = objective.expr * scale
    if not hasattr(copy, "solutions"):  # Only a whole model can load results.
        block, copy = copy, ConcreteModel()
        copy.block = block
    if copy.component("dual") is not None:
        copy.del_component("dual")
    # Some solvers raise an error when asked for a mixed-integer model's duals.
    continuous = all(variable.fixed or variable.is_continuous() for variable in copy.component_data_objects(Var))
    copy.dual = Suffix(direction=Suffix.IMPORT if continuous else Suffix.LOCAL)
    report = solver.solve(copy, load_solutions=False, **({"options": dict(options)} if options else {}))
    if len(report.solution) and str(report.solver.status) != "error":
        copy.solutions.load_from(report)
    for variable in model.component_data_objects(Var, descend_into=BLOCKS):
        if not variable.fixed:
            variable.set_value(twins.get(id(variable), variable).value, skip_validation=True)
    rows = model.component_data_objects(Constraint, active=True)
    return str(report.solver.termination_condition), {
        id(row): copy.dual.get(twins.get(id(row), row), 0.0) for row in rows
    }
