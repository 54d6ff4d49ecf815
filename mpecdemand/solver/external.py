"""Handing a model to any Pyomo solver, and checking its answer as we check IPOPT's."""

import importlib.util
from collections.abc import Mapping
from typing import Any

import numpy as np

from mpecdemand.common.errors import InputError
from mpecdemand.solver.optimality import Point, estimate_multipliers
from mpecdemand.solver.program import Program, active_objective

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
    objective, borrowed = active_objective(model), model.component("dual") is None
    original = objective.expr
    if borrowed:
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    duals = model.dual
    try:
        objective.expr = original * (scale or 1)
        report = solver.solve(model, load_solutions=False, **({"options": dict(options)} if options else {}))
        if len(report.solution) and str(report.solver.status) != "error":
            model.solutions.load_from(report)
    finally:
        objective.expr = original
        if borrowed:
            model.del_component("dual")
    integers = [v for v in model.component_data_objects(pyo.Var) if not v.fixed and not v.is_continuous()]
    for variable in integers:
        variable.fix(round(variable.value or 0))
    try:
        program = Program(model, objective_scale=scale or 1.0)
    finally:
        for variable in integers:
            variable.unfix()
    given = np.array([duals.get(constraint, 0.0) for constraint in program.constraints], dtype=float)
    point = Point.at(program, program.start, -given * int(objective.sense) / program.row_scale[1:])
    if not point.optimal:
        other = Point.at(program, program.start, estimate_multipliers(program, program.start))
        point = min(point, other, key=lambda candidate: candidate.stationarity)
    if point.optimal:
        program.load((point := point.on_bounds()).x)
    return name, str(report.solver.termination_condition), point
