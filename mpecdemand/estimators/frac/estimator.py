"""`frac`: run the regression, correct it, find its errors, and report."""

import numpy as np
import pandas as pd

from mpecdemand.common.errors import listing, warn
from mpecdemand.common.help import with_options
from mpecdemand.common.options import recorded
from mpecdemand.common.threads import block_threads
from mpecdemand.data.problem.problem import Problem, demand_side
from mpecdemand.estimators.frac.corrections import correct
from mpecdemand.estimators.frac.errors import few_markets_warning, frac_inference
from mpecdemand.estimators.frac.options import FracOptions
from mpecdemand.estimators.frac.regression import FracEstimate, FracRegression
from mpecdemand.output.results.descriptions import describe_errors, describe_instruments, describe_model
from mpecdemand.output.results.flags import Flag
from mpecdemand.output.results.health import examined
from mpecdemand.output.results.results import Results, RowValues, labelled

WEIGHTING_TITLES = {"2sls": "2SLS", "3sls": "3SLS across products", "cragg": "Cragg's GLS"}


@with_options(FracOptions)
def frac(problem: Problem, options: FracOptions) -> Results:
    """Estimate the means and moments of tastes by FRAC, a regression that approximates the model."""
    problem = demand_side(problem)
    problem.refuse_pairs("FRAC")
    problem.require_positive_shares()
    options.require_clusters(problem)
    if options.covariances and problem.spec.covariance != "full":
        # The fit's outputs need a whole Cholesky factor, even if only some covariances are free.
        problem = problem.replace(covariance="full")
    with block_threads():
        results, warnings = _estimate(problem, options)
    for warning in warnings:
        warn(warning)
    return examined(results)


def _estimate(problem: Problem, options: FracOptions) -> tuple[Results, list[str]]:
    """Return FRAC's results, and those of their notes that deserve a warning."""
    regression = FracRegression.of(problem, problem.shares, options)
    plain = regression.estimate(regression.log_odds)
    corrected = correct(regression, plain, options)
    estimate = corrected.estimate
    fit = estimate.admissible if options.negative_variances == "drop" else estimate.raw
    residuals = regression.residuals(estimate.y, fit)
    inference, deviations = frac_inference(regression, options, corrected, fit, residuals)

    fitter = regression.fitter
    names = fitter.names
    values = fitter.vector(fit)
    flags: dict[str, str] = {names[p]: Flag.NOT_IDENTIFIED for p in inference.unidentified}
    flags.update(fit.flags)

    tables = {}
    if deviations is not None:
        tables["bootstrap"] = pd.DataFrame(values + deviations, columns=names)
    if options.correction != "none":
        tables["uncorrected"] = pd.DataFrame({"estimate": fitter.vector(plain.admissible)}, names)
    tables["raw"] = pd.DataFrame({"estimate": fitter.vector(estimate.raw)}, names)

    converged = fit.converged and corrected.settled and bool(np.isfinite(values).all())
    failure = "the corrections did not settle" if fit.converged else "the nonlinear fit failed"
    failures = [] if converged else [f"NOT CONVERGED: {failure}."]
    few_markets = few_markets_warning(problem) if options.weighting == "3sls" else None
    cautions = [caution for caution in (inference.caution, few_markets) if caution]
    notes = [
        *failures,
        *problem.instruments.notes,
        *_bias_notes(problem, options),
        *inference.remarks,
        *cautions,
        *_variance_notes(problem, options, estimate),
    ]

    params, cov = labelled(names, values, inference.cov, flags)
    results = Results(
        method="frac",
        problem=problem,
        params=params,
        cov=cov,
        objective=regression.objective(residuals),
        converged=converged,
        rows=RowValues(problem.shares, residuals, None, inference.influence),
        options=recorded(options),
        flags=flags,
        details=_details(problem, options, corrected.description, errors_from_draws=deviations is not None),
        statistics=inference.statistics,
        tables=tables,
        notes=notes,
    )
    return results, cautions + failures


def _bias_notes(problem: Problem, options: FracOptions) -> list[str]:
    """Return a note on the bias that the approximation leaves, unless there is none."""
    if not problem.tastes.n_tastes or options.correction == "iterate":
        return []
    if options.correction == "none":
        return [
            "The intervals are for FRAC's pseudo-true values, which understate large variances. For the true values, "
            "use correction='iterate' or mpec."
        ]
    return [
        "One correction leaves some of FRAC's bias, which the intervals do not allow for. correction='iterate' "
        "removes it."
    ]


def _variance_notes(problem: Problem, options: FracOptions, estimate: FracEstimate) -> list[str]:
    """Return notes on how to read the variances: whether they came out improper, and what they include."""
    notes = []
    if estimate.was_restricted:
        negative = [f"{name} ({value:.4g})" for name, value in estimate.raw.negative_variances.items()]
        fault = f"{listing(negative)} came out negative" if negative else "The covariance was not positive semidefinite"
        if options.negative_variances == "drop":
            notes.append(f"{fault}. The fit was restricted, and tables['raw'] has the unrestricted one.")
        else:
            notes.append(f"{fault}. Outputs such as elasticities use the nearest proper covariance.")
    if problem.taste_model.demographics:
        notes.append("Each variance includes the spread that demographics cause within a market.")
    return notes


def _details(problem: Problem, options: FracOptions, correction: str, errors_from_draws: bool) -> dict[str, str]:
    """Return the lines at the head of the summary, by their labels."""
    order = "second"
    if options.higher_order:
        order = "fourth" if options.fourth_order else "third"
    errors = describe_errors(problem, options.se, options.small_sample)
    if options.weighting == "3sls" and not options.error_kind.clustered:
        errors += ", and to correlation within markets"
    if errors_from_draws:
        errors += ", from the bootstrap's draws"
    instruments = describe_instruments(problem)
    if options.optimal_instruments:
        instruments = f"kernel predictions from {instruments}"
    return describe_model(problem) | {
        "Expansion": f"{order} order",
        "Correction": correction,
        "Weighting": WEIGHTING_TITLES[options.weighting],
        "Standard errors": errors,
        "Instruments": instruments,
    }
