"""Time what comes before an estimate: reading a million rows, and starting the command."""

import subprocess
import sys
import tempfile
from contextlib import chdir
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import median_time, print_table

import mpecdemand as md

ROWS = 1_000_000


def reading() -> list[dict[str, Any]]:
    rows, columns = np.arange(ROWS), ["shares", "prices", "x", "demand_instruments0"]
    frame = pd.DataFrame(np.random.default_rng(0).uniform(0.001, 0.03, (ROWS, 4)).round(6), columns=columns)
    frame = frame.assign(market_ids=rows // 25, product_ids=rows % 25)
    problem, table = partial(md.Problem, linear="1 + prices + x"), []
    for name, marks in {"decimal points": {}, "decimal commas": {"sep": ";", "decimal": ","}}.items():
        frame.to_csv("products.csv", index=False, **marks)
        ours = median_time(lambda: problem("products.csv"), 7)[0]
        theirs = median_time(lambda marks=marks: problem(pd.read_csv("products.csv", **marks)), 7)[0]
        table.append({"file": name, "from the path (s)": ours, "through pandas (s)": theirs, "ratio": ours / theirs})
    return table


def starting() -> list[dict[str, Any]]:
    def run(*words: str) -> None:
        subprocess.run([sys.executable, *words], check=True, capture_output=True)

    run("-m", "mpecdemand", "example", "cereal")
    commands = {
        "`mpecdemand --help`": ["-m", "mpecdemand", "--help"],
        "`mpecdemand estimate cereal.toml`, with the search": ["-m", "mpecdemand", "estimate", "cereal.toml"],
        "importing pandas, formulaic, Pyomo and cyipopt alone": ["-c", "import pandas, formulaic, pyomo.core, cyipopt"],
    }
    return [{"process": name, "seconds": median_time(partial(run, *own), 7)[0]} for name, own in commands.items()]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        print_table("A million rows of CSV, to a Problem", reading())
        print_table("Starting", starting())
