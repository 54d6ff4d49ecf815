"""Real Dask clusters that listen only on this machine's loopback address."""

from contextlib import contextmanager

from distributed import Client, LocalCluster


@contextmanager
def loopback_cluster(workers):
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    with (
        LocalCluster(n_workers=workers, **options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as cluster,
        Client(cluster) as connected,
    ):
        yield connected
