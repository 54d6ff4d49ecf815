"""Lines of the summary that every estimator shares."""

import numpy as np

from mpecdemand.common.errors import listing
from mpecdemand.data.problem.instruments import PREFIX, Instruments
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.surveys.survey import Survey


def describe_model(problem: Problem) -> dict[str, str]:
    """Summary lines that depend on the problem alone."""
    details, counts = {}, problem.population.counts
    if problem.spec.demand == "expenditure":
        details["Demand"] = "constant expenditure: shares are of the budget"
    if problem.effects:
        details["Absorbed"] = ", ".join(f"{name} ({len(v.levels):,})" for name, v in problem.effects.dimensions.items())
    if problem.tastes.n_tastes:
        span = f"{counts.min():,}" + (f" to {counts.max():,}" if np.ptp(counts) else "")
        details["Integration"] = f"{problem.population.description}; {span} consumers a market"
    if (pairs := problem.population.pairs) is not None and pairs.barriers is not None:
        details["Availability"] = f"limited in {(pairs.barriers < 0).mean():.1%} of the pairs of agents and products"
    if (supply := problem.supply) is not None:
        conduct = problem.spec.conduct
        rivals = "an estimated weight" if conduct == "estimate" else f"a weight of {conduct}" if conduct else ""
        parts = [f"{problem.spec.supply_form} marginal cost", f"{rivals} on rivals" if rivals else "Bertrand pricing"]
        parts += ["ownership from its columns"] * (problem.stakes is not None)
        parts += [f"effects of {listing(supply.effects.dimensions)}"] if supply.effects else []
        details["Supply"] = "; ".join(parts)
    return details


def describe_instruments(problem: Problem) -> str:
    return _describe(problem.instruments, "linear") or "none"


def describe_other_instruments(problem: Problem) -> dict[str, str]:
    lines = {}
    if (supply := problem.supply) is not None:
        lines["Supply instruments"] = _describe(supply.instruments, "supply")
        lines["Covariance instruments"] = listing(supply.covariance_instruments.names, 12)
    for own in problem.timing.moments if problem.timing else ():
        lines[f"{own.side.title()} {own.kind}"] = f"{listing(own.names, 12)} ({own.n_rows:,} rows have the lags)"
    return {name: line for name, line in lines.items() if line}


def _describe(instruments: Instruments, formula: str) -> str:
    included, excluded = instruments.names[: instruments.n_included], instruments.excluded
    numbered = len(excluded) > 2 and all(name.startswith((PREFIX, "supply_instruments")) for name in excluded)
    parts = [f"{len(included)} from {formula} ({listing(included, 12)})"] if included else []
    names = f"{excluded[0]} to {excluded[-1]}" if numbered else listing(excluded, 20)
    return "; ".join(parts + ([f"{len(excluded)} excluded ({names})"] if excluded else []))


def describe_errors(problem: Problem, kind: str, small_sample: bool = False) -> str:
    clusters = f"clustered by {problem.spec.cluster or problem.spec.market} ({problem.clusters.max() + 1:,} clusters)"
    if kind == "jackknife":
        return f"jackknife, {clusters}, with t and F distributions"
    text = {"robust": "robust to heteroskedasticity", "unadjusted": "unadjusted", "cluster": clusters}[kind]
    return text + (", with the small-sample factor" if small_sample else "")


def describe_survey(survey: Survey) -> str:
    covariance = "the model's" if survey.covariance is None else "as given"
    return f"{len(survey.observed)} moments of {survey.observations:,} observations; covariance {covariance}"
