"""What a run of IPOPT reports."""

from collections.abc import Callable
from dataclasses import dataclass

from mpecdemand.solver.bridge.optimality import Point

STATUSES = {
    0: "solved",
    1: "solved to an acceptable level",
    2: "infeasible",
    3: "the steps became too small",
    4: "the iterates diverged",
    5: "stopped on request",
    6: "found a feasible point",
    -1: "iteration limit reached",
    -2: "feasibility could not be restored",
    -3: "a step could not be computed",
    -4: "time limit reached",
    -5: "time limit reached",
    -10: "more equality constraints than variables",
    -11: "invalid problem definition",
    -12: "invalid option",
    -13: "the model could not be evaluated",
    -102: "out of memory",
}
LIMITS = {STATUSES[-1], STATUSES[-5]}
SOLVED = {STATUSES[0], STATUSES[1], STATUSES[6]}
STUCK = {STATUSES[2], STATUSES[3], STATUSES[4], STATUSES[-2], STATUSES[-3]}


@dataclass(frozen=True)
class Iteration:
    number: int
    objective: float
    infeasibility: float
    dual_infeasibility: float


Watcher = Callable[[Iteration], bool | None]  # True stops the run.


@dataclass(frozen=True)
class Run:
    point: Point
    status: str
    history: list[Iteration]

    @property
    def iterations(self) -> int:
        return self.history[-1].number if self.history else 0

    def meets(self, violation: float, stationarity: float) -> bool:
        """Whether the point is optimal, or IPOPT was content and the point is within these looser tolerances."""
        within = self.point.violation <= violation and self.point.stationarity <= stationarity
        return self.point.optimal or (self.status in SOLVED and within)
