"""Lines of the summary that every estimator shares."""

import numpy as np

from mpecdemand.common.errors import listing
from mpecdemand.problem.instruments import PREFIX
from mpecdemand.problem.problem import Problem


def describe_model(problem: Problem) -> dict[str, str]:
    """Summary lines that depend on the problem alone."""
    details, counts = {}, problem.population.counts
    if problem.effects:
        details["Absorbed"] = ", ".join(f"{name} ({len(v.levels):,})" for name, v in problem.effects.dimensions.items())
    if problem.tastes.n_tastes:
        span = f"{counts.min():,}" + (f" to {counts.max():,}" if np.ptp(counts) else "")
        details["Integration"] = f"{problem.population.description}; {span} consumers a market"
    return details


def describe_instruments(problem: Problem) -> str:
    instruments = problem.instruments
    included, excluded = instruments.names[: instruments.n_included], instruments.excluded
    numbered = len(excluded) > 2 and all(name.startswith(PREFIX) for name in excluded)
    parts = [f"{len(included)} from linear ({listing(included, 12)})"] if included else []
    names = f"{excluded[0]} to {excluded[-1]}" if numbered else listing(excluded, 20)
    return "; ".join(parts + ([f"{len(excluded)} excluded ({names})"] if excluded else []))


def describe_errors(problem: Problem, kind: str, small_sample: bool = False) -> str:
    clusters = f"clustered by {problem.spec.cluster or problem.spec.market} ({problem.clusters.max() + 1:,} clusters)"
    if kind == "jackknife":
        return f"jackknife, {clusters}, with t and F distributions"
    text = {"robust": "robust to heteroskedasticity", "unadjusted": "unadjusted", "cluster": clusters}[kind]
    return text + (", with the small-sample factor" if small_sample else "")
