"""What a program knows about where its other minima may lie, and how to reach them cheaply."""

from dataclasses import dataclass
from typing import Generic, TypeVar

from mpecdemand.common.arrays import Array
from mpecdemand.solver.open_model import OpenModel
from mpecdemand.solver.program import Program
from mpecdemand.solver.search.explorer import Effort
from mpecdemand.solver.search.scouts import Minimum, Scout
from mpecdemand.solver.search.starts import Starts

Kind = TypeVar("Kind", bound=Program)


@dataclass(frozen=True)
class Expedition:
    """How to search a bare criterion.

    If there is a `rough` scout, it runs the starts on a cheaper version of the criterion, and its best minima are then
    followed up exactly. `rechecks` says whether to try the starts of `Starts.rechecks` after that.
    """

    effort: Effort
    rough: Scout | None = None
    rechecks: bool = False


class SearchPlan(Generic[Kind]):
    """By default a program is not searched. A subclass holds no state, and gives at least `starts`.

    Each start is then a solve of the whole model. With a `scout`, starts are far cheaper descents without Pyomo.
    """

    # A solve costs several times as much as a descent, so a search by the solver tries fewer starts.
    solver_effort = Effort(least=2, least_if_degenerate=4, most=20)
    # Whether each start is solved on the user's own model, in this process. That suits a small program: see
    # `in_place.py`, which uses only `starts`, `complete` and `are_apart`.
    in_place = False

    def starts(self, model: OpenModel[Kind], centre: Array, seed: int) -> Starts | None:
        """Return the starting points, or None if the program has one minimum."""
        return None

    def complete(self, model: OpenModel[Kind], start: Array) -> None:
        """Move the model to a start. A plan whose starts have NaN in them fits those elements here."""
        model.move_to(start)

    def scout(self, model: OpenModel[Kind], lower: Array, upper: Array) -> Scout | None:
        """Return a quick way down the stage's own criterion, within these limits on the unknowns, or None."""
        return None

    def expedition(self, model: OpenModel[Kind], incumbent: Minimum | None, allow_rough: bool) -> Expedition:
        """Say how far an automatic search with the scout should go, given the first solve's answer if it has one."""
        return Expedition(self.solver_effort)

    def are_apart(self, model: OpenModel[Kind], first: Minimum, second: Minimum) -> bool:
        """Say whether two minima with equal objectives are different answers, which the user should hear of."""
        return False

    def prefers(self, model: OpenModel[Kind], first: Minimum, second: Minimum) -> bool:
        """Say whether theory prefers the first of two such answers to the second."""
        return False
