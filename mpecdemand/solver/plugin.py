"""The bridge as a Pyomo solver: `SolverFactory("mpecdemand_ipopt")` solves any smooth continuous model."""

from collections.abc import Mapping
from typing import Any, Self

from pyomo.opt import SolverFactory, SolverResults, SolverStatus, TerminationCondition

from mpecdemand.solver.ipopt import STATUSES, run_ipopt, wants_hessian
from mpecdemand.solver.program import Program

NAME = "mpecdemand_ipopt"
CONDITIONS = {
    STATUSES[2]: TerminationCondition.infeasible,
    STATUSES[4]: TerminationCondition.unbounded,
    STATUSES[-1]: TerminationCondition.maxIterations,
    STATUSES[-5]: TerminationCondition.maxTimeLimit,
}


class IpoptBridge:
    def __init__(self, options: Mapping[str, Any] | None = None) -> None:
        self.options = dict(options or {})

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        return None

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def solve(self, model: Any, tee: bool = False, options: Mapping[str, Any] | None = None) -> SolverResults:
        """Solve and load the answer, with duals if the model has a `dual` suffix."""
        settings = {"print_level": 5 if tee else 0, **self.options, **(options or {})}
        run = run_ipopt(Program(model, wants_hessian(settings)), settings)
        if (duals := model.component("dual")) is not None:
            duals.update(zip(run.point.program.constraints, run.point.duals.tolist(), strict=True))
        results = SolverResults()
        results.solver.name, results.solver.message, results.solver.iterations = NAME, run.status, run.iterations
        results.solver.status = SolverStatus.ok if run.point.optimal else SolverStatus.warning
        failure = CONDITIONS.get(run.status, TerminationCondition.other)
        results.solver.termination_condition = TerminationCondition.optimal if run.point.optimal else failure
        return results


SolverFactory.register(NAME, doc="IPOPT through cyipopt, with exact Hessians and grey boxes")(IpoptBridge)
