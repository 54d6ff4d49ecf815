"""Tables 1 to 4 of Moon, Shum and Weidner beside ours, and the coverage of the standard errors."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import print_table, run_study, study_arguments
from scipy.special import softmax

import mpecdemand as md
from mpecdemand.cli.modelfile import ModelFile

NAMES = ["sigma[x]", "beta[x]", "beta[const]"]
# For (heteroskedastic, size): the biases, then the standard deviations, of the raw and the corrected estimates.
PAPER = {
    (False, 20): (
        [-0.0009, -0.0097, -0.0036, 0.0040, -0.0044, -0.0033],
        [0.2438, 0.2269, 0.0630, 0.3326, 0.3091, 0.0659],
    ),
    (False, 50): (
        [-0.0048, -0.0065, -0.0013, -0.0046, -0.0063, -0.0013],
        [0.0993, 0.0960, 0.0238, 0.0990, 0.0953, 0.0239],
    ),
    (True, 20): (
        [-0.0326, -0.0460, -0.0004, -0.0040, -0.0277, -0.0036],
        [0.2068, 0.1988, 0.0475, 0.5875, 0.4523, 0.0598],
    ),
    (True, 50): (
        [-0.0207, -0.0240, 0.0016, -0.0056, -0.0063, 0.0006],
        [0.0831, 0.0852, 0.0166, 0.1325, 0.1313, 0.0167],
    ),
}
MAKES = ["BK", "CD", "LC", "TY", "VW", "NI", "HD", "SB", "REST"]  # Those that the paper does not split by size.
ELASTICITIES = {
    "b": [-34.47, -6.97, -23.81, -30.16, -27.86, -33.74, -31.39, -27.60, -25.42],
    "c": [-16.54, -7.85, -8.59, -13.58, -12.28, -15.22, -13.83, -12.00, -17.59],
}
CAR_NAMES = ["beta[prices]", "beta[hpwt]", "beta[mpd]", "beta[space]", "sigma[prices]", "beta[const]"]
CARS = {
    ("a", "corrected"): [-4.109, 0.368, 0.088, 5.448, 2.092, 3.758],
    ("a", "raw"): [-3.112, 0.340, 0.102, 4.568, 1.613, -0.690],
    ("b", "corrected"): [-3.842, 0.283, 0.117, 5.404, 2.089, 0.217],
    ("b", "raw"): [-2.943, 0.248, 0.119, 4.505, 1.633, -2.984],
    ("c", "raw"): [-1.518, -0.481, 0.157, 0.446, 0.894, -3.244],
    ("d", "raw"): [-0.308, 0.510, 0.030, 1.154, 0.171, -7.827],
}
PAPER_REPLICATIONS = 1000


def panel(heteroskedastic: bool, size: int, seed: int) -> dict[str, Any]:
    simulation = md.simulate.interactive_effects(size, size, heteroskedastic=heteroskedastic, seed=seed)
    fit = md.lsmd(simulation.problem, bandwidth=0, starts=1)
    row = {
        f"{kind} {n}": fit.tables["estimates"][kind][n] - simulation.truth[n]
        for kind in ("raw", "corrected")
        for n in NAMES
    }
    return (
        row | {f"se {n}": fit.std_errors[n] for n in NAMES} | {"converged": fit.converged, "root": fit.objective < 1e-8}
    )


def bootstrapped(seed: int) -> dict[str, Any]:
    problem = md.simulate.interactive_effects(40, 40, seed=seed).problem
    fits = {"asymptotic": md.lsmd(problem, starts=1), "bootstrap": md.lsmd(problem, bootstrap=30, starts=1, seed=seed)}
    return {"miss": fits["asymptotic"].params["sigma[x]"] - 1} | {k: f.std_errors["sigma[x]"] for k, f in fits.items()}


def show_tables(table: pd.DataFrame) -> None:
    rows, health = [], []
    for (heteroskedastic, size), (biases, spreads) in PAPER.items():
        own = table[(table["heteroskedastic"] == heteroskedastic) & (table["size"] == size)]
        design = {"table": 1 + heteroskedastic, "J = T": size}
        for k, (bias, spread) in enumerate(zip(biases, spreads, strict=True)):
            kind, name = ("raw", "corrected")[k // 3], NAMES[k % 3]
            draws = own[f"{kind} {name}"]
            z = (draws.mean() - bias) / np.hypot(draws.sem(), spread / np.sqrt(PAPER_REPLICATIONS))
            figures = {"bias (paper)": f"{draws.mean():.3f} ({bias:.3f})", "z": f"{z:.1f}"}
            figures["std ± its error (paper)"] = (
                f"{draws.std():.3f} ± {(draws**2).sem() / 2 / draws.std():.3f} ({spread:.3f})"
            )
            rows.append(design | {"estimate": f"{kind} `{name}`"} | figures)
        counts = {
            "replications": len(own),
            "not converged": int(own["converged"].ne(True).sum()),
            "no root": int(own["root"].eq(False).sum()),
        }
        health.append(design | counts | coverage(own["raw sigma[x]"], own["se sigma[x]"]))
    print_table("Tables 1 and 2, with every replication kept", rows)
    print_table("Convergence, and the asymptotic errors of sigma", health)


def coverage(misses: pd.Series, errors: pd.Series) -> dict[str, Any]:
    return {
        "std": misses.std(),
        "median error": errors.median(),
        "95% coverage": f"{(misses.abs() <= 1.96 * errors).mean():.0%}",
    }


@cache
def car_fit(letter: str, weighting: str) -> md.Results:
    model = ModelFile.read(str(Path(__file__).parents[1] / "models" / f"car_panel_{letter}.toml"))
    fit = md.lsmd(model.problem, **model.options, weighting=weighting)
    assert fit.converged
    return fit


def at_printed_estimates(problem: md.Problem, estimates: list[float]) -> tuple[pd.Series, pd.Series]:
    """Own elasticities in 1988 by brute force: exact, and with each consumer's price coefficient set to the mean."""
    mean, spread = (estimates[CAR_NAMES.index(name)] for name in ("beta[prices]", "sigma[prices]"))
    year = problem.products.query("market_ids == 1988").set_index("product_ids")
    prices, shares, nodes = year["prices"].to_numpy(float), year["shares"].to_numpy(float), np.linspace(-7, 7, 4001)
    weights, delta, step = softmax(-(nodes**2) / 2), np.log(shares) - spread * prices, np.ones(1)
    while np.abs(step).max() > 1e-9:
        utilities = np.vstack([delta[:, None] + spread * np.outer(prices, nodes), np.zeros(len(nodes))])
        chosen = softmax(utilities, axis=0)[:-1]
        delta = delta + (step := np.log(shares / (chosen @ weights)))
    exact, shortcut = (chosen * (1 - chosen) * slope @ weights for slope in (mean + spread * nodes, mean))
    return pd.Series(exact * prices / shares, year.index), pd.Series(shortcut * prices / shares, year.index)


