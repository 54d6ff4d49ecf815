"""Where a search starts its descents."""

from abc import ABC, abstractmethod

from mpecdemand.common.arrays import Array
from mpecdemand.solver.search.tally import Tally


class Starts(ABC):
    """A program's starting points: a numbered sequence, and any that are worth trying beside a minimum.

    A point holds the first decision variables. `centre` is the first solve's answer, or its start if it failed.
    """

    # Whether the numbered starts differ from the centre at all. They do not if nothing that they vary is free.
    varies = True
    # Whether `counterparts` gives any.
    has_counterparts = False
    # Whether a counterpart may fit just as well. One solve cannot then give the answer, so even `starts=1` looks there.
    counterparts_tie = False

    def __init__(self, centre: Array) -> None:
        self.centre = centre

    @abstractmethod
    def numbered(self, number: int) -> Array:
        """Return start number 1, 2, and so on. The same number always gives the same point."""

    def suffice(self, tally: Tally) -> bool:
        """Say whether an automatic search in place has tried enough starts. Other searches go by their `Effort`."""
        raise NotImplementedError(f"{type(self).__name__} has no rule for stopping, so give a number of starts.")

    def is_degenerate(self, point: Array) -> bool:
        """Say whether a minimum is of a kind that often hides a lower one, and so calls for more starts."""
        return False

    def probes(self, point: Array) -> list[Array]:
        """Return starts to try beside the best minimum, if that is degenerate or has rivals."""
        return []

    def twins(self, point: Array) -> list[Array]:
        """Return points that are the same answer as a minimum, written otherwise, and that may lead further down."""
        return []

    def counterparts(self, point: Array) -> list[Array]:
        """Return starts toward other solutions that theory says exist.

        They are tried even if one start is asked for.
        """
        return []

    def rechecks(self, point: Array) -> list[Array]:
        """Return starts toward minima that a rough version of the criterion would not have."""
        return []
