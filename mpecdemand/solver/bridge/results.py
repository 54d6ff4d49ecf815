"""A run of IPOPT as Pyomo's `SolverResults`, which is what a Pyomo solver's `solve` returns."""

from typing import Any

import numpy as np
from pyomo.core import maximize, minimize
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from mpecdemand.common.errors import listing
from mpecdemand.solver.bridge.optimality import Point
from mpecdemand.solver.bridge.run import SOLVED, STATUSES, Run
from mpecdemand.solver.bridge.suffixes import DUAL, LOWER, UPPER, suffix_entries

# The failures for which Pyomo has a word. Any other is `TerminationCondition.other`.
CONDITIONS = {
    STATUSES[2]: TerminationCondition.infeasible,
    STATUSES[4]: TerminationCondition.unbounded,
    STATUSES[-1]: TerminationCondition.maxIterations,
    STATUSES[-5]: TerminationCondition.maxTimeLimit,
}


def describe(run: Run, accepted: bool, name: str, seconds: float) -> SolverResults:
    """Return the run's verdict and the problem's size. It is optimal only if our own check has `accepted` it."""
    results = SolverResults()
    solver = results.solver
    solver.name = name
    solver.message = _message(run, accepted)
    solver.iterations = run.iterations
    solver.time = seconds
    if accepted:
        solver.status = SolverStatus.ok
        solver.termination_condition = TerminationCondition.optimal
    else:
        solver.status = SolverStatus.warning
        solver.termination_condition = CONDITIONS.get(run.status, TerminationCondition.other)

    program = run.point.program
    problem = results.problem
    problem.number_of_variables = len(program.variables)
    problem.number_of_constraints = program.n_rows - 1
    problem.number_of_objectives = int(program.objective is not None)
    problem.sense = minimize if program.row_scale[0] > 0 else maximize
    return results


def _message(run: Run, accepted: bool) -> str:
    """Return IPOPT's status, with the constant rows that are violated or with our own dissent."""
    broken = run.point.program.broken
    if broken:
        names = (f"'{getattr(row, 'name', row)}'" for row in broken)
        return f"{run.status}: no free variable can mend {listing(names)}"
    if run.status in SOLVED and not accepted:
        return f"{run.status}, but our own check disagrees"
    return run.status


def attach_solution(results: SolverResults, point: Point, accepted: bool) -> None:
    """Store the point in the results for `model.solutions.load_from`, with its multipliers if it was accepted."""
    program = point.program
    symbols = SymbolMap()
    solution = Solution()
    solution.status = SolutionStatus.optimal if accepted else SolutionStatus.other

    def entry(table: Any, component: Any) -> dict[str, float]:
        return table.setdefault(symbols.getSymbol(component, lambda labelled: labelled.name), {})

    for variable, value in program.assignments(point.x):
        entry(solution.variable, variable)["Value"] = value
    if program.objective is not None:
        entry(solution.objective, program.objective)["Value"] = float(point.objective * np.sign(program.row_scale[0]))
    if accepted:
        for constraint, dual in suffix_entries(point, DUAL):
            entry(solution.constraint, constraint)["Dual"] = dual
        for name in (LOWER, UPPER):
            for variable, dual in suffix_entries(point, name):
                entry(solution.variable, variable)[name] = dual
    results.solution.insert(solution)
    results._smap = symbols  # This is where `load_from` looks for it.
