"""How often does the default search reach the minimum that 100 starts find? On random models of the shipped data."""

import time
from typing import Any

import numpy as np
from common import print_table, run_study, study_arguments

import mpecdemand as md

SAME = 1e-5


def draw_model(seed: int) -> tuple[md.Problem, dict[str, Any], str]:
    generator = np.random.default_rng([2, seed])

    def some(names: list[str], most: int) -> list[str]:
        return [names[k] for k in np.sort(generator.permutation(len(names))[: generator.integers(1, most + 1)])]

    arguments: dict[str, Any]
    if generator.random() < 0.6:
        products, agents = md.datasets.cereal()
        random, nest = some(["1", "prices", "sugar", "mushy"], 3), "mushy"
        named = [name.replace("1", "const") for name in some(random, 2)]
        arguments = {
            "linear": "0 + prices",
            "absorb": ["product_ids", "city_ids"][: generator.integers(1, 3)],
            "demographics": {name: some(["income", "age", "child"], 2) for name in named},
        }
    else:
        products, agents = md.datasets.cars(), None
        products = products[products["market_ids"] % 2 == generator.integers(2)]
        random, nest = some(["prices", "hpwt", "air", "mpd", "space"], 3), "region"
        arguments = {
            "linear": "1 + prices + hpwt + air + mpd + space",
            "absorb": ["market_ids"] if generator.random() < 0.3 else [],
            "instruments": "quadratic(hpwt, mpd, space) + same_firm(1, air, hpwt) + rivals(1, air, hpwt)",
            "integration": {"rule": "halton", "size": 50},
        }
    kind = ["plain", "nests", "lognormal", "full covariance"][seed % 4]
    if kind == "nests":
        arguments["nest"] = nest
    elif kind == "lognormal":
        random, arguments["distributions"] = list(dict.fromkeys([*random, "prices"])), {"prices": "-lognormal"}
    elif kind == "full covariance":
        random = (
            random if random[1:] else list(dict.fromkeys([*random, "prices", "space" if agents is None else "sugar"]))
        )
        arguments["covariance"] = "full"
    options = {"steps": int(generator.integers(1, 3)), "signed_sigma": bool(generator.random() < 0.15)}
    return md.Problem(products, agents, random=random, **arguments), options, kind


def compare(seed: int) -> dict[str, Any]:
    problem, options, kind = draw_model(seed)
    row: dict[str, Any] = {"tastes": kind, "steps": options["steps"]}
    for label, starts in (("single", 1), ("default", "auto"), ("reference", 100)):
        began = time.process_time()
        fit = md.mpec(problem, starts=starts, **options)
        row |= {label: fit.objective if fit.converged else np.inf, f"{label} seconds": time.process_time() - began}
        if label == "default":
            row["noted"] = not fit.converged or any("minim" in note for note in fit.notes)
    return row


def main() -> None:
    table = run_study(compare, [{}], study_arguments(__doc__, 100, ["all"]))
    for label in ("single", "default"):
        # Another first-step minimum gives other weights, so after two steps any difference counts as a miss.
        gap = np.where(table[label] == table["reference"], 0, table[label] / table["reference"] - 1)
        table[f"{label} reached"] = np.where((table["steps"] == 2) & (gap > -1), np.abs(gap), gap) <= SAME
    groups = [*table.groupby("tastes"), ("all", table)]
    rows = [
        {
            "tastes": name,
            "models": len(own),
            "starts=1 reaches it": own["single reached"].sum(),
            "the default reaches it": own["default reached"].sum(),
            "misses without a note": (~own["default reached"] & ~own["noted"].astype(bool)).sum(),
            "median time, default over starts=1": float((own["default seconds"] / own["single seconds"]).median()),
        }
        for name, own in groups
    ]
    print_table("The default search beside 100 starts", rows)
    print(table[~table["default reached"] | np.isinf(table["default"])].to_string())


if __name__ == "__main__":
    main()
