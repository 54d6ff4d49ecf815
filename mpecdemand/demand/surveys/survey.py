"""A problem's surveys, checked, with their observed values."""

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, require_count
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.surveys.design import Design
from mpecdemand.demand.surveys.rows import SECOND_CHOICE, Rows
from mpecdemand.demand.surveys.scores import ScoreNames
from mpecdemand.demand.surveys.statistics import Statistic

SAMPLING = ("weight", "markets", "outside", "remove")


@dataclass(frozen=True)
class Survey:
    """`covariance`, if the user gave one, is that of the observed values."""

    name: str
    design: Design
    observed: Array
    observations: int
    covariance: Array | None


def read_surveys(problem: Problem, ranges_of: Callable[[Design], Array] = Design.ranges) -> list[Survey]:
    surveys = []
    for name, given in problem.spec.surveys.items():
        try:
            surveys.append(_read(problem, name, given, ranges_of))
        except InputError as error:
            raise InputError(f"In the survey '{name}': {error}") from None
    return surveys


def _read(problem: Problem, name: str, given: Mapping[str, Any], ranges_of: Callable[[Design], Array]) -> Survey:
    moments, sampling = given.get("moments", []), {key: given[key] for key in SAMPLING if key in given}
    design = Design(problem, [Statistic.parse(text) for text in moments], **sampling)
    rows, scores = None if "data" not in given else Rows(given["data"], design, name), {}
    if rows is not None and "scores" in given:
        groups = design.groups if rows.table.has(SECOND_CHOICE) else None
        names = ScoreNames(problem, given.get("outside") or {}, given["scores"], groups)
        optimal = [Statistic(f"mean({score})", "mean", (ast.Name(score),)) for score in names.scores]
        rows.design = design = Design(problem, [*design.statistics, *optimal], **sampling, names=names)
        scores = names.of_rows(rows)
    keys = [
        (s.kind, frozenset(places[1:3]), places[0]) for s, places in zip(design.statistics, design.places, strict=True)
    ]
    for m, key in enumerate(keys):
        if (earlier := keys.index(key)) < m:
            raise InputError(f"'{design.statistics[m].text}' repeats '{design.statistics[earlier].text}'. Remove one.")
    if not keys:
        raise InputError("It has no moments. Give at least one, such as 'mean(income | inside)'.")
    design.require_sampled(ranges := ranges_of(design))
    observed = np.array(list(moments.values())) if rows is None else rows.values(scores)
    for statistic, value, ends in zip(design.statistics, observed, ranges, strict=True):
        _require_reachable(statistic, value, ends)
    observations = given.get("observations") if rows is None else len(rows.table)
    require_count("observations", observations)
    if given.get("observations", observations) != observations:
        raise InputError(f"observations is {given['observations']}, but data has {observations:,} rows. Leave it out.")
    return Survey(name, design, observed, int(observations or 0), _covariance(given.get("covariance"), len(observed)))


def _require_reachable(statistic: Statistic, value: float, ends: Array) -> None:
    widths = (ends[:, 1] / 2 - ends[:, 0] / 2)[: len(statistic.arguments)]
    if (widths <= 0).any():
        raise InputError(
            f"An expression in '{statistic.text}' is the same for everyone sampled, so it says nothing. Remove it."
        )
    with np.errstate(over="ignore"):
        reach = 1.0 if statistic.kind == "corr" else float(widths.prod())
    low, high = ends[0] if statistic.kind == "mean" else (-reach, reach)
    low = 0.0 if len({ast.dump(tree) for tree in statistic.arguments}) < len(statistic.arguments) else low
    if not low < value < high:
        raise InputError(
            f"No parameters give '{statistic.text}' the value {value:g}: in these tables it lies strictly between "
            f"{low:g} and {high:g}. Check the value, and that its units are the tables'."
        )


def _covariance(given: Any, count: int) -> Array | None:
    if given is None:
        return None
    matrix = np.diag(given) if np.ndim(given) == 1 else np.array(given)
    sound = (
        matrix.shape == (count, count)
        and np.isfinite(matrix).all()
        and np.allclose(matrix, matrix.T, rtol=1e-8, atol=0)
    )
    if not sound or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise InputError(
            f"covariance must be a positive definite matrix of {count} by {count}, or a list of {count} variances."
        )
    return matrix
