"""Sending one scout from many starts. Each batch depends only on those before it, and so not on the workers."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.parallel.tasks import Workers
from mpecdemand.common.progress import Progress
from mpecdemand.solver.search.scouts import Minimum, Scout
from mpecdemand.solver.search.starts import Starts
from mpecdemand.solver.search.tally import Tally

# Starts are sent this many at a time: enough to keep a few workers busy, and few enough to stop soon after settling.
BATCH = 4
# The search gives up once more than this many starts have failed, and they are also most of those tried.
HOPELESS_COUNT = 7
HOPELESS_FRACTION = 2 / 3
# Starting a worker process takes a second or two, so quicker descents than this many seconds stay in this process.
WORTH_WORKERS = 2.0
# A twin must lower the objective by this fraction to count. Less than that is the precision of the descent.
TWIN_GAIN = 1e-6


@dataclass(frozen=True)
class Effort:
    """How far an automatic search goes, in numbered starts.

    It tries `least`, or `least_if_degenerate` where the best minimum is degenerate or there is none. It then goes on
    until the tally settles, or until `most` starts of all kinds.
    """

    least: int
    least_if_degenerate: int
    most: int


@dataclass(frozen=True)
class _DescentTask:
    """The task that a worker runs: descend from a start, and then from any twin of the minimum that leads lower."""

    scout: Scout
    starts: Starts

    def __call__(self, task: dict[str, Any]) -> Minimum | None:
        known = [Minimum.from_dict(minimum) for minimum in task["known"]]
        found = self.scout.descend(np.array(task["start"], dtype=float), known)
        for _ in self.starts.centre:  # Each round lowers the objective, and there is at most a twin for each unknown.
            if found is None or found.ran_off or any(found is minimum for minimum in known):
                break
            from_twins = (self.scout.descend(twin, known) for twin in self.starts.twins(found.point))
            ceiling = found.objective - TWIN_GAIN * abs(found.objective)
            lower = next((m for m in from_twins if m and not m.ran_off and m.objective < ceiling), None)
            if lower is None:
                break
            found = lower
        return found


class Explorer:
    """Runs descents, here or on workers, and keeps their tally. `identity` names the problem for a checkpoint."""

    def __init__(
        self, scout: Scout, starts: Starts, tally: Tally, workers: Workers, identity: Callable[[], str] = str
    ) -> None:
        self.starts = starts
        self.tally = tally
        self._task = _DescentTask(scout, starts)
        self._workers = workers
        self._identity = identity
        self._seconds_each = 0.0
        self._n_numbered = 0

    def descend(self, points: Sequence[Array], spread: bool = False) -> list[Minimum | None]:
        """Return where each start leads. `spread` hands them to the workers even if they are quick."""
        if not points:
            return []
        known = [{"objective": minimum.objective, "point": minimum.point} for minimum in self.tally.minima]
        workers = self._workers
        if not spread and self._seconds_each < WORTH_WORKERS:
            workers = replace(workers, workers=1, client=None)
        began = time.monotonic()
        tasks = [{"start": point, "known": known} for point in points]
        found = workers.run(self._task, tasks, "Starting points", self._identity)
        self._seconds_each = max(self._seconds_each, (time.monotonic() - began) / len(tasks))
        return [None if minimum is None else Minimum.from_dict(minimum) for minimum in found]

    def visit(self, points: Sequence[Array], spread: bool = False) -> None:
        """Descend from these starts, and count them."""
        for minimum in self.descend(points, spread):
            self.tally.add(minimum)

    def glance(self, points: Sequence[Array]) -> None:
        """Descend from these starts, and count only those that find a new minimum."""
        for minimum in self.descend(points):
            self.tally.add_if_new(minimum)

    def visit_numbered(self, count: int, spread: bool = False) -> None:
        """Descend from the next few numbered starts."""
        numbers = range(self._n_numbered + 1, self._n_numbered + count + 1)
        self._n_numbered += count
        self.visit([self.starts.numbered(number) for number in numbers], spread)

    def explore(self, effort: Effort, progress: Progress) -> None:
        """Try numbered starts, and probe beside each new best minimum, until the effort is spent."""
        tally, starts = self.tally, self.starts
        probed = None
        for _ in range(effort.most):
            progress.update(f"Searching: {tally.describe()}")
            best = tally.minima[0] if tally.basins else None
            degenerate = best is None or starts.is_degenerate(best.point)
            if best is not None and best is not probed and (degenerate or len(tally.basins) > 1):
                self.visit(starts.probes(best.point))
                probed = best
                continue
            # A start that failed says nothing about the minima, so it is made up for, though only once.
            needed = effort.least_if_degenerate if degenerate else effort.least
            missing = needed - self._n_numbered + min(tally.failures, needed)
            hopeless = tally.failures > max(HOPELESS_COUNT, HOPELESS_FRACTION * tally.starts)
            if tally.starts >= effort.most or hopeless or (missing <= 0 and tally.settled):
                return
            self.visit_numbered(missing if 0 < missing < BATCH else BATCH)
