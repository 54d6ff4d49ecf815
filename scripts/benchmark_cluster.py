"""Traffic and memory of one estimate with `split_markets`, on a Dask cluster that listens only on this machine.

Each size has a new coordinator, which reads a Parquet file, and new workers. Markets have 25 products.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from common import peak_memory, print_table
from distributed import Client, LocalCluster

import mpecdemand as md
from mpecdemand.solver.optimiser import Optimiser

PIECE = 50_000
TRUTH = {"beta[const]": -2.0, "beta[x1]": 1.0, "beta[x2]": 0.5, "beta[prices]": -1.5}
TRUTH |= {"sigma[x1]": 0.8, "sigma[prices]": 0.4}
MODEL: dict[str, Any] = {
    "linear": "1 + x1 + x2 + prices",
    "random": "0 + x1 + prices",
    "instruments": "w + I(w**2) + I(x1**2) + w:x1 + others(x1, w)",
    "integration": {"rule": "sobol", "size": 64},
}


def simulated_piece(seed: int) -> pd.DataFrame:
    x1, x2, w, xi = np.random.default_rng(seed).standard_normal((4, PIECE))
    rows = np.arange(PIECE) + seed * PIECE
    frame = pd.DataFrame({"market_ids": rows // 25, "product_ids": rows % 25, "x1": x1, "x2": x2, "w": w})
    products = md.simulate.custom(frame.assign(prices=2 + 0.5 * w + 0.2 * xi), TRUTH, xi=0.3 * xi, **MODEL).products
    return products[[*frame, "prices", "shares"]]


def measure(path: str, workers: int) -> dict[str, Any]:
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=workers, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
        start, watch, seen = time.perf_counter(), Optimiser._show, []
        model = md.mpec_model(md.Problem(path, **MODEL), steps=1, starts=1, client=client, split_markets=True)
        shards = model.estimator.shocks.split.shards
        with patch.object(Optimiser, "_show", lambda *given: seen.append(shards.bytes_moved) or watch(*given)):
            fit = md.solve(model)
        return {
            "rows": f"{fit.nobs:,}",
            "seconds": time.perf_counter() - start,
            "runs of markets": shards.count,
            "kB in an iteration": float(np.median(np.diff(seen))) / 1e3,
            "MB in all": round(shards.bytes_moved / 1e6),
            "coordinator (GB)": peak_memory(),
            "each worker (GB)": max(client.run(peak_memory).values()),
            "largest error": float((fit.params - pd.Series(TRUTH)).abs().max()),
            "converged": "yes" if fit.converged else "NO",
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("millions", nargs="*", type=float, default=[1, 5], help="of rows")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--one", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.one:
        print(json.dumps(measure(arguments.one, arguments.workers)))
        return
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for millions in arguments.millions:
            path = Path(folder, "products.parquet")
            pd.concat(map(simulated_piece, range(round(millions * 1e6 / PIECE))), ignore_index=True).to_parquet(path)
            command = [sys.executable, __file__, "--one", str(path), "--workers", str(arguments.workers)]
            rows.append(json.loads(subprocess.check_output(command)))
    print_table(f"One estimate on {arguments.workers} workers", rows)


if __name__ == "__main__":
    main()
