"""How often the MPEC converges from FRAC, and reaches the optimum found from the true values.

The designs are the nine of Salanie and Wolak's section 7.4 (50 markets, 25 products, 1,000 draws) and a harder one.
"""

from typing import Any

from common import print_table, run_study, study_arguments

import mpecdemand as md

TASTES = [(0.1, 0.1, 0.1, 0.05), (0.2, 0.2, 0.2, 0.1), (0.5, 0.5, 0.5, 0.2)]
DESIGNS = [{"xi_variance": xi, "variances": tastes} for tastes in TASTES for xi in (0.1, 0.5, 1.0)]
DESIGNS.append({"xi_variance": 4.0, "variances": (1.0, 1.0, 1.0, 1.0)})
SAME = 1e-6


def draw(xi_variance: float, variances: list[float], seed: int) -> dict[str, Any]:
    simulation = md.simulate.dube_fox_su(xi_variance=xi_variance, variances=tuple(variances), seed=seed)
    ours, ideal = (md.mpec(simulation.problem, steps=1, starts=1, start=start) for start in (None, simulation.truth))
    gap = (ours.objective - ideal.objective) / ideal.objective
    return {
        "converged": ours.converged,
        "ideal_converged": ideal.converged,
        "gap": gap,
        "iterations": ours.statistics["iterations"],
    }


def main() -> None:
    table, rows = run_study(draw, DESIGNS, study_arguments(__doc__, 200, [])), []
    for design in DESIGNS:
        own = table[
            (table["xi_variance"] == design["xi_variance"]) & (table["variances"].map(tuple) == design["variances"])
        ]
        converged = own["converged"].eq(True)
        rows.append(
            {
                "variance of xi": design["xi_variance"],
                "taste variances": ", ".join(f"{v:g}" for v in design["variances"]),
                "draws": len(own),
                "converged": int(converged.sum()),
                "same optimum": int((converged & (own["gap"].abs() <= SAME)).sum()),
                "a lower one": int((converged & (own["gap"] < -SAME)).sum()),
                "a higher one": int((converged & (own["gap"] > SAME)).sum()),
                "mean iterations": own["iterations"].mean(),
            }
        )
    print_table("From FRAC, against a start at the true values", rows)


if __name__ == "__main__":
    main()
