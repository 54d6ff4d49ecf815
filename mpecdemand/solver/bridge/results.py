"""A run as Pyomo's `SolverResults`."""

from typing import Any

import numpy as np
from pyomo.core import maximize, minimize
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from mpecdemand.common.errors import listing
from mpecdemand.solver.bridge.optimality import Point
from mpecdemand.solver.bridge.run import SOLVED, STATUSES, Run
from mpecdemand.solver.bridge.suffixes import DUAL, NAMES, suffix_entries

CONDITIONS = {
    STATUSES[2]: TerminationCondition.infeasible,
    STATUSES[4]: TerminationCondition.unbounded,
    STATUSES[-1]: TerminationCondition.maxIterations,
    STATUSES[-5]: TerminationCondition.maxTimeLimit,
}


def describe(run: Run, accepted: bool, name: str, seconds: float) -> SolverResults:
    program, results, message = run.point.program, SolverResults(), run.status
    if program.broken:
        names = (f"'{getattr(row, 'name', row)}'" for row in program.broken)
        message += f": no free variable can mend {listing(names)}"
    elif run.status in SOLVED and not accepted:
        message += ", but our own check disagrees"
    solver, problem = results.solver, results.problem
    solver.name, solver.message, solver.iterations, solver.time = name, message, run.iterations, seconds
    solver.status = SolverStatus.ok if accepted else SolverStatus.warning
    failure = CONDITIONS.get(run.status, TerminationCondition.other)
    solver.termination_condition = TerminationCondition.optimal if accepted else failure
    problem.number_of_variables, problem.number_of_constraints = len(program.variables), program.n_rows - 1
    problem.number_of_objectives = int(program.objective is not None)
    problem.sense = minimize if program.row_scale[0] > 0 else maximize
    return results


def attach_solution(results: SolverResults, point: Point, accepted: bool) -> None:
    """Store the point for `model.solutions.load_from`, with its multipliers if it is optimal."""
    program, solution, symbols = point.program, Solution(), SymbolMap()
    solution.status = SolutionStatus.optimal if accepted else SolutionStatus.other

    def entry(table: Any, component: Any) -> dict[str, float]:
        return table.setdefault(symbols.getSymbol(component, lambda own: own.name), {})

    for variable, number in program.assignments(point.x):
        entry(solution.variable, variable)["Value"] = number
    if program.objective is not None:
        entry(solution.objective, program.objective)["Value"] = float(point.objective * np.sign(program.row_scale[0]))
    for name in NAMES if accepted else ():
        for component, number in suffix_entries(point, name):
            if name == DUAL:
                entry(solution.constraint, component)["Dual"] = number
            else:
                entry(solution.variable, component)[name] = number
    results.solution.insert(solution)
    results._smap = symbols  # Where load_from looks for it.
