"""A GMM fit's standard errors, tests and summary."""

from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import listing
from mpecdemand.data.problem.problem import Problem
from mpecdemand.estimators.gmm.held_moments import with_held_moments
from mpecdemand.estimators.gmm.optimal import lacks_root
from mpecdemand.estimators.gmm.options import MpecOptions
from mpecdemand.estimators.gmm.roots import name_other_root
from mpecdemand.estimators.gmm.stage import GmmStage
from mpecdemand.estimators.reporting.report import Report
from mpecdemand.inference.covariance import Sensitivity, whitener
from mpecdemand.inference.inference import Inference
from mpecdemand.inference.moments import Moments
from mpecdemand.inference.weighting import Weighting, describe_weights, first_kind
from mpecdemand.output.results.descriptions import describe_errors, describe_instruments, describe_other_instruments
from mpecdemand.output.results.flags import Flag
from mpecdemand.output.results.results import Results, RowValues

# A moment whose standard deviation is below this has none: the model fits it exactly.
NO_VARIANCE = 1e-100
J_STATISTICS = ("j_statistic", "j_df")


def gmm_results(report: Report, stage: GmmStage, options: MpecOptions) -> Results:
    """Return the fit at the model's values, with the errors of the last stage's moments and weights."""
    problem, evaluator = report.problem, report.program.evaluator
    moments, jacobian = stage.sample(evaluator, report.values), stage.jacobian(evaluator)
    dropped = _dropped_moments(report, stage)
    weighting = _weighting(report, stage, options, moments, dropped)
    inference = Inference.of(problem, options, *with_held_moments(report, stage, moments, jacobian, weighting))

    # Demand's optimal instruments alone are as many as the parameters.
    exactly_optimal = bool(stage.optimal_round) and stage.is_demand_only
    if exactly_optimal and report.converged and lacks_root(report.model):
        lost = [report.names[p] for p in inference.unidentified]
        report.flags = dict.fromkeys(lost, Flag.NO_ROOT) | report.flags
        report.warn(
            "No parameters solve the optimal instruments' moments, so this is only the nearest point, and has no valid "
            f"standard errors. Set optimal_rounds={stage.optimal_round + 2}, or use the fit without optimal "
            "instruments."
        )
    else:
        report.flag_unidentified(inference.unidentified)
        report.note_missed_root(len(jacobian) - len(dropped))
    name_other_root(report)

    _describe_method(report, stage, options)
    report.adopt(inference)
    for block, part in zip(stage.blocks.values(), moments.parts, strict=True):
        block.annotate(report, part)
    if problem.supply is not None and not dropped:
        report.statistics |= _supply_test(report, stage, moments, jacobian, options)
    if exactly_optimal and all(r.unknown is not None for r in report.restricted.binding):
        # No moment is to spare, so there is no J test.
        report.statistics = {name: value for name, value in report.statistics.items() if name not in J_STATISTICS}
    if options.steps == "continuous" and options.error_kind.leaves_clusters_out:
        report.warn(
            "The jackknife repeats iterated GMM, and not continuous updating. Where the two differ, as when J rejects, "
            "its errors can be far too large. Compare se='cluster', or use md.robust_interval."
        )
    if options.split_markets and (linking := _features_that_link_markets(problem, options)):
        report.notes.append(f"With {listing(linking)}, rows travel to this machine, and not only sums.")
    rows = RowValues(problem.shares, moments.rows[0].residuals, report.delta, inference.influence)
    return report.results(inference.cov, rows)


def _dropped_moments(report: Report, stage: GmmStage) -> list[int]:
    """Return the moments whose defining rows the user has deactivated, unless that is all of them."""
    slots: dict[str, Any] = report.program.slots
    dropped, first = [], 0
    for name, block in stage.blocks.items():
        dropped += [first + r for r in slots[name].inactive() if r < block.size]
        first += block.size
    return dropped if len(dropped) < first else []


def _weighting(
    report: Report, stage: GmmStage, options: MpecOptions, moments: Moments, dropped: list[int]
) -> Weighting:
    """Return the weights under which the estimates minimise the criterion, and how they came about."""
    problem, root = report.problem, stage.root
    if options.steps == "continuous" and report.converged:
        root = whitener(moments.covariance(options.weighting, problem.clusters), options.weighting, moments.included)
    if dropped:
        # A moment that nothing defines takes whatever value suits the rest, which projects it out of the weights.
        root = np.eye(len(moments.values)) if root is None else root
        root = np.linalg.qr(root[:, dropped], mode="complete")[0][:, len(dropped) :].T @ root
    kind = options.weighting if stage.root is not None and stage.efficient else None
    after_2sls = first_kind(problem, options.first_weights) == "2sls" and not stage.optimal_round
    return Weighting(root, kind, stage.count, after_2sls)


def _describe_method(report: Report, stage: GmmStage, options: MpecOptions) -> None:
    """Add the summary's lines on the weights, the errors and the instruments."""
    problem = report.problem
    weighting, instruments = describe_weights(problem, options, stage.count), describe_instruments(problem)
    if stage.root is not None and not stage.efficient and options.first_weights != "2sls":
        weighting = f"one step, with {options.weighting} weights at the starting values"
    if stage.optimal_round:
        count = sum(block.size for block in stage.blocks.values() if block.is_optimal)
        instruments = f"{count} optimal ones ({stage.optimal_round} round(s)), after {instruments}"
        if stage.is_demand_only:
            weighting = f"none needed with optimal instruments; before them, {weighting}"
    errors = describe_errors(problem, options.se, options.small_sample)
    report.details |= {"Weighting": weighting, "Standard errors": errors, "Instruments": instruments}
    report.details |= describe_other_instruments(problem)


def _features_that_link_markets(problem: Problem, options: MpecOptions) -> list[str]:
    """Return the features in use that need rows from several markets at once, which a cluster must then send."""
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
    report: Report, stage: GmmStage, moments: Moments, jacobian: Array, options: MpecOptions
) -> dict[str, float]:
    """Return the test of the supply moments: Hansen's J with them, less J without them.

    Each J is at its least in the model made linear at the estimates, so the difference is never negative.
    """
    covariance = moments.covariance(options.kind, report.problem.clusters)
    sizes = np.sqrt(np.diag(covariance)).clip(1e-300)
    correlation = covariance / np.outer(sizes, sizes) if sizes.min() > NO_VARIANCE else np.zeros_like(covariance)

    def hansen(rows: Array) -> tuple[float, int]:
        sensitivity = Sensitivity.of((jacobian / sizes[:, None])[rows], report.restricted.directions)
        return sensitivity.overidentification((moments.values / sizes)[rows], correlation[np.ix_(rows, rows)])

    of_demand = np.flatnonzero([not block.tests_supply for block in stage.blocks.values() for _ in range(block.size)])
    whole, df = hansen(np.arange(len(jacobian)))
    part, part_df = hansen(of_demand) if len(of_demand) else (0.0, 0)
    difference = whole - (part if part_df else 0.0)
    if df <= part_df or not np.isfinite(difference):
        return {}
    return {"supply_statistic": max(difference, 0.0), "supply_df": df - part_df}
