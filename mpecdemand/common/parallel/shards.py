"""Objects that stay on Dask workers from one call to the next, and are built again if a worker is lost.

The coordinator keeps the recipe for each object, and sends it with the first call that needs it.
"""

import itertools
import pickle
import time
import weakref
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from mpecdemand.common.errors import InputError, NumericalError, silenced
from mpecdemand.common.parallel.backends import connect

MOST_LOSSES = 4  # Of one shard, in one call.
POLL_SECONDS, WAIT_FOR_WORKERS = 2.0, 60.0
LARGE_MESSAGE = 2**16  # Bytes. Past this a message goes as data, and not inside the task.


@dataclass(frozen=True)
class Each:
    """An argument that differs by shard. It is made only as it is sent."""

    of: Callable[[int], Any]


@dataclass(frozen=True, eq=False)
class Hosted:
    """`build(*arguments)`, as it lives in each shard."""

    key: int
    build: Callable[..., Any]
    arguments: tuple[Any, ...]

    def __deepcopy__(self, memo: object) -> "Hosted":
        return self


@dataclass(frozen=True)
class _Reference:
    key: int


class _Store:
    def __init__(self) -> None:
        self.objects: dict[int, Any] = {}


class _Lost(Exception):
    """A shard's worker has gone, or no longer has its objects."""


@dataclass
class _Home:
    address: str
    store: Any
    built: set[int] = field(default_factory=set)


def _serve(store: _Store, message: bytes) -> bytes:
    """Runs on a worker. The last step is the call, and those before it build what it needs."""
    kept, steps = pickle.loads(message)
    if not kept <= store.objects.keys():
        return pickle.dumps(_Lost())
    store.objects = objects = {key: store.objects[key] for key in kept}
    for key, function, arguments in steps:
        try:
            with silenced():
                result = function(*(objects[a.key] if isinstance(a, _Reference) else a for a in arguments))
        except (InputError, NumericalError) as error:
            if key is not None:
                raise
            result = error
        if key is not None:
            objects[key] = result
    return pickle.dumps(result, pickle.HIGHEST_PROTOCOL)


class Shards:
    """`client` is a dask.distributed client, or a scheduler's address. There are at least `least` shards."""

    def __init__(self, client: Any, least: int, most: int) -> None:
        self._given, self._client = client, None
        self.n_workers = sum(self._workers().values())
        self.count = min(most, -(-least // self.n_workers) * self.n_workers)
        self.bytes_moved = self.rebuilt = 0
        self._homes: dict[int, _Home] = {}
        self._keys, self._alive = itertools.count(), weakref.WeakValueDictionary[int, Hosted]()

    def __deepcopy__(self, memo: object) -> "Shards":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        raise InputError("A model with split_markets cannot be sent to another process. Build it where it is solved.")

    @property
    def client(self) -> Any:
        if self._client is None:
            self._client = connect(self._given) if isinstance(self._given, str) else self._given
        return self._client

    def host(self, build: Callable[..., Any], *arguments: Any) -> Hosted:
        """The workers drop the object once the coordinator has dropped this."""
        hosted = Hosted(next(self._keys), build, arguments)
        self._alive[hosted.key] = hosted
        return hosted

    def release(self) -> None:
        """Free the workers' memory. A later call builds what it needs again."""
        for home in self._homes.values():
            home.store.release()  # Now, and not whenever Python next collects garbage.
        self._homes.clear()
        if isinstance(self._given, str) and self._client is not None:
            self._client.close()
            self._client = None

    def run(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Each shard's result, in order. The package's own errors are returned as results."""
        results: dict[int, Any] = {}
        for _ in range(MOST_LOSSES):
            sent = {k: self._send(k, function, arguments) for k in range(self.count) if k not in results}
            for k, future in sent.items():
                try:
                    results[k] = self._receive(k, future)
                except _Lost:
                    self._homes.pop(k, None)
                    self.rebuilt += 1
                except BaseException:
                    self._homes.clear()  # What the shards hold is no longer known.
                    raise
            if len(results) == self.count:
                return [results[k] for k in range(self.count)]
        raise RuntimeError("The cluster's workers keep dying, perhaps of memory. Give it more workers, or larger ones.")

    def _workers(self) -> dict[str, int]:
        """Their threads, by address."""
        deadline = time.monotonic() + WAIT_FOR_WORKERS
        while not (workers := self.client.nthreads()):
            if time.monotonic() > deadline:
                raise InputError("The Dask scheduler has no workers. Start some with `dask worker`.")
            time.sleep(0.2)
        return workers

    def _new_home(self) -> _Home:
        workers, taken = self._workers(), Counter(home.address for home in self._homes.values())
        address = min(sorted(workers), key=lambda own: taken[own] / workers[own])
        return _Home(address, self._scatter(_Store(), address))

    def _scatter(self, value: Any, address: str) -> Any:
        return self.client.scatter([value], workers=[address], hash=False, timeout=POLL_SECONDS)[0]

    def _send(self, k: int, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        """None if the worker could not be reached."""
        steps: list[tuple[Any, ...]] = []

        def resolved(given: Iterable[Any]) -> list[Any]:
            for hosted in (a for a in given if isinstance(a, Hosted) and a.key not in home.built):
                steps.append((hosted.key, hosted.build, resolved(hosted.arguments)))
                home.built.add(hosted.key)
            return [
                _Reference(a.key) if isinstance(a, Hosted) else a.of(k) if isinstance(a, Each) else a for a in given
            ]

        try:
            home = self._homes[k] = self._homes.get(k) or self._new_home()
            kept = home.built & set(self._alive)
            home.built = set(kept)
            steps.append((None, function, resolved(arguments)))
            message = pickle.dumps((kept, steps), pickle.HIGHEST_PROTOCOL)
            self.bytes_moved += len(message)
            payload = self._scatter(message, home.address) if len(message) > LARGE_MESSAGE else message
        except (OSError, KeyError):
            return None
        return self.client.submit(_serve, home.store, payload, workers=[home.address], pure=False)

    def _receive(self, k: int, future: Any) -> Any:
        import distributed

        lost = distributed.KilledWorker, distributed.client.FutureCancelledError, OSError
        while future is not None:
            try:
                reply = future.result(timeout=POLL_SECONDS)
            except TimeoutError:
                if self._homes[k].address in self.client.nthreads():
                    continue
                break
            except lost:
                break
            future.release()
            self.bytes_moved += len(reply)
            if isinstance(result := pickle.loads(reply), _Lost):
                break
            return result
        raise _Lost
