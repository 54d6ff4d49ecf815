"""What can be said of a problem without solving it."""

import numpy as np
import pandas as pd

from mpecdemand.common.errors import InputError, listing, silenced
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.surveys.survey import read_surveys
from mpecdemand.estimators.bounds.laplace import with_laplace_shares
from mpecdemand.estimators.frac.estimator import frac
from mpecdemand.inference.strength import WEAK, first_stage
from mpecdemand.output.results.descriptions import (
    describe_instruments,
    describe_model,
    describe_other_instruments,
    describe_survey,
)
from mpecdemand.output.results.formats import Grid
from mpecdemand.output.results.summary import Summary

# These three are rules of thumb. They choose which notes are shown, and enter no estimate.
# A column larger than this, or smaller than its inverse, has a coefficient that is hard to read in a table.
EXTREME_SIZE = 1e4
# A column that varies by less than this fraction of its size is almost collinear with the constant.
LITTLE_VARIATION = 1e-4
# An outside share below this usually means that the market size was taken to be total sales.
SMALL_OUTSIDE = 0.01


def diagnose(problem: Problem) -> Summary:
    """Summarise a problem's markets, columns, first stage and FRAC estimates, with notes on what looks wrong."""
    table, markets = problem.table, problem.table.markets
    sizes, outside = np.diff(table.starts), 1 - np.bincount(markets.codes, problem.shares)
    zeros = problem.shares == 0
    details = {
        "Markets": f"{len(sizes):,}, with {sizes.min():,} to {sizes.max():,} products; {len(table):,} rows",
        "Zero shares": f"{zeros.sum():,} ({zeros.mean():.1%})",
        "Outside shares": f"{outside.min():.4g} to {outside.max():.4g}, median {np.median(outside):.4g}",
        **describe_model(problem),
        "Instruments": describe_instruments(problem) or "none",
        **describe_other_instruments(problem),
        "Counts": f"{problem.n_instruments} instruments for {len(problem.parameters)} parameters",
    }
    details |= {f"Survey {survey.name}": describe_survey(survey) for survey in read_surveys(problem)}
    problem = problem.demand_only
    notes = [*problem.notes, *problem.instruments.notes]
    if len(crowded := markets.levels[outside < SMALL_OUTSIDE]):
        notes.append(f"The outside share is under 1% in market {listing(crowded)}. Check the market size.")
    columns = _columns(problem)
    grids = {"Columns": Grid.of(columns)}
    size = np.hypot(columns["mean"], columns["std"])
    if len(bad := columns.index[(size > EXTREME_SIZE) | (size < 1 / EXTREME_SIZE)]):
        notes.append(f"Badly scaled: {listing(bad)}. The estimates do not suffer, but other units would read better.")
    if len(flat := columns.index[(columns["std"] > 0) & (columns["std"] < LITTLE_VARIATION * size)]):
        notes.append(f"Nearly constant: {listing(flat)}. Subtract the mean, with center().")
    try:
        if zeros.any():
            problem = with_laplace_shares(problem)
            notes.append("The first stage and FRAC use Laplace shares, which biases them.")
        with silenced():
            strength = first_stage(problem)
            if len(strength):
                grids["First stage"] = Grid.of(strength)
            if len(weak := strength.index[strength["conditional_f"] < WEAK]):
                notes.append(f"Weak instruments (conditional F under {WEAK:g}) for {listing(weak, 20)}.")
            fit = frac(problem, negative_variances="keep")
        grids["FRAC estimates"] = Grid.of(pd.DataFrame({"estimate": fit.params, "std. error": fit.std_errors}))
    except InputError as error:
        notes.append(f"No FRAC estimates: {error}")
    return Summary.of("Diagnosis, without solving", details, grids, notes)


def _columns(problem: Problem) -> pd.DataFrame:
    names = [column.name for column in (*problem.linear_columns, *problem.taste_model.columns)]
    x = np.hstack([problem.x, problem.random_x])
    table = pd.DataFrame(
        {"mean": x.mean(axis=0), "std": x.std(axis=0), "min": x.min(axis=0), "max": x.max(axis=0)}, names
    )
    return table[~table.index.duplicated()]
