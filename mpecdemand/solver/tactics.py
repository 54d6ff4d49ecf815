"""What a program knows about getting a solver to its answer, and about judging that answer."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from mpecdemand.common.arrays import Array
from mpecdemand.solver.bridge.nlp import Nlp
from mpecdemand.solver.open_model import OpenModel
from mpecdemand.solver.outcome import Outcome
from mpecdemand.solver.program import Program

Kind = TypeVar("Kind", bound=Program)


@dataclass(frozen=True)
class Approach:
    """How one run of IPOPT begins.

    Attributes
    ----------
    options
        IPOPT's options. The user's own take precedence.
    multipliers
        Gives a guess at each row's unscaled multiplier, or None if it has none.
    hopeless
        Is asked after each iteration, and gives the reason to stop early, or None.
    """

    options: Mapping[str, Any] = field(default_factory=dict)
    multipliers: Callable[[Nlp], Array | None] | None = None
    hopeless: Callable[[], str | None] | None = None


@dataclass(frozen=True)
class Check:
    """A check of an answer that is made apart from the model: the error found, and why it fails, if it does."""

    error: float = 0.0
    failure: str | None = None


class Tactics(Generic[Kind]):
    """The defaults suit a small smooth program. A subclass holds no state, and overrides only what it knows better.

    Nothing here can make a wrong point pass: every answer is verified afterward, on the user's own model.
    """

    # The second-order check is void where many inequalities are degenerate.
    checks_curvature = True
    # Which of the two ways in `restrictions/conflicts.py` names a conflict. Lifting takes a solve for each restriction.
    lifts_restrictions = False

    def objective_scale(self, model: OpenModel[Kind]) -> float | None:
        """Return a factor for the objective throughout a solve that begins here, or None for the model's own."""
        return None

    def first_start(self, model: OpenModel[Kind], optimiser: Any) -> None:
        """Move a model that has no answer yet to where its first solve should begin. By default it stays."""

    def approach(self, model: OpenModel[Kind]) -> Approach:
        """Get the variables ready for one run of IPOPT, and say how to run it."""
        model.program.settle()
        return Approach()

    def polish(self, model: OpenModel[Kind]) -> bool:
        """Offer cleaner values for a verified answer, and say whether any were. They are kept only if they pass too."""
        return False

    def objection(self, model: OpenModel[Kind]) -> str | None:
        """Return the program's reason to refuse the stationary point that the model holds, or None."""
        return None

    def divergence(self, model: OpenModel[Kind], outcome: Outcome) -> str | None:
        """Return an explanation if the objective has no optimum in the direction that the solve took, or None."""
        return None

    def fallback(self, model: OpenModel[Kind], failed: Outcome | None) -> OpenModel[Kind] | None:
        """Return a copy of the model in another formulation, or None. `failed` is None if the solve raised an error."""
        return None

    def last_check(self, model: OpenModel[Kind]) -> Check:
        """Check the answer of the last stage by a computation that the solver had no part in."""
        return Check()
