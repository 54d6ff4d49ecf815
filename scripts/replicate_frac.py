"""FRAC's pseudo-true values beside Table 10 of Salanie and Wolak, its bias with and without the correction, and
whether the corrected estimate is a better start for the MPEC. Also its tests' sizes and its elasticities.
"""

import itertools
import time
from functools import partial
from typing import Any

import numpy as np
from common import print_table, run_study, study_arguments

import mpecdemand as md

NAMES = ["beta[const]", *(f"{family}[{x}]" for family in ("beta", "variance") for x in ("x1", "x2", "x3", "prices"))]
MEANS = [-1, 1.5, 1.5, 0.5, -1]
# For each set of taste variances, Table 10's values and spreads over 20 simulations where the variance of xi is 0.5.
TABLE_10 = {
    (0.1, 0.1, 0.1, 0.05): (
        [-1.00, 1.51, 1.51, 0.487, -0.999, 0.0856, 0.0865, 0.0949, 0.0479],
        [0.005, 0.023, 0.024, 0.022, 0.0088, 0.011, 0.0086, 0.010, 0.0057],
    ),
    (0.2, 0.2, 0.2, 0.1): (
        [-1.00, 1.53, 1.52, 0.465, -0.990, 0.152, 0.152, 0.181, 0.088],
        [0.012, 0.050, 0.049, 0.047, 0.0186, 0.027, 0.020, 0.023, 0.013],
    ),
    (0.5, 0.5, 0.5, 0.2): (
        [-1.03, 1.57, 1.56, 0.400, -0.955, 0.290, 0.286, 0.399, 0.147],
        [0.035, 0.13, 0.12, 0.12, 0.044, 0.076, 0.057, 0.063, 0.032],
    ),
}
TESTS = {"mean": ["beta[x1]"], "variance": ["variance[x1]"], "both": ["beta[x1]", "variance[x1]"]}
ERRORS: dict[str, Any] = {"robust": {}, "Cragg": {"weighting": "cragg"}, "clustered": {"se": "cluster"}}
# How often the paper's tests accept at 5%, for each kind of error.
TABLES_15_TO_20 = {
    ("mean", "none"): (0.793, 0.765, 0.780),
    ("mean", "two_step"): (0.819, 0.767, 0.809),
    ("variance", "none"): (0.625, 0.618, 0.617),
    ("variance", "two_step"): (0.688, 0.680, 0.679),
    ("both", "none"): (0.578, 0.545, 0.565),
    ("both", "two_step"): (0.642, 0.631, 0.617),
}
PRODUCTS = (5, 10, 15, 20, 25)
ESTIMATORS: dict[str, Any] = {
    "MPEC": partial(md.mpec, steps=1, starts=1),
    "FRAC": md.frac,
    "corrected": partial(md.frac, correction="two_step"),
}
CORRECTIONS = ("none", "two_step", "iterate", "bootstrap")


def pseudo_true(variances: list[float], seed: int) -> Any:
    simulation = md.simulate.dube_fox_su(
        10_000, 25, 256, xi_variance=0.5, variances=tuple(variances), rule="sobol", seed=seed
    )
    return md.frac(simulation.problem).params


def corrected(seed: int) -> dict[str, Any]:
    simulation, row = md.simulate.dube_fox_su(xi_variance=0.1, seed=seed), {}
    for correction in CORRECTIONS:
        start = time.perf_counter()
        fit = md.frac(simulation.problem, correction=correction, replications=25)
        row[f"seconds {correction}"], row[f"converged {correction}"] = time.perf_counter() - start, fit.converged
        row |= {
            f"{correction} {n}": fit.params[n] - true
            for n, true in zip(NAMES, [*MEANS, 0.5, 0.5, 0.5, 0.2], strict=True)
        }
        if correction in CORRECTIONS[:2]:
            spreads = {n.replace("variance", "sigma"): max(np.sqrt(fit.params[n]), 0.1) for n in NAMES[5:]}
            solved = md.mpec(simulation.problem, steps=1, start=spreads)
            row[f"iterations {correction}"], row[f"total {correction}"] = (
                solved.statistics["iterations"],
                time.perf_counter() - start,
            )
    return row


