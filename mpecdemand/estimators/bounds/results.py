"""A bounds fit's tables, set of minima and errors."""

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array
from mpecdemand.estimators.bounds import identified, resampling
from mpecdemand.estimators.bounds.cubes import THIN, has_endogenous_terms
from mpecdemand.estimators.bounds.program import BoundsProgram
from mpecdemand.estimators.reporting.report import Report
from mpecdemand.output.results.results import Results, RowValues
from mpecdemand.solver.components.variables import values_of

BINDING = 1e-7


def bounds_results(report: Report, estimator: BoundsProgram) -> Results:
    problem, step = report.problem, estimator.stage
    options, violations = estimator.options, estimator.violations()
    binding = np.flatnonzero(np.abs(violations) > BINDING)
    _describe_cubes(report, estimator, violations, binding)
    report.statistics["iota"] = step.iota
    report.details["Iota"] = f"{step.iota:g}" + ("" if options.iota else f", after {len(estimator.iota_path)} values")
    report.tables["iota_path"] = pd.DataFrame(
        estimator.iota_path, columns=["iota", "objective", *report.names]
    ).set_index("iota")
    if report.converged and options.iota is None and not estimator.has_settled:
        report.notes.append("The estimates had not settled at the smallest iota. See tables['iota_path'].")
    effects = values_of(estimator.extra_variables)
    if len(effects):
        levels = [(name, str(level)) for name, level in estimator.model.effect]
        report.tables["effects"] = pd.DataFrame(
            {"effect": effects}, pd.MultiIndex.from_tuples(levels, names=["column", "level"])
        )
    residuals, (up, down) = (
        estimator.evaluator.at(estimator.xi).value - estimator.dummies @ effects,
        estimator.laplace.gaps(step.iota),
    )
    limits = {"fitted": report.delta - residuals, "lower": report.delta - down, "upper": report.delta + up}
    report.tables["utility_bounds"] = pd.DataFrame(
        {k: problem.table.series(v, k).array for k, v in limits.items()}, problem.table.frame.index
    )
    cov = np.full((len(report.names),) * 2, np.nan)
    report.details["Standard errors"] = "none; ask for them with bootstrap=200"
    if report.converged:
        identified.describe_set(report, step.inequalities, binding)
        if options.bootstrap:
            cov = resampling.bootstrap(report, step.iota, options.bootstrap)
    return report.results(cov, RowValues(estimator.laplace.shares, residuals, report.delta))


def _describe_cubes(report: Report, estimator: BoundsProgram, violations: Array, binding: Array) -> None:
    problem, cubes, weights = report.problem, estimator.cubes, estimator.stage.inequalities.weights
    zeros = float((problem.shares == 0).mean())
    report.statistics |= {"zero_fraction": zeros, "cubes": len(weights), "binding_cubes": len(binding)}
    kinds = ("continuous", cubes.continuous), ("discrete", cubes.discrete)
    spans = [f"{kind} {', '.join(names)}" for kind, names in kinds if names]
    spans += [f"one cube for each level of {cubes.pooled}"] if cubes.pooled else []
    if cubes.continuous and cubes.rows_each < THIN[endogenous := has_endogenous_terms(problem)]:
        report.warn(
            f"The cubes are too thin, at about {cubes.rows_each:.2g} rows each, which biases the estimates"
            f"{' toward least squares' if endogenous else ''}. Use a smaller r_max, or fewer instruments in discrete."
        )
    report.details |= {
        "Start": "FRAC on Laplace shares, then Newton steps on the violated cubes",
        "Zero shares": f"{zeros:.1%} of rows",
        "Instruments": "; ".join([*spans, f"r_max {cubes.r_max}"]),
        "Cubes": f"{len(weights):,} occupied, {len(binding):,} binding",
    }
    table = cubes.describe(problem, binding).assign(
        rows=np.diff(cubes.members.indptr)[binding],
        side=np.where(violations[binding] < 0, "upper", "lower"),
        violation=np.abs(violations[binding]),
        contribution=(weights * violations**2)[binding],
    )
    report.tables["binding_cubes"] = table.sort_values("contribution", ascending=False)
