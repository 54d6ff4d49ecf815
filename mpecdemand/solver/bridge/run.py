"""What a run of IPOPT reports."""

from collections.abc import Callable
from dataclasses import dataclass

from mpecdemand.solver.bridge.optimality import Point

# Our words for IPOPT's return codes, which its header IpReturnCodes_inc.h lists.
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
INVALID_OPTION = -12

# The run was cut short by a limit on iterations or time.
LIMITS = {STATUSES[-1], STATUSES[-5]}
# IPOPT was content with its last point.
SOLVED = {STATUSES[0], STATUSES[1], STATUSES[6]}
# IPOPT gave up for a reason that bad scaling can cause.
STUCK = {STATUSES[2], STATUSES[3], STATUSES[4], STATUSES[-2], STATUSES[-3]}


@dataclass(frozen=True)
class Iteration:
    """One line of IPOPT's log. The objective is unscaled, and the two infeasibilities are as IPOPT measures them."""

    number: int
    objective: float
    infeasibility: float
    dual_infeasibility: float


# A function that is called after each iteration. It stops the run by returning True.
Watcher = Callable[[Iteration], bool | None]


@dataclass(frozen=True)
class Run:
    """The last point of a run, IPOPT's verdict as one of `STATUSES`, and the iterations, from number 0 at the start."""

    point: Point
    status: str
    history: list[Iteration]

    @property
    def iterations(self) -> int:
        """The number of the last iteration, or 0 if IPOPT never began."""
        return self.history[-1].number if self.history else 0

    def meets(self, violation: float, stationarity: float) -> bool:
        """Return whether the point is optimal, or IPOPT was content and the point meets these looser tolerances."""
        within = self.point.violation <= violation and self.point.stationarity <= stationarity
        return self.point.optimal or (self.status in SOLVED and within)
