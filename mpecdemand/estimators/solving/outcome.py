"""How a solve ended."""

from dataclasses import dataclass, field

import numpy as np

from mpecdemand.estimators.solving.search.tally import Tally
from mpecdemand.solver.bridge.ipopt import Iteration
from mpecdemand.solver.bridge.optimality import Point


@dataclass
class Outcome:
    """`curvature` is the least eigenvalue of the Hessian along the active constraints, where it was checked."""

    point: Point
    status: str
    converged: bool
    solver: str
    formulation: str
    curvature: float = np.nan
    stopped_by_user: bool = False  # By a limit that the user set.
    ran_off: bool = False
    conflict: str = ""  # Which restrictions cannot hold together.
    histories: list[list[Iteration]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    tally: Tally | None = None  # From the last search.

    @property
    def iterations(self) -> list[int]:
        return [history[-1].number for history in self.histories if history]

    def after(self, earlier: "Outcome") -> "Outcome":
        """This outcome, with the record of the solves before it."""
        self.histories[:0], self.notes = earlier.histories, list(dict.fromkeys([*earlier.notes, *self.notes]))
        self.tally = self.tally or earlier.tally
        return self
