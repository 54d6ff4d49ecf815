"""Where tasks run. Each backend yields (key, result) as tasks finish, and survives the loss of a worker."""

import json
import pickle
import tempfile
import threading
import uuid
from collections.abc import Callable, Generator
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from mpecdemand.common.errors import InputError, silenced
from mpecdemand.common.threads import block_threads

MOST_RESTARTS = 3
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")

Finished = Generator[tuple[str, Any], None, None]

# Tasks change the objects they work on, so each thread of a worker unpacks its own.
_unpacked = threading.local()
_in_task: ContextVar[bool] = ContextVar("in_task", default=False)


def plain(value: Any) -> Any:
    """The value as JSON would return it, so that a fresh result and a resumed one are alike."""

    def convert(other: Any) -> Any:
        for method in ("to_dict", "tolist"):
            if hasattr(other, method):
                return getattr(other, method)()
        raise InputError(f"Tasks and results must be numbers, text, lists or dictionaries, not {type(other).__name__}.")

    return json.loads(json.dumps(value, default=convert))


def inside_task() -> bool:
    return _in_task.get()


def _call(function: Callable[[Any], Any], key: str) -> Any:
    token = _in_task.set(True)
    try:
        with silenced():
            return plain(function(json.loads(key)))
    finally:
        _in_task.reset(token)


def _work(name: str, payload: bytes | Path, key: str) -> Any:
    if getattr(_unpacked, "name", None) != name:
        _unpacked.function = pickle.loads(payload.read_bytes() if isinstance(payload, Path) else payload)
        _unpacked.name = name
    with threadpool_limits(1):
        return _call(_unpacked.function, key)


def _pack(function: Callable[[Any], Any]) -> bytes:
    import cloudpickle

    return cloudpickle.dumps(function)


def in_this_process(function: Callable[[Any], Any], keys: list[str]) -> Finished:
    with block_threads():
        for key in keys:
            yield key, _call(function, key)


def in_local_processes(function: Callable[[Any], Any], keys: list[str], workers: int) -> Finished:
    import loky

    left, restarts = dict.fromkeys(keys), 0
    with tempfile.TemporaryDirectory() as folder:
        payload = Path(folder, "task")
        payload.write_bytes(_pack(function))
        while left:
            pool = loky.ProcessPoolExecutor(min(workers, len(left)), env=dict.fromkeys(THREAD_VARIABLES, "1"))
            try:
                futures = {pool.submit(_work, folder, payload, key): key for key in left}
                for future in loky.as_completed(futures):
                    yield futures[future], future.result()
                    del left[futures[future]]
                    restarts = 0
            except loky.BrokenProcessPool as error:
                restarts += 1
                if restarts > MOST_RESTARTS:
                    raise RuntimeError("Worker processes keep dying, perhaps of memory. Try fewer workers.") from error
            finally:
                pool.shutdown(kill_workers=bool(left))


def connect(address: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError("A cluster needs Dask. Install this package with its [dask] extra.") from None
    try:
        return distributed.Client(address, set_as_default=False, timeout=10)
    except (OSError, ValueError, RuntimeError):
        raise InputError(f"No Dask scheduler answers at {address}. Start it, or check the address.") from None


def on_cluster(function: Callable[[Any], Any], keys: list[str], client: Any) -> Finished:
    """`client` is a dask.distributed client, or a scheduler's address."""
    if isinstance(client, str):
        with connect(client) as connected:
            yield from on_cluster(function, keys, connected)
        return
    import distributed

    name = uuid.uuid4().hex
    # A task, unlike scattered data, is run again by the scheduler if the worker that holds it dies.
    payload = client.submit(bytes, _pack(function), key=f"payload-{name}")
    futures = {client.submit(_work, name, payload, key, pure=False): key for key in keys}
    try:
        for future in distributed.as_completed(futures, loop=client.loop):
            yield futures[future], future.result()
    finally:
        client.cancel([payload, *futures])
