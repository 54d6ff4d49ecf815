"""How a solve ended. This file alone decides what "converged" means."""

from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from mpecdemand.solver.bridge.ipopt import Iteration
from mpecdemand.solver.bridge.optimality import Point
from mpecdemand.solver.search.tally import Tally

# A violation past this is real, and not what is left of a solver's tolerance.
VIOLATED = 1e-6
# The part of an integer program's relative gap that is put down to its solver's tolerances, which are a tenth of this.
GAP_SLACK = 1e-7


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
    def is_feasible(self) -> bool:
        """Whether the point meets every constraint, so that a failure cannot be blamed on a conflict among them."""
        return not self.point.program.broken and self.point.violation <= VIOLATED

    @property
    def iterations(self) -> list[int]:
        """The number of iterations in each solve."""
        return [history[-1].number for history in self.histories if history]

    def after(self, earlier: "Outcome") -> "Outcome":
        """Return this outcome with the record of the solves before it."""
        notes = tuple(dict.fromkeys([*earlier.notes, *self.notes]))
        histories = (*earlier.histories, *self.histories)
        return replace(self, histories=histories, notes=notes, tally=self.tally or earlier.tally)


@dataclass(frozen=True, kw_only=True)
class IntegerOutcome:
    """How the solve of an integer program ended. Such an answer is proven by a bound, and not by its derivatives.

    Attributes
    ----------
    status
        What the solver said. No decision rests on it.
    gap, allowed_gap
        The fraction by which another answer may be better, which is NaN if none was found, and the most that the user
        accepts.
    broken
        The names of the restrictions that the answer violates, by our own check.
    objection, explanation
        Any reason why there is no answer, and sentences for the user about it.
    stopped_by_user
        Whether the solver stopped at the user's limit on time.
    """

    status: str
    gap: float = np.nan
    allowed_gap: float = 0.0
    broken: tuple[str, ...] = ()
    objection: Objection | None = None
    explanation: str = ""
    stopped_by_user: bool = False

    @property
    def has_answer(self) -> bool:
        """Whether the solver found any answer at all."""
        return not np.isnan(self.gap)

    @property
    def converged(self) -> bool:
        """Whether the answer meets every restriction, and none can be better by more than the allowed gap."""
        return self.gap <= self.allowed_gap + GAP_SLACK and not self.broken and self.objection is None
