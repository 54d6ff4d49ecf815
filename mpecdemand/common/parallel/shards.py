"""Objects that stay on Dask workers from one call to the next, and are built again if a worker is lost.

A *shard* is one part of the work, such as a run of markets, and lives on one worker. The *coordinator*, which is the
user's process, never holds a shard's objects. It holds a recipe for each, and sends the recipe with the first call that
needs the object. After that, a call sends only its own arguments. For example:

    shards = Shards(client, least=4, most=100)
    data = shards.host(load, Each(lambda k: paths[k]))   # Nothing is sent yet.
    sums = shards.run(np.sum, data)                      # Shard k builds load(paths[k]), keeps it, and sums it.

If a worker dies, its shards move to other workers and start empty, so the same recipes are simply sent again.
"""

import itertools
import math
import pickle
import time
import weakref
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from mpecdemand.common.errors import InputError, NumericalError, silenced
from mpecdemand.common.parallel.backends import connect

# How often one call tries a shard. One lost worker may be an accident, whereas several mean that the shard kills them.
MOST_ATTEMPTS = 4

# A task that is tied to a dead worker would wait for ever. So while waiting, the coordinator asks this often whether
# the worker is still there. It trades the delay in noticing a loss against the traffic to the scheduler.
POLL_SECONDS = 2.0

# How long to wait for a scheduler to have any worker, which allows for workers that are starting or restarting; and
# how often to ask meanwhile.
WAIT_FOR_WORKERS_SECONDS = 60.0
WORKER_POLL_SECONDS = 0.2

# A message of more bytes than this is sent as data, and not inside the task, which the scheduler would have to keep.
# That costs another round trip, which the small message of an ordinary iteration should not pay.
LARGE_MESSAGE = 2**16


@dataclass(frozen=True)
class Each:
    """An argument that differs by shard: shard k gets `of(k)`. It is made only as it is sent, and is not kept."""

    of: Callable[[int], Any]


@dataclass(frozen=True, eq=False)
class Hosted:
    """The coordinator's recipe for an object that lives in every shard, as `build(*arguments)`.

    As an argument of `Shards.run` or `Shards.host`, it stands for the shard's own object.
    """

    key: int
    build: Callable[..., Any]
    arguments: tuple[Any, ...]

    def __deepcopy__(self, memo: object) -> "Hosted":
        """Let copies of a model share the object on the workers."""
        return self


@dataclass(frozen=True)
class _Reference:
    """What a message holds in place of a `Hosted`: the key of an object that the shard has by then."""

    key: int


@dataclass(frozen=True)
class _Call:
    """A function and its arguments, as they are sent to a worker."""

    function: Callable[..., Any]
    arguments: list[Any]

    def on(self, objects: dict[int, Any]) -> Any:
        """Make the call, with each reference replaced by the shard's object."""
        arguments = [objects[value.key] if isinstance(value, _Reference) else value for value in self.arguments]
        with silenced():
            return self.function(*arguments)


class _Store:
    """One shard's objects, by key. It lives on the worker."""

    def __init__(self) -> None:
        self.objects: dict[int, Any] = {}


class _Lost(Exception):
    """A shard's worker has gone, or no longer has its objects."""


@dataclass
class _Home:
    """What the coordinator knows of one shard."""

    address: str  # Its worker's.
    store: Any  # A Dask future for its `_Store`.
    built: set[int] = field(default_factory=set)  # The keys of the objects that it has been sent.


def _serve(store: _Store, message: bytes) -> bytes:
    """Answer one message, on a worker, and return the pickled result.

    The message holds the keys of the objects to keep, the objects to build in order, and the call to make.
    """
    kept, builds, call = pickle.loads(message)
    if not kept <= store.objects.keys():
        return pickle.dumps(_Lost())
    store.objects = objects = {key: store.objects[key] for key in kept}
    for key, build in builds.items():
        objects[key] = build.on(objects)
    try:
        result = call.on(objects)
    except (InputError, NumericalError) as error:
        result = error  # The shard is still sound, and the coordinator may want to combine several shards' errors.
    return pickle.dumps(result, pickle.HIGHEST_PROTOCOL)


