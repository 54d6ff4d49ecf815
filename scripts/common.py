"""What the scripts share: their arguments, timing, and tables in the docs' format."""

import argparse
import resource
import sys
import time
import tomllib
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

import mpecdemand as md

warnings.simplefilter("ignore", md.EstimationWarning)

CEREAL: dict[str, Any] = tomllib.loads((md.datasets.FOLDER / "cereal.toml").read_text(encoding="utf-8"))["problem"]
del CEREAL["products"], CEREAL["agents"]


def study_arguments(description: str | None, replications: int, parts: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", default=parts, help=f"any of: {', '.join(parts)}")
    parser.add_argument("--replications", type=int, default=replications)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler")
    parser.add_argument("--checkpoint", metavar="PREFIX", help="keep finished replications in PREFIX.PART")
    return parser.parse_args()


def run_study(
    function: Callable[..., Any], designs: list[dict[str, Any]], arguments: argparse.Namespace
) -> pd.DataFrame:
    """Call `function(**design, seed=...)` for each design and replication. No two calls share a seed."""
    tasks = [
        design | {"seed": 100_000 * d + n} for n in range(arguments.replications) for d, design in enumerate(designs)
    ]
    checkpoint = arguments.checkpoint and f"{arguments.checkpoint}.{function.__name__}"
    table = md.study(
        lambda task: function(**task),
        tasks,
        workers=arguments.workers,
        client=arguments.scheduler,
        checkpoint=checkpoint,
    )
    if "error" in table:
        print("Replications that raised an error:", table["error"].value_counts().to_string(), sep="\n")
    return table


def median_time(function: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    """Seconds, and the last result. With repeats, a first call that loads modules is not counted."""
    if repeats > 1:
        function()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return sorted(times)[len(times) // 2], result


def peak_memory() -> float:
    """This process's, in GB."""
    with suppress(OSError):  # Linux's other count starts from the parent's peak.
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def print_table(title: str, rows: list[dict[str, Any]]) -> None:
    print(f"\n{title}\n\n| {' | '.join(rows[0])} |\n|{' --- |' * len(rows[0])}")
    for row in rows:
        print(f"| {' | '.join(f'{v:.3g}' if isinstance(v, float) else str(v) for v in row.values())} |", flush=True)
