"""An LS-MD fit's errors, bias correction and tables."""

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import listing
from mpecdemand.estimators.lsmd.asymptotics import moment_biases
from mpecdemand.estimators.lsmd.factors import factor_tables
from mpecdemand.estimators.lsmd.program import LsmdProgram
from mpecdemand.estimators.lsmd.resampling import Replication
from mpecdemand.estimators.reporting.replication import replicate
from mpecdemand.estimators.reporting.report import Report
from mpecdemand.inference.inference import Inference
from mpecdemand.inference.moments import Moments
from mpecdemand.inference.weighting import Weighting
from mpecdemand.output.results.descriptions import describe_errors, describe_instruments
from mpecdemand.output.results.results import Results, RowValues
from mpecdemand.solver.open_model import OpenModel


def lsmd_results(report: Report, estimator: LsmdProgram) -> Results:
    """Add LS-MD's errors, bias terms and factors to the report of a solve, and return the user's fit."""
    model, problem, step = report.model, report.problem, estimator.stage
    options, panel, design = estimator.options, estimator.panel, estimator.design
    inference, residuals, corrections = _inference(report, estimator)
    report.flag_unidentified(inference.unidentified)
    corrected = report.limits.nearest(report.values + corrections.sum(axis=1), report.restricted.directions)
    report.note_missed_root(estimator.n_moments)
    if tied := [r.name for r in report.restricted.binding if r.unknown in design.inner]:
        report.notes.append(
            f"{listing(tied)} restricts a coefficient of the factor regression, so the other parameters moved to meet "
            "it. To impose it inside the regression, build the model with that coefficient in the option bounds."
        )
    report.details |= {
        "Factors": f"{options.factors}, for {panel.n_products} products in {panel.n_markets} markets",
        "Estimates": f"corrected for bias (bandwidth {options.bandwidth})"
        if options.bias_correction
        else "not corrected for bias",
        "Weighting": f"equation 4.6, {options.weighting}" + (", at a first solve's factors" if step.reweighted else ""),
        "Standard errors": describe_errors(problem, options.se, options.small_sample) + " (asymptotic)",
        "Instruments": describe_instruments(problem),
    }
    report.adopt(inference)
    report.statistics["branch_changes"] = step.branch_changes
    columns = {"raw": report.values, "corrected": corrected} | {f"bias{i}": -corrections[:, i] for i in range(3)}
    report.tables["estimates"] = pd.DataFrame(columns, report.names)
    report.tables |= factor_tables(problem, panel, estimator.spectrum())
    report.notes += problem.instruments.notes
    cov = inference.cov
    if options.bootstrap and report.converged:
        by = ", by cluster" if options.error_kind.clustered else ""
        replication = Replication(cast(OpenModel[LsmdProgram], model.clone()), model.values(), report.delta, residuals)
        cov = replicate(report, replication, options.bootstrap, "with random signs on the residuals" + by)
        # The replications scatter around the raw estimates, which generated them.
        report.tables["bootstrap"] += (corrected - report.values) * options.bias_correction
    elif options.factors:
        report.notes.append("These errors run low in small panels, so the intervals cover less often than 95%.")
    rows = RowValues(problem.shares, residuals, report.delta, inference.influence)
    if options.bias_correction:
        return report.results(cov, replace(rows, delta=None), corrected)
    return report.results(cov, rows)


def _inference(report: Report, estimator: LsmdProgram) -> tuple[Inference, Array, Array]:
    """Return the inference, the residuals, and what each bias term adds to the estimates."""
    options, panel, design = estimator.options, estimator.panel, estimator.design
    spectrum, projected = estimator.spectrum(), estimator.projected()
    residuals = panel.unfold(spectrum.residual[None])[:, 0]
    # Dummies are estimated too, so only the moments beyond theirs bear on the parameters.
    n_dummies = len(design.names) - design.n_gamma - len(design.inner)
    basis = projected.basis[:, n_dummies:]
    slopes = basis.T @ estimator.xi_jacobian()
    weights, first = np.eye(len(slopes)), len(design.inner)
    weights[first:, first:] = estimator.factor_weights(projected) @ np.linalg.inv(
        estimator.weights_from(projected.upper)
    )
    moments, directions = (
        Moments.of(basis, residuals, 0, partial(_projected_slopes, estimator)),
        report.restricted.directions,
    )
    inference = Inference.of(report.problem, options, moments, slopes, directions, Weighting(weights))
    biases = moment_biases(panel, estimator.coefficients.columns, spectrum, options.bandwidth)
    in_basis = solve_triangular(projected.upper, biases.T, trans="T")[n_dummies:]
    return inference, residuals, inference.response @ in_basis


def _projected_slopes(estimator: LsmdProgram) -> Array:
    panel = estimator.panel
    return panel.unfold(estimator.spectrum().projected(panel.fold(estimator.xi_jacobian())))
