"""Handing a model to any Pyomo solver, and checking its answer as we check IPOPT's."""

import importlib.util
from collections.abc import Mapping
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, Constraint, Suffix, Var

from mpecdemand.common.errors import InputError
from mpecdemand.solver.bridge.cloning import clone_with_twins
from mpecdemand.solver.bridge.components import BLOCKS, objective_if_any
from mpecdemand.solver.bridge.factors import ScalingFactors
from mpecdemand.solver.bridge.nlp import Nlp
from mpecdemand.solver.bridge.optimality import Point, estimate_multipliers

# Solvers that register with Pyomo only when their package is imported, each with that package.
PACKAGES = {"pounce": "pyomo_pounce"}


def run_other_solver(
    model: Any, solver: Any, options: Mapping[str, Any], scale: float | None
) -> tuple[str, str, Point]:
    """Solve the model with a Pyomo solver or its name, and leave the answer in the model.

    `scale` multiplies the objective. If it is None, the model's own scaling factor does. Returns the solver's name,
    the solver's own verdict, and the answer as a `Point`, whose `optimal` is our verdict.
    """
    name, solver = _available_solver(solver)
    scale = scale or ScalingFactors(model).of_objective(objective_if_any(model))
    status, duals = _solve_clone(model, solver, options, scale)
    point = _judge(Nlp(model, objective_scale=scale, hold_integers=True), duals)
    if point.optimal:
        point = point.on_bounds()
        point.program.load(point.x)
    return name, status, point


def _available_solver(solver: Any) -> tuple[str, Any]:
    """Return the name and the object of a solver that is given as either, or refuse one that is not installed."""
    import pyomo.environ as pyo  # It registers Pyomo's solvers, and is slow to import.

    if isinstance(solver, str):
        name = solver
        if name in PACKAGES and importlib.util.find_spec(PACKAGES[name]):
            importlib.import_module(PACKAGES[name])
        solver = pyo.SolverFactory(name) if name in pyo.SolverFactory else None
    else:
        name = str(getattr(solver, "name", type(solver).__name__))
    if solver is None or not solver.available(exception_flag=False):
        raise InputError(f"The Pyomo solver '{name}' is not available. Install it, or pass a solver object.")
    return name, solver


def _solve_clone(model: Any, solver: Any, options: Mapping[str, Any], scale: float) -> tuple[str, dict[int, float]]:
    """Solve a clone, so that the model gains no component, and copy the variables' values back.

    Returns the solver's verdict, and the duals by the id of the model's own rows, with zero where it gave none.
    """
    clone, twins = clone_with_twins(model)
    objective = objective_if_any(clone)
    if objective is not None:
        objective.expr = objective.expr * scale
    clone = _ready_for_results(clone)

    keywords = {"options": dict(options)} if options else {}
    report = solver.solve(clone, load_solutions=False, **keywords)
    if len(report.solution) and str(report.solver.status) != "error":
        clone.solutions.load_from(report)

    for variable in model.component_data_objects(Var, descend_into=BLOCKS):
        if not variable.fixed:
            variable.set_value(twins.get(id(variable), variable).value, skip_validation=True)
    rows = model.component_data_objects(Constraint, active=True)
    duals = {id(row): clone.dual.get(twins.get(id(row), row), 0.0) for row in rows}
    return str(report.solver.termination_condition), duals


def _ready_for_results(clone: Any) -> Any:
    """Return the clone as a whole model, since a mere block cannot load results, with an empty `dual` suffix."""
    if not hasattr(clone, "solutions"):
        block = clone
        clone = ConcreteModel()
        clone.block = block
    if clone.component("dual") is not None:
        clone.del_component("dual")
    # Some solvers raise an error when they are asked for a mixed-integer model's duals.
    continuous = all(variable.fixed or variable.is_continuous() for variable in clone.component_data_objects(Var))
    clone.dual = Suffix(direction=Suffix.IMPORT if continuous else Suffix.LOCAL)
    return clone


def _judge(program: Nlp, duals: Mapping[int, float]) -> Point:
    """Check the program's start with the solver's duals, and with least-squares multipliers if those fail."""
    given = np.zeros(program.n_rows - 1)
    given[: len(program.constraints)] = [duals.get(id(constraint), 0.0) for constraint in program.constraints]
    # This inverts `Point.duals`. The solver's objective was already scaled, so only its sense remains to be applied.
    multipliers = -given * np.sign(program.row_scale[0]) / program.row_scale[1:]
    point = Point.at(program, program.start, multipliers)
    if point.optimal or not np.isfinite(point.violation):
        return point
    estimated = Point.at(program, program.start, estimate_multipliers(program, program.start))
    return min(point, estimated, key=lambda candidate: candidate.stationarity)