def p_values(xi_variance: float, seed: int) -> dict[str, float]:
    """x1 has no effect at all, as in section 7.4.5."""
    design = md.simulate.dube_fox_su(draws=100, xi_variance=xi_variance, rule="sobol", seed=seed)
    truth = design.truth.where(~design.truth.index.str.contains("x1"), 0.0)
    problem, row = md.simulate.custom(design.products, truth, xi="xi", **design.arguments).problem, {}
    for correction, errors in itertools.product(CORRECTIONS[:2], ERRORS):
        fit = md.frac(problem, correction=correction, negative_variances="keep", **ERRORS[errors])
        row |= {f"{test} {correction} {errors}": fit.wald_test(*names).pvalue for test, names in TESTS.items()}
    return row


def show_sizes(table: Any) -> None:
    rows = [
        {"variance of xi": xi_variance, "zero": test, "correction": correction}
        | {
            errors: f"{(own[f'{test} {correction} {errors}'] < 0.05).mean():.0%} ({1 - printed:.0%})"
            for errors, printed in zip(ERRORS, accepted, strict=True)
        }
        for xi_variance, own in table.groupby("xi_variance")
        for (test, correction), accepted in TABLES_15_TO_20.items()
    ]
    print_table("Rejections of a true hypothesis at 5%: ours (the paper's)", rows)


def elasticity_errors(seed: int) -> dict[str, float]:
    design = md.simulate.dube_fox_su(draws=100, variances=(0.4, 0.4, 0.4, 0.2), rule="sobol", seed=seed)
    known = md.mpec(design.problem, steps=1, bounds={name: [v, v] for name, v in design.truth.items()})
    row = {}
    for label, estimate in ESTIMATORS.items():
        gaps = known.own_elasticities() - estimate(design.problem).own_elasticities()
        row |= {f"{label} {j}": gaps[design.products["product_ids"] == j - 1].mean() for j in PRODUCTS}
    return row


def main() -> None:
    arguments = study_arguments(__doc__, 100, ["table10", "corrections", "sizes", "elasticities"])
    if "sizes" in arguments.parts:
        show_sizes(run_study(p_values, [{"xi_variance": v} for v in (0.1, 1.0)], arguments))
    if "elasticities" in arguments.parts:
        table = run_study(elasticity_errors, [{}], arguments)
        rows = [
            {"product": j} | {e: f"{table[f'{e} {j}'].mean():.3f} ({table[f'{e} {j}'].std():.3f})" for e in ESTIMATORS}
            for j in PRODUCTS
        ]
        print_table("Mean own elasticity, true less estimated (standard deviation)", rows)
    if "corrections" in arguments.parts:
        table = run_study(corrected, [{}], arguments)
        rows = [
            {"parameter": f"`{n}`"}
            | {c: f"{table[f'{c} {n}'].mean():.3f} ({table[f'{c} {n}'].std():.3f})" for c in CORRECTIONS}
            for n in NAMES
        ]
        rows.append(
            {"parameter": "not converged"} | {c: int(table[f"converged {c}"].ne(True).sum()) for c in CORRECTIONS}
        )
        print_table("Bias (standard deviation) by correction", rows)
        starts = [
            {"correction": c, "iterations": table[f"iterations {c}"].mean(), "seconds": table[f"total {c}"].mean()}
            for c in CORRECTIONS[:2]
        ]
        print_table("The MPEC from each start, with the start's own time", starts)
    if "table10" in arguments.parts:
        arguments.replications = 20
        table = run_study(pseudo_true, [{"variances": v} for v in TABLE_10], arguments)
        rows = [{"parameter": f"`{name}`"} for name in NAMES]
        for variances, (values, spreads) in TABLE_10.items():
            own = table[table["variances"].map(tuple) == variances]
            for row, name, value, spread in zip(rows, NAMES, values, spreads, strict=True):
                z = (own[name].mean() - value) / np.hypot(own[name].sem(), spread / np.sqrt(20))
                row[f"variances {variances}"] = f"{own[name].mean():.3f} ({value:.3f}), z = {z:.1f}"
        print_table("Pseudo-true values: ours (Table 10's)", rows)


if __name__ == "__main__":
    main()
