"""A scout goes downhill from one start. What it finds is only a lead, which IPOPT solves from and we verify."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mpecdemand.common.arrays import Array


@dataclass(frozen=True)
class Minimum:
    """`objective` is to be minimised, and `point` holds the first decision variables."""

    objective: float
    point: Array
    ran_off: bool = False  # It was still falling where a taste parameter grew absurd.

    def to_dict(self) -> dict[str, Any]:
        return vars(self)


class Scout(ABC):
    @abstractmethod
    def descend(self, start: Array, known: Sequence[Minimum] = ()) -> Minimum | None:
        """None if it fails. It may stop early, once it is clearly bound for a known minimum."""

    def spreads(self, point: Array) -> Array | None:
        """How far each parameter can move, in utility, for a rise of one in the criterion, if that is known."""
        return None

    def rise_from_doubling(self, point: Array, p: int) -> float | None:
        """Roughly what it would add to the criterion to double one parameter, with the others free."""
        return None
