"""Sending one scout from many starts. Each batch depends only on those before it, and so not on the workers."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.parallel.tasks import Workers
from mpecdemand.common.progress import Progress
from mpecdemand.estimators.solving.search.scouts import Minimum, Scout
from mpecdemand.estimators.solving.search.starts import Starts
from mpecdemand.estimators.solving.search.tally import Tally

BATCH, HOPELESS = 4, 7
WORTH_WORKERS = 2.0  # Seconds for each start.


@dataclass(frozen=True)
class _Task:
    scout: Scout
    starts: "Starts"

    def __call__(self, task: dict[str, Any]) -> Minimum | None:
        known = [_read(minimum) for minimum in task["known"]]
        found = self.scout.descend(np.array(task["start"], dtype=float), known)
        for _ in self.starts.tastes:
            if found is None or found.ran_off or any(found is minimum for minimum in known):
                break
            flipped = (self.scout.descend(flip, known) for flip in self.starts.flips(found.point))
            ceiling = found.objective - 1e-6 * abs(found.objective)
            if (lower := next((m for m in flipped if m and not m.ran_off and m.objective < ceiling), None)) is None:
                break
            found = lower
        return found


class Explorer:
    def __init__(
        self, scout: Scout, starts: Starts, tally: Tally, workers: Workers, identity: Callable[[], str]
    ) -> None:
        self.starts, self.tally, self._task = starts, tally, _Task(scout, starts)
        self._workers, self._identity, self._seconds_each, self._drawn = workers, identity, 0.0, 0

    def descend(self, points: Sequence[Array], spread: bool = False) -> list[Minimum | None]:
        """`spread` hands the starts to the workers even if they are quick."""
        known = [{"objective": m.objective, "point": m.point} for m in self.tally.minima]
        tasks, workers, began = [{"start": point, "known": known} for point in points], self._workers, time.monotonic()
        if not spread and self._seconds_each < WORTH_WORKERS:
            workers = replace(workers, workers=1, client=None)
        found = workers.run(self._task, tasks, "Starting points", self._identity) if tasks else []
        self._seconds_each = max(self._seconds_each, (time.monotonic() - began) / max(len(tasks), 1))
        return [None if minimum is None else _read(minimum) for minimum in found]

    def visit(self, points: Sequence[Array], spread: bool = False) -> None:
        for minimum in self.descend(points, spread):
            self.tally.add(minimum)

    def visit_random(self, count: int, spread: bool = False) -> None:
        numbers, self._drawn = range(self._drawn + 1, self._drawn + count + 1), self._drawn + count
        self.visit([self.starts.random(number) for number in numbers], spread)

    def explore(self, least: int, with_zeros: int, most: int, progress: Progress) -> None:
        """At least so many random starts, or more if a sigma is at zero, and then until the tally settles."""
        tally, starts, probed = self.tally, self.starts, None
        for _ in range(most):
            best = tally.basins[0].minimum if tally.basins else None
            progress.update(f"Searching: {tally.describe()}")
            if best is not None and best is not probed and (starts.zero_spreads(best.point) or tally.basins[1:]):
                self.visit([*starts.probes(best.point), *starts.mirrors(best.point)])
                probed = best
                continue
            needed = with_zeros if best is None or starts.zero_spreads(best.point) else least
            missing = needed - self._drawn + min(tally.failures, needed)
            if (
                tally.starts >= most
                or tally.failures > max(HOPELESS, 2 * tally.starts / 3)
                or (missing <= 0 and tally.settled)
            ):
                return
            self.visit_random(missing if 0 < missing < BATCH else BATCH)


def _read(minimum: dict[str, Any]) -> Minimum:
    return Minimum(minimum["objective"], np.array(minimum["point"], dtype=float), minimum.get("ran_off", False))
