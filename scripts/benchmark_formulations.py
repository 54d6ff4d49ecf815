"""Time the three formulations of one estimate: with the share constraints eliminated, in a grey box, and written out.

Each goes from a `Problem` and no starting values to standard errors, by one solve on one thread, and must reach the
reduced form's objective. Times are the processor's.
"""

import argparse
import time
import tomllib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from common import CEREAL, print_table
from threadpoolctl import threadpool_limits

import mpecdemand as md

# The slower forms are repeated less often.
REPEATS = {"reduced": 7, "full": 5, "algebraic": 3}
# A solve that takes longer than this many seconds is timed only once.
LONG = 10.0
# Written out, this model needs about 8.5 GB and several minutes, so it runs only in the other two forms.
TOO_LARGE_TO_WRITE_OUT = "automobiles, with costs"


def example(name: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a shipped model file's arguments for `Problem`, and its options for the estimator."""
    content = tomllib.loads((md.datasets.FOLDER / f"{name}.toml").read_text(encoding="utf-8"))
    arguments = {key: value for key, value in content["problem"].items() if key not in ("products", "agents")}
    return arguments, {key: value for key, value in content.get("estimate", {}).items() if key != "method"}


def cases() -> dict[str, Callable[..., md.Results]]:
    (cars, cars_options), (blp, blp_options) = example("cars"), example("blp")
    return {
        "cereal": partial(md.mpec, md.Problem(*md.datasets.cereal(), **CEREAL), steps=1, signed_sigma=True),
        "automobiles, demand alone": partial(
            md.mpec, md.Problem(md.datasets.cars(), **cars), **cars_options | {"steps": 1}
        ),
        "automobiles, with costs": partial(
            md.mpec, md.Problem(*md.datasets.blp(), **blp), **blp_options | {"steps": 1}
        ),
    }


def measure(estimate: Callable[[], md.Results], repeats: int) -> tuple[float, md.Results]:
    """Return the median of the processor's seconds, and the fit."""
    seconds: list[float] = []
    while len(seconds) < repeats and max(seconds, default=0) < LONG:
        began = time.process_time()
        fit = estimate()
        seconds.append(time.process_time() - began)
    return float(np.median(seconds)), fit


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", default=[""], help="run only the cases whose names hold one of these")
    words, rows = parser.parse_args().words, []
    for name, estimate in cases().items():
        if not any(word in name for word in words):
            continue
        row, timed = {"problem": name}, {}
        for formulation, repeats in REPEATS.items():
            if (name, formulation) == (TOO_LARGE_TO_WRITE_OUT, "algebraic"):
                row[formulation] = "not run"
                continue
            with threadpool_limits(1):
                timed[formulation] = measure(partial(estimate, starts=1, formulation=formulation), repeats)
            (seconds, fit), (least, reduced) = timed[formulation], timed["reduced"]
            assert fit.converged and np.isclose(fit.objective, reduced.objective, rtol=1e-6), (name, formulation)
            ratio = "" if formulation == "reduced" else f", {seconds / least:.1f} times"
            row[formulation] = f"{seconds:.3g} s ({fit.details['Iterations']}){ratio}"
        rows.append(row)
    print_table("Seconds, IPOPT's iterations, and the ratio to the reduced form", rows)


if __name__ == "__main__":
    main()