class Shards:
    """The coordinator's handle on `count` shards, spread over a Dask cluster.

    `client` is a `dask.distributed` client, or a scheduler's address. The count is `least`, rounded up so that each of
    the cluster's `n_threads` threads has the same number, but it never exceeds `most`. `bytes_moved` counts the traffic
    in both directions, and `rebuilt` the shards that were lost.
    """

    def __init__(self, client: Any, least: int, most: int) -> None:
        self._given = client
        self._client: Any = None
        self.n_threads = sum(self._threads_by_worker().values())
        self.count = min(most, math.ceil(least / self.n_threads) * self.n_threads)
        self.bytes_moved = 0
        self.rebuilt = 0
        self._homes: dict[int, _Home] = {}
        self._keys = itertools.count()
        self._in_use = weakref.WeakValueDictionary[int, Hosted]()

    def __deepcopy__(self, memo: object) -> "Shards":
        """Let copies of a model share the shards."""
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        raise InputError("A model with split_markets cannot be sent to another process. Build it where it is solved.")

    @property
    def client(self) -> Any:
        """The Dask client. If an address was given, it connects on first use, and again after `release`."""
        if self._client is None:
            self._client = connect(self._given) if isinstance(self._given, str) else self._given
        return self._client

    def host(self, build: Callable[..., Any], *arguments: Any) -> Hosted:
        """Return the recipe for `build(*arguments)` in every shard. Nothing is sent until a call needs the object.

        Once the coordinator has dropped the recipe, the next call tells the workers to drop the object.
        """
        hosted = Hosted(next(self._keys), build, arguments)
        self._in_use[hosted.key] = hosted
        return hosted

    def release(self) -> None:
        """Free the workers' memory, and close any connection that was opened here. A later call builds all again."""
        for home in self._homes.values():
            home.store.release()  # Without this, the memory would wait for Python to collect garbage.
        self._homes.clear()
        if isinstance(self._given, str) and self._client is not None:
            self._client.close()
            self._client = None

    def run(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Call `function(*arguments)` in all the shards at once, and return their results in order.

        If the function raises an `InputError` or a `NumericalError`, that is returned as the shard's result. Any other
        error, and any error in building an object, is raised.
        """
        results: dict[int, Any] = {}
        for _ in range(MOST_ATTEMPTS):
            futures = {k: self._send(k, function, arguments) for k in range(self.count) if k not in results}
            for k, future in futures.items():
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

    def _threads_by_worker(self) -> dict[str, int]:
        """Return each worker's number of threads, by address, waiting a while if there is no worker yet."""
        deadline = time.monotonic() + WAIT_FOR_WORKERS_SECONDS
        while not (threads := self.client.nthreads()):
            if time.monotonic() > deadline:
                raise InputError("The Dask scheduler has no workers. Start some with `dask worker`.")
            time.sleep(WORKER_POLL_SECONDS)
        return threads

    def _new_home(self) -> _Home:
        """Put an empty store on the worker that has the fewest shards for each of its threads."""
        threads = self._threads_by_worker()
        shards = Counter(home.address for home in self._homes.values())
        address = min(sorted(threads), key=lambda worker: shards[worker] / threads[worker])
        return _Home(address, self._scatter(_Store(), address))

    def _scatter(self, value: Any, address: str) -> Any:
        """Put a value on one worker, and return its future."""
        return self.client.scatter([value], workers=[address], hash=False, timeout=POLL_SECONDS)[0]

    def _send(self, k: int, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        """Start a call in shard k. Return its future, or None if the worker could not be reached."""
        try:
            if k not in self._homes:
                self._homes[k] = self._new_home()
            home = self._homes[k]
            message = self._message(k, home, function, arguments)
            self.bytes_moved += len(message)
            payload = self._scatter(message, home.address) if len(message) > LARGE_MESSAGE else message
        except (OSError, KeyError):
            return None
        return self.client.submit(_serve, home.store, payload, workers=[home.address], pure=False)

    def _message(self, k: int, home: _Home, function: Callable[..., Any], arguments: tuple[Any, ...]) -> bytes:
        """Return the message that `_serve` reads, and record in `home` which objects the shard will then have."""
        kept = home.built & set(self._in_use)
        builds: dict[int, _Call] = {}

        def for_shard(values: Iterable[Any]) -> list[Any]:
            """Return arguments as they are sent. Each missing object joins `builds`, after those that it needs."""
            sent: list[Any] = []
            for value in values:
                if isinstance(value, Hosted):
                    if value.key not in kept and value.key not in builds:
                        builds[value.key] = _Call(value.build, for_shard(value.arguments))
                    sent.append(_Reference(value.key))
                elif isinstance(value, Each):
                    sent.append(value.of(k))
                else:
                    sent.append(value)
            return sent

        call = _Call(function, for_shard(arguments))
        home.built = kept | set(builds)
        return pickle.dumps((kept, builds, call), pickle.HIGHEST_PROTOCOL)

    def _receive(self, k: int, future: Any) -> Any:
        """Wait for shard k's result, given what `_send` returned. Raise `_Lost` if the shard must be built again."""
        if future is None:
            raise _Lost
        reply = self._wait(future, self._homes[k].address)
        future.release()
        self.bytes_moved += len(reply)
        result = pickle.loads(reply)
        if isinstance(result, _Lost):
            raise _Lost
        return result

    def _wait(self, future: Any, address: str) -> bytes:
        """Return a future's result, however long it takes, or raise `_Lost` once its worker has gone."""
        import distributed

        while True:
            try:
                return future.result(timeout=POLL_SECONDS)
            except TimeoutError:  # This is a kind of OSError, so it must be caught first.
                if address not in self.client.nthreads():
                    raise _Lost from None
            except (distributed.KilledWorker, distributed.client.FutureCancelledError, OSError):
                raise _Lost from None
