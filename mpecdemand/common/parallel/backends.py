"""The three places where tasks can run: this process, local processes, and a Dask cluster.

Each backend takes a function and the tasks' *keys*. A key is a task written as JSON, so it both identifies the task
and carries it. The backend yields (key, result) as tasks finish, in any order. Those with workers survive the loss of
one.
"""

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

# How often a broken pool of processes is started again, with no task finishing in between. One death may be an
# accident, whereas several in a row mean that some task kills whichever worker runs it.
MOST_RESTARTS = 3

# How long to wait for a Dask scheduler. It allows for a slow network, and still reports a wrong address promptly.
CONNECT_SECONDS = 10

# These are set to one in each local worker, since the processes already use all the cores.
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")

# What a backend returns. Closing the generator early cancels the tasks that are left.
Finished = Generator[tuple[str, Any], None, None]

# The function that a worker last unpickled, and the name of its run. Tasks change the objects that they work on, so
# each thread of a worker has its own copy.
_unpacked = threading.local()

_in_task: ContextVar[bool] = ContextVar("in_task", default=False)


def plain(value: Any) -> Any:
    """Return a value as it would come back from JSON, so that a fresh result and one from a checkpoint are alike."""

    def convert(other: Any) -> Any:
        if hasattr(other, "to_dict"):  # From pandas.
            return other.to_dict()
        if hasattr(other, "tolist"):  # From NumPy.
            return other.tolist()
        raise InputError(f"Tasks and results must be numbers, text, lists or dictionaries, not {type(other).__name__}.")

    return json.loads(json.dumps(value, default=convert))


def inside_task() -> bool:
    """Return whether the caller is itself running as one of many tasks."""
    return _in_task.get()


def in_this_process(function: Callable[[Any], Any], keys: list[str]) -> Finished:
    """Run the tasks here, one after another."""
    with block_threads():  # BLAS has one thread in a worker, so it must here too, or last digits could differ.
        for key in keys:
            yield key, _call(function, key)


def in_local_processes(function: Callable[[Any], Any], keys: list[str], workers: int) -> Finished:
    """Run the tasks on a pool of new processes. If one dies, a new pool runs the tasks that are unfinished."""
    import loky

    unfinished = dict.fromkeys(keys)  # A dictionary serves as a set that keeps its order.
    restarts = 0
    with tempfile.TemporaryDirectory() as folder:
        # The function may hold all the data. It goes in a file that each worker reads once, and not with every task.
        payload = Path(folder, "task")
        payload.write_bytes(_pack(function))
        while unfinished:
            pool = loky.ProcessPoolExecutor(min(workers, len(unfinished)), env=dict.fromkeys(THREAD_VARIABLES, "1"))
            try:
                futures = {pool.submit(_work, folder, payload, key): key for key in unfinished}
                for future in loky.as_completed(futures):
                    yield futures[future], future.result()
                    del unfinished[futures[future]]
                    restarts = 0
            except loky.BrokenProcessPool as error:
                restarts += 1
                if restarts > MOST_RESTARTS:
                    raise RuntimeError("Worker processes keep dying, perhaps of memory. Try fewer workers.") from error
            finally:
                pool.shutdown(kill_workers=bool(unfinished))


def on_cluster(function: Callable[[Any], Any], keys: list[str], client: Any) -> Finished:
    """Run the tasks on a Dask cluster. `client` is a `dask.distributed` client, or a scheduler's address."""
    if isinstance(client, str):
        with connect(client) as connected:
            yield from on_cluster(function, keys, connected)
        return
    import distributed

    run = uuid.uuid4().hex
    # The function is sent as the result of a task. Unlike scattered data, that is made again by the scheduler if the
    # worker that holds it dies.
    payload = client.submit(bytes, _pack(function), key=f"payload-{run}")
    futures = {client.submit(_work, run, payload, key, pure=False): key for key in keys}
    try:
        for future in distributed.as_completed(futures, loop=client.loop):
            yield futures[future], future.result()
    finally:
        client.cancel([payload, *futures])


def connect(address: str) -> Any:
    """Return a new Dask client for the scheduler at this address. The caller must close it."""
    try:
        import distributed
    except ImportError:
        raise InputError("A cluster needs Dask. Install this package with its [dask] extra.") from None
    try:
        return distributed.Client(address, set_as_default=False, timeout=CONNECT_SECONDS)
    except (OSError, ValueError, RuntimeError):
        raise InputError(f"No Dask scheduler answers at {address}. Start it, or check the address.") from None


def _pack(function: Callable[[Any], Any]) -> bytes:
    """Pickle a function. Unlike Python's pickle, cloudpickle also takes lambdas and a notebook's functions."""
    import cloudpickle

    return cloudpickle.dumps(function)


def _work(run: str, payload: bytes | Path, key: str) -> Any:
    """Run one task on a worker. The function in `payload` is unpickled only for the thread's first task of a `run`."""
    if getattr(_unpacked, "run", None) != run:
        _unpacked.function = pickle.loads(payload.read_bytes() if isinstance(payload, Path) else payload)
        _unpacked.run = run
    with threadpool_limits(1):
        return _call(_unpacked.function, key)


def _call(function: Callable[[Any], Any], key: str) -> Any:
    """Run one task without warnings or progress, and return its result as plain values."""
    token = _in_task.set(True)
    try:
        with silenced():
            return plain(function(json.loads(key)))
    finally:
        _in_task.reset(token)
