"""A scout goes downhill from one start. What it finds is only a lead, which the solver starts from and we verify."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array


@dataclass(frozen=True)
class Minimum:
    """Where a descent ended. `point` holds the first decision variables, and a lower `objective` is better.

    `ran_off` says that the objective was still falling where an unknown grew absurd.
    """

    objective: float
    point: Array
    ran_off: bool = False

    def to_dict(self) -> dict[str, Any]:
        """Return it as a checkpoint or another process holds it."""
        return vars(self)

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Minimum":
        return cls(saved["objective"], np.array(saved["point"], dtype=float), saved.get("ran_off", False))


class Scout(ABC):
    """A local method. Its answer depends on its start alone, so that a search is the same on any number of workers."""

    @abstractmethod
    def descend(self, start: Array, known: Sequence[Minimum] = ()) -> Minimum | None:
        """Return the minimum that a start leads to, or None if the descent fails.

        Elements of the start that are NaN are first fitted to the others. The scout may stop early and return one of
        the `known` minima, once it is clearly bound for it.
        """
