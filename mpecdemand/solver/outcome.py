"""How a solve ended. This file alone decides what "converged" means."""

from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from mpecdemand.solver.bridge.ipopt import Iteration
from mpecdemand.solver.bridge.optimality import Point
from mpecdemand.solver.search.tally import Tally


class Objection(Enum):
    """A reason not to accept a point, beyond our check of its first-order conditions."""

    SADDLE = auto()  # The objective curves downward along some feasible direction.
    REJECTED = auto()  # The program's own check failed, as when a rival is not at a maximum of its profit.
    DIVERGED = auto()  # The objective improves, or is flat, without end.
    INFEASIBLE = auto()  # The restrictions cannot hold together.


@dataclass(frozen=True)
class Outcome:
    """The point at which a solver stopped, with what our own checks made of it.

    Attributes
    ----------
    point
        The point, with its multipliers and its distance from the first-order conditions.
    status
        What the solver said, and what we have to add, in words for the summary. No decision rests on it.
    solver, formulation
        The names of the solver, and of the way in which the program that it saw was written.
    objection, explanation
        Any reason to refuse the point, and sentences for the user about it.
    curvature
        The least eigenvalue of the Hessian along the active constraints, where that was checked.
    stopped_by_user
        Whether the solver stopped at a limit on iterations or time that the user set.
    abandoned
        Whether the program's tactics gave the run up as hopeless.
    histories
        The iterations of this solve, after those of the solves that led to it.
    tally
        The minima that the last search found.
    """

    point: Point
    status: str
    solver: str
    formulation: str
    objection: Objection | None = None
    explanation: str = ""
    curvature: float = np.nan
    stopped_by_user: bool = False
    abandoned: bool = False
    histories: tuple[list[Iteration], ...] = ()
    notes: tuple[str, ...] = ()
    tally: Tally | None = None

    @property
    def converged(self) -> bool:
        """Whether the point is feasible and stationary by our own check, and nothing else speaks against it."""
        return self.point.optimal and self.objection is None

    @property
    def iterations(self) -> list[int]:
        """The number of iterations in each solve."""
        return [history[-1].number for history in self.histories if history]

    def after(self, earlier: "Outcome") -> "Outcome":
        """Return this outcome with the record of the solves before it."""
        notes = tuple(dict.fromkeys([*earlier.notes, *self.notes]))
        histories = (*earlier.histories, *self.histories)
        return replace(self, histories=histories, notes=notes, tally=self.tally or earlier.tally)