def show_cars() -> None:
    rows = []
    for (letter, kind), paper in CARS.items():
        rows.append(
            {
                "specification": f"{letter.upper()}, {kind}",
                "source": "paper",
                **dict(zip(CAR_NAMES, paper, strict=True)),
            }
        )
        for weighting in ("printed", "projected") if letter in "ab" else ("printed",):
            ours = car_fit(letter, weighting).tables["estimates"][kind][CAR_NAMES]
            rows.append({"specification": "", "source": f"ours, {weighting}" if letter in "ab" else "ours", **ours})
    print_table("Tables 3 and 4", rows)
    rows = [{"make": make} for make in MAKES]
    for letter, printed in ELASTICITIES.items():
        fit = car_fit(letter, "printed")
        own = np.diag(table := fit.elasticities(1988))
        exact, shortcut = at_printed_estimates(fit.problem, CARS[letter, "corrected" if letter == "b" else "raw"])
        for row, paper in zip(rows, printed, strict=True):
            figures = paper, own[table.index.get_loc(row["make"])], exact[row["make"]], shortcut[row["make"]]
            labels = "paper", "ours", "at its estimates", "mean coefficient"
            row |= {f"{letter.upper()}: {label}": f"{x:.1f}" for label, x in zip(labels, figures, strict=True)}
    print_table("Own elasticities in 1988: Tables 6 and 7, and ours", rows)


def main() -> None:
    arguments = study_arguments(__doc__, 400, ["tables", "cars", "bootstrap"])
    if "tables" in arguments.parts:
        show_tables(run_study(panel, [{"heteroskedastic": h, "size": size} for h, size in PAPER], arguments))
    if "cars" in arguments.parts:
        show_cars()
    if "bootstrap" in arguments.parts:
        arguments.replications //= 4
        table = run_study(bootstrapped, [{}], arguments)
        rows = [
            {"errors": kind, "replications": len(table), **coverage(table["miss"], table[kind])}
            for kind in ("asymptotic", "bootstrap")
        ]
        print_table("Errors of sigma at 40 x 40, with 30 bootstrap replications", rows)


if __name__ == "__main__":
    main()
