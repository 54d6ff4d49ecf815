"""A bounds fit's tables, set of minima and errors."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array
from mpecdemand.estimators.bounds import identified, resampling
from mpecdemand.estimators.bounds.cubes import THIN, has_endogenous_terms
from mpecdemand.estimators.modeling.variables import values_of
from mpecdemand.estimators.solving.estimator import Step
from mpecdemand.estimators.solving.reporting import Report
from mpecdemand.output.results.results import Results, RowValues

SETTLED = 1e-3  # In utility.
BINDING = 1e-7


@dataclass(frozen=True, kw_only=True)
class IotaStep(Step):
    iota: float
    path: list[list[float]]  # For each iota solved so far: it, the criterion, and the estimates.

    def settled(self, units: Array) -> bool:
        return len(self.path) > 1 and bool((np.abs(np.diff(self.path[-2:], axis=0)[0, 2:]) <= SETTLED * units).all())


def bounds_results(report: Report, step: IotaStep) -> Results:
    estimator, problem = report.model.estimator, report.problem
    options, violations = estimator.options, estimator.violations()
    binding = np.flatnonzero(np.abs(violations) > BINDING)
    _describe_cubes(report, violations, binding)
    report.statistics["iota"] = step.iota
    report.details["Iota"] = f"{step.iota:g}" + ("" if options.iota else f", after {len(step.path)} values")
    report.tables["iota_path"] = pd.DataFrame(step.path, columns=["iota", "objective", *report.names]).set_index("iota")
    if report.converged and options.iota is None and not step.settled(problem.units):
        report.notes.append("The estimates had not settled at the smallest iota. See tables['iota_path'].")
    effects = values_of(estimator.effects)
    if len(effects):
        levels = [(name, str(level)) for name, level in estimator.model.effect]
        report.tables["effects"] = pd.DataFrame(
            {"effect": effects}, pd.MultiIndex.from_tuples(levels, names=["column", "level"])
        )
    residuals, (up, down) = estimator.xi() - estimator.dummies @ effects, estimator.laplace.gaps(step.iota)
    limits = {"fitted": report.delta - residuals, "lower": report.delta - down, "upper": report.delta + up}
    report.tables["utility_bounds"] = pd.DataFrame(
        {k: problem.table.series(v, k).array for k, v in limits.items()}, problem.table.frame.index
    )
    cov = np.full((len(report.names),) * 2, np.nan)
    report.details["Standard errors"] = "none; ask for them with bootstrap=200"
    if report.converged:
        identified.describe_set(report, estimator.inequalities, binding)
        if options.bootstrap:
            cov = resampling.bootstrap(report, step.iota, options.bootstrap)
    return report.results(cov, RowValues(estimator.laplace.shares, residuals, report.delta))


def _describe_cubes(report: Report, violations: Array, binding: Array) -> None:
    problem, cubes, weights = report.problem, report.model.estimator.cubes, report.model.estimator.inequalities.weights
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
