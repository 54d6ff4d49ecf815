"""The distinct minima that starts have reached, and what that says about those not yet seen."""

from collections.abc import Callable
from dataclasses import dataclass, field

import pandas as pd

from mpecdemand.solver.search.scouts import Minimum

# Objectives within this fraction of each other count as equal. A scout stops when it expects to gain less than 2e-7 of
# the criterion, so two descents to one minimum can differ by a few times that.
SAME_OBJECTIVE = 3e-6
# A search may stop once the minima that it has not seen are expected to attract under this fraction of all starts.
UNSEEN = 0.03


@dataclass
class Basin:
    """A minimum, with the number of the first start that reached it, and how many did."""

    minimum: Minimum
    first_start: int
    times_reached: int = 1


@dataclass
class Tally:
    """The record of a search. `basins` are in order, from the lowest.

    Attributes
    ----------
    floor
        A difference in the objective that is too small to matter, however small the objective is.
    are_apart
        Says whether two minima with equal objectives are different answers. By default they are not.
    runaway
        The lowest point at which a start ran off.
    unconfirmed
        The lowest lead from which the solver reached no verified answer.
    """

    floor: float
    are_apart: Callable[[Minimum, Minimum], bool] | None = None
    basins: list[Basin] = field(default_factory=list)
    starts: int = 0
    failures: int = 0
    runaway: Minimum | None = None
    unconfirmed: Minimum | None = None

    def is_lower(self, objective: float, than: float) -> bool:
        """Say whether one objective is below another by more than a scout's precision."""
        return bool(objective < than - SAME_OBJECTIVE * abs(objective) - self.floor)

    def are_tied(self, first: Minimum, second: Minimum) -> bool:
        """Say whether two minima have equal objectives."""
        return not self.is_lower(*sorted((first.objective, second.objective)))

    def basin_of(self, minimum: Minimum) -> Basin | None:
        """Return the basin that a minimum is in, or None if it is new."""
        for basin in self.basins:
            if self.are_tied(minimum, basin.minimum) and not (
                self.are_apart and self.are_apart(minimum, basin.minimum)
            ):
                return basin
        return None

    def add(self, minimum: Minimum | None, times: int = 1, first_start: int | None = None) -> None:
        """Count starts that ended at this minimum, or that failed if it is None."""
        self.starts += times
        if minimum is None or minimum.ran_off:
            self.failures += times
            if minimum is not None and (self.runaway is None or minimum.objective < self.runaway.objective):
                self.runaway = minimum
        elif (basin := self.basin_of(minimum)) is not None:
            basin.times_reached += times
        else:
            self.basins.append(Basin(minimum, first_start or self.starts, times))
            self.basins.sort(key=lambda basin: basin.minimum.objective)

    def add_if_new(self, minimum: Minimum | None) -> None:
        """Count a start that was not asked for, but only if it found a minimum that no other did."""
        if minimum is not None and not minimum.ran_off and self.basin_of(minimum) is None:
            self.add(minimum)

    def discard(self, lead: Minimum) -> None:
        """Count the starts that reached a lead as failures, since the solver could not confirm it."""
        self.failures += sum(basin.times_reached for basin in self.basins if basin.minimum is lead)
        self.basins = [basin for basin in self.basins if basin.minimum is not lead]
        if self.unconfirmed is None or lead.objective < self.unconfirmed.objective:
            self.unconfirmed = lead

    def put_first(self, answer: Minimum) -> None:
        """Make the basin of the answer that was chosen the first, ahead of any that tie with it."""
        if (chosen := self.basin_of(answer)) is not None:
            self.basins.sort(key=lambda basin: basin is not chosen)

    @property
    def minima(self) -> list[Minimum]:
        """The distinct minima, from the lowest."""
        return [basin.minimum for basin in self.basins]

    @property
    def settled(self) -> bool:
        """Whether more starts are unlikely to find anything new.

        After n starts reach w minima, those unseen are expected to attract w(w + 1) / n(n - 1) of all starts. That is
        the Bayesian stopping rule of Boender and Rinnooy Kan. The lowest minimum must also have been reached twice.
        """
        n, w = self.starts - self.failures, len(self.basins)
        return w == 1 or (w > 1 and w * (w + 1) <= UNSEEN * n * (n - 1) and self.basins[0].times_reached > 1)

    def describe(self) -> str:
        """Return a line for a summary, such as "9 starts found 2 minima, the lowest from 7"."""
        if len(self.basins) > 1:
            found = f"{len(self.basins)} minima, the lowest from {self.basins[0].times_reached}"
        else:
            found = "one minimum" if self.basins else "no minimum"
        return f"{self.starts} starts found {found}" + (f"; {self.failures} did not converge" if self.failures else "")

    def table(self, names: list[str], sense: int) -> pd.DataFrame:
        """Return a row for each minimum: its objective, how often and when it was reached, and its unknowns."""
        rows = [
            [sense * b.minimum.objective, b.times_reached, b.first_start, *b.minimum.point[: len(names)]]
            for b in self.basins
        ]
        columns = ["objective", "times_reached", "first_start", *names]
        return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1), columns)
