"""Reading a problem's surveys, and refusing any that no parameters could match."""

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, require_count
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.surveys.design import SurveyDesign
from mpecdemand.demand.surveys.rows import SECOND_CHOICE, SurveyRows
from mpecdemand.demand.surveys.scores import ScoreNames
from mpecdemand.demand.surveys.statistics import SurveyStatistic

# The keys of a survey that say how it samples. They are arguments of `SurveyDesign`.
SAMPLING_KEYS = ("weight", "markets", "outside", "remove")

# The relative difference allowed between a covariance matrix and its transpose. It forgives the rounding in a computed
# matrix, and catches a mistyped entry.
SYMMETRY_TOLERANCE = 1e-8

# A function that does the work of `SurveyDesign.ranges`.
RangesOf = Callable[[SurveyDesign], Array]


@dataclass(frozen=True)
class Survey:
    """One survey: its design, and what it found."""

    name: str
    design: SurveyDesign
    observed: Array  # (statistics,)
    observations: int  # The number of respondents.
    covariance: Array | None  # That of the observed values, if the user gave it. Otherwise the model implies one.


def read_surveys(problem: Problem, ranges_of: RangesOf = SurveyDesign.ranges) -> list[Survey]:
    """Return the problem's surveys, checked. Any error names its survey.

    The checks need a pass over all the markets, so a caller whose markets are on a cluster gives its own `ranges_of`.
    """
    surveys = []
    for name, given in problem.spec.surveys.items():
        try:
            surveys.append(_read(problem, name, given, ranges_of))
        except InputError as error:
            raise InputError(f"In the survey '{name}': {error}") from None
    return surveys


def _read(problem: Problem, name: str, given: Mapping[str, Any], ranges_of: RangesOf) -> Survey:
    """Return one survey. Either it has `data` and a list of `moments`, or its `moments` map to their values."""
    moments = given.get("moments", [])
    sampling = {key: given[key] for key in SAMPLING_KEYS if key in given}
    design = SurveyDesign(problem, [SurveyStatistic.parse(text) for text in moments], **sampling)
    rows = SurveyRows(given["data"], design, name) if "data" in given else None

    scores: dict[str, Array] = {}
    if rows is not None and "scores" in given:
        groups = design.groups if rows.table.has(SECOND_CHOICE) else None
        names = ScoreNames(problem, design.outside, given["scores"], groups)
        mean_scores = [SurveyStatistic(f"mean({score})", "mean", (ast.Name(score),)) for score in names.scores]
        design = SurveyDesign(problem, [*design.statistics, *mean_scores], **sampling, names=names)
        scores = names.of_rows(rows)

    if not design.statistics:
        raise InputError("It has no moments. Give at least one, such as 'mean(income | inside)'.")
    _require_distinct(design)
    ranges = ranges_of(design)
    design.require_sampled(ranges)

    observed = np.array(list(moments.values())) if rows is None else rows.values(design, scores)
    for statistic, value, ends in zip(design.statistics, observed, ranges, strict=True):
        _require_reachable(statistic, value, ends)
    return Survey(
        name, design, observed, _observations(given, rows), _covariance(given.get("covariance"), len(observed))
    )


def _require_distinct(design: SurveyDesign) -> None:
    """Refuse a statistic that repeats another, even in other words, since their covariance would be singular."""
    seen: dict[tuple[Any, ...], SurveyStatistic] = {}
    for statistic, indices in zip(design.statistics, design.part_indices, strict=True):
        # The first part is the condition. The arguments follow, and their order does not matter.
        key = statistic.kind, indices[0], frozenset(indices[1:3])
        if key in seen:
            raise InputError(f"'{statistic.text}' repeats '{seen[key].text}'. Remove one.")
        seen[key] = statistic


def _require_reachable(statistic: SurveyStatistic, value: float, ends: Array) -> None:
    """Refuse an observed value that no distribution over the sampled outcomes could give.

    `ends` holds the least and greatest value of each argument, as (2 arguments, 2 ends). A mean lies between them. A
    standard deviation is at most half the width of its range, so a covariance is at most the product of two such halves
    in size. The limits are strict, because the model gives every outcome some probability.
    """
    half_widths = (ends[:, 1] / 2 - ends[:, 0] / 2)[: len(statistic.arguments)]
    if (half_widths <= 0).any():
        raise InputError(
            f"An expression in '{statistic.text}' is the same for everyone sampled, so it says nothing. Remove it."
        )
    if statistic.kind == "mean":
        low, high = ends[0]
    else:
        with np.errstate(over="ignore"):  # Ranges that were not checked are huge.
            high = 1.0 if statistic.kind == "corr" else float(half_widths.prod())
        first, second = statistic.arguments
        is_variance = ast.dump(first) == ast.dump(second)
        low = 0.0 if is_variance else -high
    if not low < value < high:
        raise InputError(
            f"No parameters give '{statistic.text}' the value {value:g}: in these tables it lies strictly between "
            f"{low:g} and {high:g}. Check the value, and that its units are the tables'."
        )


def _observations(given: Mapping[str, Any], rows: SurveyRows | None) -> int:
    """Return the number of respondents: the number of rows if there are any, and otherwise what the user said."""
    observations: Any = given.get("observations") if rows is None else len(rows.table)
    require_count("observations", observations)
    if given.get("observations", observations) != observations:
        raise InputError(f"observations is {given['observations']}, but data has {observations:,} rows. Leave it out.")
    return int(observations)


def _covariance(given: Any, count: int) -> Array | None:
    """Return the user's covariance of `count` observed values as a matrix, from a matrix or a list of variances."""
    if given is None:
        return None
    matrix = np.diag(given) if np.ndim(given) == 1 else np.array(given)
    is_symmetric = (
        matrix.shape == (count, count)
        and np.isfinite(matrix).all()
        and np.allclose(matrix, matrix.T, rtol=SYMMETRY_TOLERANCE, atol=0)
    )
    if not is_symmetric or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise InputError(
            f"covariance must be a positive definite matrix of {count} by {count}, or a list of {count} variances."
        )
    return matrix
