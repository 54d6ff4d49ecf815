"""Running many tasks, with the same results for any number of workers."""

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

WORTH_PROCESSES = 6.0  # Seconds of work left. Below this, starting processes costs more than it saves.


@dataclass(frozen=True, kw_only=True)
class Workers(Checked):
    """Options for many solves.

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
        """A client cannot be copied, but its scheduler's address serves as well."""
        scheduler = getattr(self.client, "scheduler", None)
        return vars(self) | ({} if scheduler is None else {"client": scheduler.address})

    def run(
        self, function: Callable[[Any], Any], tasks: Iterable[Any], label: str, identity: Callable[[], str]
    ) -> list:
        """A task's result must depend on the task alone. `identity` fingerprints the function for a checkpoint."""
        keys = [json.dumps(backends.plain(task)) for task in tasks]
        checkpoint = Checkpoint(self.checkpoint, "" if self.checkpoint is None else f"{label} {identity()}")
        left = [key for key in dict.fromkeys(keys) if key not in checkpoint.done]
        with Progress(self.progress, len(keys)) as progress, closing(self._finished(function, left)) as finished:
            for count, (key, result) in enumerate(finished, 1 + len(keys) - len(left)):
                checkpoint.record(key, result)
                progress.update(label, count)
        return [checkpoint.done[key] for key in keys]

    def _finished(self, function: Callable[[Any], Any], keys: list[str]) -> backends.Finished:
        if self.client is not None:
            yield from backends.on_cluster(function, keys, self.client)
            return
        workers, done, began = self.workers or _cores(), 0, time.monotonic()
        if workers == 1 or self.workers is None:
            with closing(backends.in_this_process(function, keys)) as finished:
                for done, item in enumerate(finished, 1):
                    yield item
                    spent = time.monotonic() - began
                    if workers > 1 and spent > 1 and spent / done * (len(keys) - done - 1) > WORTH_PROCESSES:
                        break
        if keys[done:]:
            yield from backends.in_local_processes(function, keys[done:], workers)


def _cores() -> int:
    import loky

    # A study whose tasks each run many starts must not start processes from its workers.
    return 1 if backends.inside_task() else loky.cpu_count()
