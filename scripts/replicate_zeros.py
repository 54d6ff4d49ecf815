"""Tables 2 (T = 50) and 3 (T = 100) of Gandhi, Lu and Shi: our bias and standard deviation beside theirs."""

from typing import Any

import numpy as np
import pandas as pd
from common import print_table, run_study, study_arguments

import mpecdemand as md

ESTIMATORS = ("zeros dropped", "bounds", "Laplace shares")
# For each intercept: the percent of zeros, then (bias, standard deviation) of beta and sigma for each estimator.
TABLE_2: dict[int, list[Any]] = {
    -9: [
        9.46,
        (-0.1940, 0.0150),
        (0.3717, 0.0271),
        (-0.0236, 0.0294),
        (0.0195, 0.0399),
        (-0.2353, 0.0146),
        (0.2916, 0.0229),
    ],
    -10: [
        18.55,
        (-0.6036, 0.0528),
        (0.6648, 0.0662),
        (-0.0040, 0.0403),
        (-0.0069, 0.0399),
        (-0.4867, 0.0242),
        (0.3970, 0.0300),
    ],
    -12: [
        41.12,
        (-1.2937, 0.2003),
        (0.7099, 0.1418),
        (0.0263, 0.0550),
        (-0.0299, 0.0375),
        (-1.0060, 0.0430),
        (0.3794, 0.0367),
    ],
    -13: [
        52.38,
        (-1.0969, 0.1804),
        (0.3973, 0.1017),
        (0.0260, 0.0665),
        (-0.0297, 0.0415),
        (-1.1564, 0.0422),
        (0.2829, 0.0318),
    ],
}
TABLE_3: dict[int, list[Any]] = {
    -13: [82.91, (-0.3222, 0.0272), (-0.0072, 0.0342), (-0.2643, 0.0240)],
    -14: [89.59, (-0.3777, 0.0129), (-0.0059, 0.0133), (-0.3311, 0.0063)],
    -17: [96.35, (-0.5613, 0.0090), (-0.0060, 0.0139), (-0.5499, 0.0090)],
}
PAPER_REPLICATIONS = 1000


def errors(simulation: md.simulate.Simulation, **options: Any) -> dict[str, Any]:
    fits = md.compare_zero_fixes(simulation.problem, gmm={"steps": 1, "starts": 1}, starts=1, iota=1e-6, **options).fits
    row = {"zeros": 100 * fits["bounds"].statistics["zero_fraction"]}
    for label, fit in fits.items():
        row |= {
            f"{label} {name}": error if fit.converged else np.nan
            for name, error in (fit.params - simulation.truth).items()
        }
    return row


def moderate(intercept: int, seed: int) -> dict[str, Any]:
    return errors(md.simulate.zero_shares(50, intercept=intercept, seed=seed), continuous=["x"], r_max=50)


def extreme(intercept: int, seed: int) -> dict[str, Any]:
    simulation = md.simulate.zero_shares(100, design="extreme", intercept=intercept, seed=seed)
    return errors(simulation, discrete=["x"], bounds={"sigma[x]": [0.5, 0.5]})


def show(title: str, table: pd.DataFrame, paper: dict[int, list[Any]], parameters: list[str]) -> None:
    rows = []
    for intercept, (zeros, *cells) in paper.items():
        own = table[table["intercept"] == intercept]
        for k, (bias, spread) in enumerate(cells):
            estimator, name = ESTIMATORS[k // len(parameters)], parameters[k % len(parameters)]
            draws = own[f"{estimator} {name}"]
            noise = np.hypot(draws.sem(), spread / np.sqrt(PAPER_REPLICATIONS))
            rows.append(
                {
                    "intercept": intercept,
                    "% zeros (paper)": f"{own['zeros'].mean():.1f} ({zeros:.1f})",
                    "estimator": estimator,
                    "parameter": f"`{name}`",
                    "bias (paper)": f"{draws.mean():.3f} ({bias:.3f})",
                    "std (paper)": f"{draws.std():.3f} ({spread:.3f})",
                    "z": f"{(draws.mean() - bias) / noise:.1f}",
                    "failed": int(draws.isna().sum()),
                }
            )
    print_table(title, rows)


def main() -> None:
    arguments = study_arguments(__doc__, 100, ["table2", "table3"])
    if "table2" in arguments.parts:
        show(
            "Table 2, T = 50",
            run_study(moderate, [{"intercept": a} for a in TABLE_2], arguments),
            TABLE_2,
            ["beta[x]", "sigma[x]"],
        )
    if "table3" in arguments.parts:
        show(
            "Table 3, T = 100", run_study(extreme, [{"intercept": a} for a in TABLE_3], arguments), TABLE_3, ["beta[x]"]
        )


if __name__ == "__main__":
    main()
