"""A GMM fit's errors, tests and summary."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import listing
from mpecdemand.data.problem.problem import Problem
from mpecdemand.estimators.gmm.blocks import MomentBlock
from mpecdemand.estimators.gmm.held_moments import with_held_moments
from mpecdemand.estimators.gmm.optimal import lacks_root
from mpecdemand.estimators.gmm.options import MpecOptions
from mpecdemand.estimators.gmm.survey_blocks import SurveyMoments
from mpecdemand.estimators.solving.estimator import Step
from mpecdemand.estimators.solving.reporting import Report
from mpecdemand.inference.covariance import Sensitivity, whitener
from mpecdemand.inference.inference import Inference
from mpecdemand.inference.moments import Moments
from mpecdemand.inference.weighting import Weighting, describe_weights, first_kind
from mpecdemand.output.results.descriptions import (
    describe_errors,
    describe_instruments,
    describe_other_instruments,
    describe_survey,
)
from mpecdemand.output.results.results import Results, RowValues

LOPSIDED = 100


@dataclass(frozen=True, kw_only=True)
class GmmStep(Step):
    count: int = 1
    weights: Array | None = None  # A root of the weights, unless they are 2SLS's.
    efficient: bool = True  # Whether those come from consistent estimates.
    optimal_round: int = 0


def gmm_results(report: Report, step: GmmStep, blocks: list[MomentBlock], options: MpecOptions) -> Results:
    problem, moments = report.problem, Moments([block.sample() for block in blocks])
    slopes, weights = np.vstack([block.slopes() for block in blocks]), step.weights
    if options.steps == "continuous" and report.converged:
        weights = whitener(moments.covariance(options.weighting, problem.clusters), options.weighting, moments.included)
    if len(dropped := _dropped(blocks)):
        # A moment that nothing defines takes whatever value suits the rest, which projects it out of the weights.
        root = np.eye(len(slopes)) if weights is None else weights
        weights = np.linalg.qr(root[:, dropped], mode="complete")[0][:, len(dropped) :].T @ root
    kind = options.weighting if step.weights is not None and step.efficient else None
    weighed = Weighting(
        weights, kind, step.count, first_kind(problem, options.first_weights) == "2sls" and not step.optimal_round
    )
    inference = Inference.of(problem, options, *with_held_moments(report, moments, slopes, weighed))
    weighting, instruments = describe_weights(problem, options, step.count), describe_instruments(problem)
    if step.weights is not None and not step.efficient and options.first_weights != "2sls":
        weighting = f"one step, with {options.weighting} weights at the starting values"
    exact = step.optimal_round and len(blocks) == 1
    if step.optimal_round:
        count = sum(block.size for block in blocks if block.name in ("demand", "supply"))
        instruments = f"{count} optimal ones ({step.optimal_round} round(s)), after {instruments}"
        weighting = f"none needed with optimal instruments; before them, {weighting}" if exact else weighting
    if exact and report.converged and lacks_root(report.model):
        report.flags |= {
            report.names[p]: "no root" for p in inference.unidentified if report.names[p] not in report.flags
        }
        report.warn(
            "No parameters solve the optimal instruments' moments, so this is only the nearest point, and has no valid "
            f"standard errors. Set optimal_rounds={step.optimal_round + 2}, or use the fit without optimal instruments."
        )
    else:
        report.flag_unidentified(inference.unidentified)
    errors = describe_errors(problem, options.se, options.small_sample)
    report.details |= {"Weighting": weighting, "Standard errors": errors, "Instruments": instruments}
    report.details |= describe_other_instruments(problem)
    report.adopt(inference)
    if surveys := [block for block in blocks if isinstance(block, SurveyMoments)]:
        report.tables["surveys"] = pd.concat([b.table(part) for b, part in zip(surveys, moments.surveys, strict=True)])
        report.details |= {f"Survey {block.survey.name}": describe_survey(block.survey) for block in surveys}
        for caution in filter(None, (block.caution() for block in surveys)):
            report.warn(caution)
    if problem.supply is not None:
        sizes = [np.std(part.residuals) for part in moments.rows[:2]]
        if options.first_weights is None and not problem.spec.surveys and max(sizes) > LOPSIDED * min(sizes) > 1e-4:
            report.warn(
                f"The cost shocks are {sizes[1] / sizes[0]:.2g} times the size of the demand shocks, so the first "
                "step's 2SLS weights all but ignore one equation. Use first_weights='start', which no unit of money "
                "affects."
            )
        report.notes += problem.supply.instruments.notes
        report.statistics |= {} if dropped else _supply_test(report, blocks, moments, slopes, options.kind)
    if options.steps == "continuous" and options.se == "jackknife":
        report.warn(
            "The jackknife repeats iterated GMM, and not continuous updating. Where the two differ, as when J rejects, "
            "its errors can be far too large. Compare se='cluster', or use md.robust_interval."
        )
    if options.kind != "cluster" and any(block.name.endswith("differences") for block in blocks):
        report.warn("Differenced innovations are correlated over time. Cluster by the unit, and use se='cluster'.")
    if exact and all(r.parameter is not None for r in report.restricted.binding):
        report.statistics = {k: v for k, v in report.statistics.items() if k[:2] != "j_"}  # No moment is to spare.
    if options.split_markets and (linking := _needing_rows(problem, options)):
        report.notes.append(f"With {listing(linking)}, rows travel to this machine, and not only sums.")
    report.notes += problem.instruments.notes
    rows = RowValues(problem.shares, moments.rows[0].residuals, report.delta, inference.influence)
    return report.results(inference.cov, rows)


def _needing_rows(problem: Problem, options: MpecOptions) -> list[str]:
    supply = problem.supply
    absorbed = supply and supply.covariance_instruments.names and (supply.effects or problem.effects)
    features = {
        "timing moments": problem.timing,
        "covariance restrictions beside absorbed effects": absorbed,
        "continuously updated weights": options.steps == "continuous",
        "optimal instruments": options.optimal_instruments,
    }
    return [name for name, used in features.items() if used]


def _supply_test(
    report: Report, blocks: list[MomentBlock], moments: Moments, slopes: Array, kind: str
) -> dict[str, float]:
    """Hansen's J with and without the supply moments, each at its least in the model made linear at the estimates."""
    spread, demand = (
        moments.covariance(kind, report.problem.clusters),
        [not b.tests_supply for b in blocks for _ in range(b.size)],
    )
    sizes, tests = np.sqrt(np.diag(spread)).clip(1e-300), []
    for rows in (np.arange(len(slopes)), np.flatnonzero(demand)):
        if len(rows):
            own = Sensitivity.of((slopes / sizes[:, None])[rows], report.restricted.directions)
            scaled = (
                (spread / np.outer(sizes, sizes))[np.ix_(rows, rows)]
                if sizes.min() > 1e-100
                else np.zeros((len(rows),) * 2)
            )
            tests.append(own.overidentification((moments.values / sizes)[rows], scaled))
    (whole, df), (part, fewer) = tests[0], tests[1] if tests[1:] and tests[1][1] else (0.0, 0)
    return (
        {"supply_statistic": max(whole - part, 0.0), "supply_df": df - fewer}
        if df > fewer and np.isfinite(whole - part)
        else {}
    )


def _dropped(blocks: list[MomentBlock]) -> list[int]:
    """The moments whose definitions the user has deactivated, unless that is all of them."""
    dropped, first = [], 0
    for block in blocks:
        dropped += [first + r for r, row in enumerate(block.definitions()) if row is None or not row.active]
        first += block.size
    return dropped if len(dropped) < first else []
