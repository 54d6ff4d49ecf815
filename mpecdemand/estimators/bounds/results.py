"""A bounds fit's tables, set of minima and errors."""

from typing import cast

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.estimators.bounds import identified, resampling
from mpecdemand.estimators.bounds.cubes import THIN_IF_ENDOGENOUS, THIN_IF_EXOGENOUS
from mpecdemand.estimators.bounds.instruments import has_endogenous_terms
from mpecdemand.estimators.bounds.program import BoundsProgram
from mpecdemand.estimators.reporting.report import Report
from mpecdemand.output.results.results import Results, RowValues
from mpecdemand.solver.components.variables import values_of
from mpecdemand.solver.open_model import OpenModel

# A cube binds if it is violated by more than this, in utility. A solve's tolerance can leave less in one that holds.
BINDING = 1e-7


def bounds_results(report: Report, program: BoundsProgram) -> Results:
    """Add the bounds estimator's tables and notes to the report, run any bootstrap, and return the fit."""
    model = cast(OpenModel[BoundsProgram], report.model)
    violations = program.violations()
    binding = np.flatnonzero(np.abs(violations) > BINDING)
    effects = values_of(program.extra_variables)
    residuals = program.evaluator.at(program.xi).value - program.dummies @ effects

    _warn_of_thin_cubes(report, program)
    _describe_cubes(report, program, binding)
    report.tables["binding_cubes"] = _binding_cubes(program, violations, binding)
    _describe_iota(report, program)
    if len(effects):
        keys = [(name, str(level)) for name, level in program.model.effect]
        index = pd.MultiIndex.from_tuples(keys, names=["column", "level"])
        report.tables["effects"] = pd.DataFrame({"effect": effects}, index)
    report.tables["utility_bounds"] = _utility_bounds(program, report.delta, residuals)

    covariance = np.full((len(report.names), len(report.names)), np.nan)
    report.details["Standard errors"] = "none; ask for them with bootstrap=200"
    if report.converged:
        identified.describe_set(report, model, binding)
        if program.options.bootstrap:
            covariance = resampling.bootstrap(report, model)
    return report.results(covariance, RowValues(program.laplace.shares, residuals, report.delta))


def _warn_of_thin_cubes(report: Report, program: BoundsProgram) -> None:
    """Warn if the cubes hold too few rows for the demand shock to average out in each."""
    cubes = program.cubes
    endogenous = has_endogenous_terms(report.problem)
    if cubes.continuous and cubes.rows_each < (THIN_IF_ENDOGENOUS if endogenous else THIN_IF_EXOGENOUS):
        report.warn(
            f"The cubes are too thin, at about {cubes.rows_each:.2g} rows each, which biases the estimates"
            f"{' toward least squares' if endogenous else ''}. Use a smaller r_max, or fewer instruments in discrete."
        )


def _describe_cubes(report: Report, program: BoundsProgram, binding: Indices) -> None:
    """Add the counts of zeros and of cubes to the report, and the instruments that span the cubes."""
    cubes = program.cubes
    n_cubes = len(cubes.mu)
    zero_fraction = float((report.problem.shares == 0).mean())
    instruments = []
    if cubes.continuous:
        instruments.append(f"continuous {', '.join(cubes.continuous)}")
    if cubes.discrete:
        instruments.append(f"discrete {', '.join(cubes.discrete)}")
    if cubes.pooled:
        instruments.append(f"one cube for each level of {cubes.pooled}")
    report.statistics |= {"zero_fraction": zero_fraction, "cubes": n_cubes, "binding_cubes": len(binding)}
    report.details |= {
        "Start": "FRAC on Laplace shares, then Newton steps on the violated cubes",
        "Zero shares": f"{zero_fraction:.1%} of rows",
        "Instruments": "; ".join([*instruments, f"r_max {cubes.r_max}"]),
        "Cubes": f"{n_cubes:,} occupied, {len(binding):,} binding",
    }


def _binding_cubes(program: BoundsProgram, violations: Array, binding: Indices) -> pd.DataFrame:
    """Return a row for each binding cube, from the one that adds most to the criterion."""
    table = program.cubes.describe(program.problem, binding).assign(
        rows=program.cubes.sizes[binding],
        side=np.where(violations[binding] < 0, "upper", "lower"),
        violation=np.abs(violations[binding]),
        contribution=(program.stage.inequalities.weights * violations**2)[binding],
    )
    return table.sort_values("contribution", ascending=False)


def _describe_iota(report: Report, program: BoundsProgram) -> None:
    """Add the last iota to the report, with the estimates at each iota that led to it."""
    iota = program.stage.iota
    was_searched = program.options.iota is None
    report.statistics["iota"] = iota
    report.details["Iota"] = f"{iota:g}, after {len(program.iota_path)} values" if was_searched else f"{iota:g}"
    path = pd.DataFrame(program.iota_path, columns=["iota", "objective", *report.names])
    report.tables["iota_path"] = path.set_index("iota")
    if report.converged and was_searched and not program.has_settled:
        report.notes.append("The estimates had not settled at the smallest iota. See tables['iota_path'].")


def _utility_bounds(program: BoundsProgram, delta: Array, residuals: Array) -> pd.DataFrame:
    """Return each row's fitted mean utility and its two bounds, in the order of the user's table."""
    table = program.problem.table
    up, down = program.laplace.gaps(program.stage.iota)
    columns = {"fitted": delta - residuals, "lower": delta - down, "upper": delta + up}
    return pd.DataFrame({name: table.series(column, name).array for name, column in columns.items()}, table.frame.index)
