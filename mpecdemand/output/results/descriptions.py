"""The header lines of the summary that estimators share: the model, the instruments and the standard errors."""

import numpy as np

from mpecdemand.common.errors import listing
from mpecdemand.data.problem.instruments import PREFIX, Instruments
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.surveys.survey import Survey

# Lists of names are cut to keep the header short. Excluded instruments get more room, since they identify the model.
MOST_NAMES = 12
MOST_EXCLUDED_NAMES = 20

# The beginnings of the names of numbered columns of instruments, such as demand_instruments0.
NUMBERED_PREFIXES = (PREFIX, "supply_instruments")


def describe_model(problem: Problem) -> dict[str, str]:
    """Return the lines that depend on the problem alone, by label. A plain logit has none."""
    lines = {}
    if problem.spec.demand == "expenditure":
        lines["Demand"] = "constant expenditure: shares are of the budget"
    if problem.effects:
        dimensions = problem.effects.dimensions
        lines["Absorbed"] = ", ".join(f"{name} ({len(labels.levels):,})" for name, labels in dimensions.items())
    if problem.tastes.n_tastes:
        lines["Integration"] = _describe_integration(problem)
    pairs = problem.population.pairs
    if pairs is not None and pairs.log_availability is not None:
        lines["Availability"] = (
            f"limited in {(pairs.log_availability < 0).mean():.1%} of the pairs of agents and products"
        )
    if problem.supply is not None:
        parts = [f"{problem.spec.supply_form} marginal cost", _describe_conduct(problem)]
        if problem.stakes is not None:
            parts.append("ownership from its columns")
        if problem.supply.effects:
            parts.append(f"effects of {listing(problem.supply.effects.dimensions)}")
        lines["Supply"] = "; ".join(parts)
    return lines


def describe_instruments(problem: Problem) -> str:
    """Return the number and the names of the included and the excluded instruments of demand, or "none"."""
    return _describe_columns(problem.instruments, "linear") or "none"


def describe_other_instruments(problem: Problem) -> dict[str, str]:
    """Return a line, by label, for each further set of instruments: those of supply, covariances and timing."""
    lines = {}
    if problem.supply is not None:
        lines["Supply instruments"] = _describe_columns(problem.supply.instruments, "supply")
        lines["Covariance instruments"] = listing(problem.supply.covariance_instruments.names, MOST_NAMES)
    if problem.timing:
        for moments in problem.timing.moments:
            label = f"{moments.side.title()} {moments.kind}"
            lines[label] = f"{listing(moments.names, MOST_NAMES)} ({moments.n_rows:,} rows have the lags)"
    return {label: line for label, line in lines.items() if line}


def describe_errors(problem: Problem, kind: str, small_sample: bool = False) -> str:
    """Return the standard errors in words. `kind` is the value of the `se` option."""
    clustered = f"clustered by {problem.spec.cluster or problem.spec.market} ({problem.clusters.max() + 1:,} clusters)"
    if kind == "jackknife":
        return f"jackknife, {clustered}, with t and F distributions"
    text = {"robust": "robust to heteroskedasticity", "unadjusted": "unadjusted", "cluster": clustered}[kind]
    return f"{text}, with the small-sample factor" if small_sample else text


def describe_survey(survey: Survey) -> str:
    """Return a survey's numbers of moments and of observations, and the source of its covariance."""
    covariance = "the model's" if survey.covariance is None else "as given"
    return f"{len(survey.observed)} moments of {survey.observations:,} observations; covariance {covariance}"


def _describe_integration(problem: Problem) -> str:
    """Return the rule of integration and the number of consumers in a market, as a range if markets differ."""
    counts = problem.population.counts
    span = f"{counts.min():,} to {counts.max():,}" if np.ptp(counts) else f"{counts.min():,}"
    return f"{problem.population.description}; {span} consumers a market"


def _describe_conduct(problem: Problem) -> str:
    """Return in words the weight that firms put on their rivals' profits."""
    conduct = problem.spec.conduct
    if conduct == "estimate":
        return "an estimated weight on rivals"
    return f"a weight of {conduct} on rivals" if conduct else "Bertrand pricing"


def _describe_columns(instruments: Instruments, formula: str) -> str:
    """Return the instruments that come from the argument named `formula`, and then the excluded ones."""
    included = instruments.names[: instruments.n_included]
    excluded = instruments.excluded
    parts = []
    if included:
        parts.append(f"{len(included)} from {formula} ({listing(included, MOST_NAMES)})")
    if excluded:
        is_numbered_run = len(excluded) > 2 and all(name.startswith(NUMBERED_PREFIXES) for name in excluded)
        names = f"{excluded[0]} to {excluded[-1]}" if is_numbered_run else listing(excluded, MOST_EXCLUDED_NAMES)
        parts.append(f"{len(excluded)} excluded ({names})")
    return "; ".join(parts)
