"""Running many independent tasks, with the same results for any number of workers."""

import json
import os
import time
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from mpecdemand.common.errors import InputError, require_count
from mpecdemand.common.options import Checked
from mpecdemand.common.parallel import backends
from mpecdemand.common.parallel.checkpoint import Checkpoint
from mpecdemand.common.progress import Progress

# By default, processes are started only if they could save this many seconds of work. Each must start Python, import
# the package and read the data, so with less work they cost more than they save.
WORTH_PROCESSES_SECONDS = 6.0

# Tasks are timed for at least this long before that is judged, since the first also pays for imports and caches.
LEAST_TIMING_SECONDS = 1.0


@dataclass(frozen=True, kw_only=True)
class Workers(Checked):
    """The options that say where many solves run, and the method that runs them.

    Parameters
    ----------
    workers
        Local processes. By default they start once the work is seen to be long enough.
    client
        A `dask.distributed` client, or a scheduler's address.
    checkpoint
        A file that keeps each finished task, so that the same call resumes.
    progress
        Whether to show progress. By default it is shown on a terminal.
    """

    workers: int | None = None
    client: Any = None
    checkpoint: str | os.PathLike[str] | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.workers is not None:
            require_count("workers", self.workers)
        if not isinstance(self.client, str | None) and not hasattr(self.client, "submit"):
            raise InputError(f"client must be a dask.distributed Client or a scheduler's address, not {self.client!r}.")

    def __getstate__(self) -> dict[str, Any]:
        """Return the fields to copy or pickle. A client cannot be copied, so its scheduler's address stands for it."""
        state = dict(vars(self))
        scheduler = getattr(self.client, "scheduler", None)
        if scheduler is not None:
            state["client"] = scheduler.address
        return state

    def run(
        self, function: Callable[[Any], Any], tasks: Iterable[Any], label: str, identity: Callable[[], str]
    ) -> list[Any]:
        """Return `function(task)` for each task, in the tasks' order.

        Tasks and results pass through JSON, so both must be plain values, and a tuple or an array becomes a list. A
        result must depend on its task alone: equal tasks run once, and those in the checkpoint do not run at all.

        `label` names the work in the progress display. `identity` returns the function's fingerprint, and is called
        only if there is a checkpoint.
        """
        keys = [json.dumps(backends.plain(task)) for task in tasks]
        checkpoint = Checkpoint(self.checkpoint, "" if self.checkpoint is None else f"{label} {identity()}")
        to_run = [key for key in dict.fromkeys(keys) if key not in checkpoint.done]
        n_done = len(keys) - len(to_run)
        with Progress(self.progress, len(keys)) as progress, closing(self._finished(function, to_run)) as finished:
            for key, result in finished:
                checkpoint.record(key, result)
                n_done += 1
                progress.update(label, n_done)
        return [checkpoint.done[key] for key in keys]

    def _finished(self, function: Callable[[Any], Any], keys: list[str]) -> backends.Finished:
        """Run the tasks on the backend that the options ask for, and yield (key, result) as each finishes."""
        if self.client is not None:
            yield from backends.on_cluster(function, keys, self.client)
            return
        workers = self.workers or _cores()
        if workers == 1:
            yield from backends.in_this_process(function, keys)
        elif self.workers is None:
            yield from _here_until_processes_pay(function, keys, workers)
        elif keys:
            yield from backends.in_local_processes(function, keys, workers)


def _here_until_processes_pay(function: Callable[[Any], Any], keys: list[str], workers: int) -> backends.Finished:
    """Run tasks in this process, and hand the rest to `workers` processes once their pace shows that to be worth it."""
    began = time.monotonic()
    n_done = 0
    with closing(backends.in_this_process(function, keys)) as finished:
        for key, result in finished:
            yield key, result
            n_done += 1
            spent = time.monotonic() - began
            # However many processes there are, the rest take as long as one task, so that one is no saving.
            most_saved = spent / n_done * (len(keys) - n_done - 1)
            if spent > LEAST_TIMING_SECONDS and most_saved > WORTH_PROCESSES_SECONDS:
                break
    if n_done < len(keys):
        yield from backends.in_local_processes(function, keys[n_done:], workers)


def _cores() -> int:
    """Return the number of processes to use when the user has not said."""
    import loky

    # A study whose tasks each run many starts must not start more processes from its workers.
    return 1 if backends.inside_task() else loky.cpu_count()
