"""The 200-draw rows of Table 1 of Vincent (2015): bias and root mean squared error for three sets of instruments."""

from typing import Any

import numpy as np
from common import print_table, run_study, study_arguments

import mpecdemand as md

NAMES = ["beta[const]", "beta[x1]", "beta[prices]", "sigma[x1]"]
PAPER = {
    "z1": [(-0.110, 0.758), (0.039, 0.587), (0.011, 0.054), (-0.105, 0.498)],
    "z2": [(-0.084, 0.682), (0.016, 0.518), (0.011, 0.050), (-0.064, 0.416)],
    "optimal": [(-0.040, 0.509), (0.029, 0.359), (0.003, 0.044), (-0.042, 0.267)],
}
PAPER_REPLICATIONS = 1000


def replication(seed: int) -> dict[str, Any]:
    simulation = md.simulate.vincent(seed=seed)
    problem, options = simulation.problem, {"steps": 1, "starts": 1, "se": "unadjusted", "small_sample": True}
    fits = {
        "z1": md.mpec(
            problem.replace(instruments=simulation.arguments["instruments"].removesuffix(" + others(x1)")), **options
        ),
        "z2": md.mpec(problem, **options),
        "optimal": md.mpec(problem, optimal_instruments="w1 + w2 + w3", **options),
    }
    return {
        f"{k} {n}": (fit.params - simulation.truth)[n] if fit.converged else np.nan
        for k, fit in fits.items()
        for n in NAMES
    }


def main() -> None:
    table, rows = run_study(replication, [{}], study_arguments(__doc__, 1000, [])), []
    for instruments, cells in PAPER.items():
        for name, (bias, rmse) in zip(NAMES, cells, strict=True):
            draws = table[f"{instruments} {name}"]
            z = (draws.mean() - bias) / np.hypot(draws.sem(), rmse / np.sqrt(PAPER_REPLICATIONS))
            figures = {"bias (paper)": f"{draws.mean():.3f} ({bias:.3f})", "z": f"{z:.1f}"}
            figures["RMSE (paper)"] = f"{np.sqrt((draws**2).mean()):.3f} ({rmse:.3f})"
            rows.append(
                {"instruments": instruments, "parameter": f"`{name}`", **figures, "failed": int(draws.isna().sum())}
            )
    print_table("Table 1, 200 draws", rows)


if __name__ == "__main__":
    main()
