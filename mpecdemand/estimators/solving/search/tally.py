"""The distinct minima that starts have reached, and what that says about those not yet seen."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from mpecdemand.estimators.solving.search.scouts import Minimum

SAME_MINIMUM = 3e-6
UNSEEN = 0.03


@dataclass
class Basin:
    minimum: Minimum
    first_start: int
    times_reached: int = 1


@dataclass
class Tally:
    """`floor` is a difference in the objective too small to matter. `basins` are in order, from the lowest."""

    floor: float
    basins: list[Basin] = field(default_factory=list)
    starts: int = 0
    failures: int = 0
    runaway: Minimum | None = None  # The lowest point at which a start ran off.

    def is_lower(self, objective: float, than: float) -> bool:
        return bool(objective < than - SAME_MINIMUM * abs(objective) - self.floor)

    def add(self, minimum: Minimum | None, times: int = 1, first_start: int | None = None) -> None:
        self.starts += times
        if minimum is None or minimum.ran_off:
            self.failures += times
            if minimum is not None and (self.runaway is None or minimum.objective < self.runaway.objective):
                self.runaway = minimum
            return
        for basin in self.basins:
            if not self.is_lower(*sorted((minimum.objective, basin.minimum.objective))):
                basin.times_reached += times
                return
        self.basins.append(Basin(minimum, first_start or self.starts, times))
        self.basins.sort(key=lambda basin: basin.minimum.objective)

    def discard(self, minimum: Minimum) -> None:
        """A lead that the solver could not confirm."""
        self.failures += sum(basin.times_reached for basin in self.basins if basin.minimum is minimum)
        self.basins = [basin for basin in self.basins if basin.minimum is not minimum]

    @property
    def minima(self) -> list[Minimum]:
        return [basin.minimum for basin in self.basins]

    @property
    def settled(self) -> bool:
        """After n starts reach w minima, those unseen attract about w(w + 1) / n(n - 1) of all starts."""
        n, w = self.starts - self.failures, len(self.basins)
        return w == 1 or (w > 1 and w * (w + 1) <= UNSEEN * n * (n - 1) and self.basins[0].times_reached > 1)

    def describe(self) -> str:
        found = f"{len(self.basins)} minima, the lowest from {self.basins[0].times_reached}" if self.basins[1:] else ""
        found = found or ("one minimum" if self.basins else "no minimum")
        return f"{self.starts} starts found {found}" + (f"; {self.failures} did not converge" if self.failures else "")

    def table(self, names: list[str], sense: int) -> pd.DataFrame:
        rows = [
            [sense * b.minimum.objective, b.times_reached, b.first_start, *np.asarray(b.minimum.point)[: len(names)]]
            for b in self.basins
        ]
        return pd.DataFrame(
            rows, pd.RangeIndex(1, len(rows) + 1), ["objective", "times_reached", "first_start", *names]
        )
