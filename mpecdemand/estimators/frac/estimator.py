"""`frac`: the regression, its corrections, and its results."""

import numpy as np
import pandas as pd

from mpecdemand.common.errors import listing, warn
from mpecdemand.common.help import with_options
from mpecdemand.common.options import recorded
from mpecdemand.common.threads import block_threads
from mpecdemand.data.problem.problem import Problem, demand_side
from mpecdemand.estimators.frac import corrections
from mpecdemand.estimators.frac.errors import few_markets, frac_inference
from mpecdemand.estimators.frac.options import FracOptions
from mpecdemand.estimators.frac.regression import Regression
from mpecdemand.output.results.descriptions import describe_errors, describe_instruments, describe_model
from mpecdemand.output.results.health import examined
from mpecdemand.output.results.results import Results, RowValues, labelled

PSEUDO_TRUE = {
    True: "The intervals are for FRAC's pseudo-true values, which understate large variances. For the true values, use "
    "correction='iterate' or mpec.",
    False: "One correction leaves some of FRAC's bias, which the intervals do not allow for. correction='iterate' "
    "removes it.",
}
WEIGHTINGS = {"2sls": "2SLS", "3sls": "3SLS across products", "cragg": "Cragg's GLS"}


@with_options(FracOptions)
def frac(problem: Problem, options: FracOptions) -> Results:
    """Estimate the means and moments of tastes by FRAC, a regression that approximates the model."""
    problem = demand_side(problem)
    problem.refuse_pairs("FRAC")
    problem.require_positive_shares()
    options.require_clusters(problem)
    if options.covariances and problem.spec.covariance != "full":
        problem = problem.replace(covariance="full")
    with block_threads():
        results = _estimate(problem, options)
    if not results.converged:
        warn(results.notes[0])
    return examined(results)


def _estimate(problem: Problem, options: FracOptions) -> Results:
    regression = Regression(problem, problem.shares, options)
    names = regression.fitter.names
    estimate = plain = regression.estimate(regression.log_odds)
    notes, correction, settled = list(problem.instruments.notes), options.correction, True
    draws = better_slopes = None
    if correction == "bootstrap":
        estimate, draws = corrections.bootstrap(regression, plain, options)
        correction = (
            f"parametric bootstrap: {options.replications} replications, {options.replications - len(draws)} failed"
        )
    elif correction == "asymptotic":
        estimate, better_slopes = corrections.asymptotic(regression, plain, options.kurtosis or 3.0)
    elif correction != "none":
        estimate, rounds = (corrections.iterated if correction == "iterate" else corrections.two_step)(
            regression, plain
        )
        correction, settled = f"two-step, {rounds.count - 1} round(s)", not rounds.exhausted
    fit = estimate.admissible if options.negative_variances == "drop" else estimate.raw
    residuals, values = regression.residuals(estimate.y, fit), regression.values(fit)
    if options.correction != "none" and better_slopes is None:
        better_slopes = corrections.exact_slopes(regression, estimate.admissible)
    inference, deviations = frac_inference(regression, options, fit, residuals, better_slopes, draws)
    flags = {names[p]: "not identified" for p in inference.unidentified} | fit.flags

    tables = {} if deviations is None else {"bootstrap": pd.DataFrame(values + deviations, columns=names)}
    if problem.tastes.n_tastes and options.correction != "iterate":
        notes.append(PSEUDO_TRUE[options.correction == "none"])
    notes += inference.remarks
    for caution in filter(None, [inference.caution, few_markets(problem) if options.weighting == "3sls" else None]):
        notes.append(caution)
        warn(caution)
    if options.correction != "none":
        tables["uncorrected"] = pd.DataFrame({"estimate": regression.values(plain.admissible)}, names)
    if estimate.admissible is not estimate.raw:
        negative = [
            f"{name} ({value:.4g})"
            for name, value in estimate.raw.values.items()
            if name.startswith("variance") and value < 0
        ]
        what = f"{listing(negative)} came out negative" if negative else "The covariance was not positive semidefinite"
        restricted = "The fit was restricted, and tables['raw'] has the unrestricted one"
        kept = "Outputs such as elasticities use the nearest proper covariance"
        notes.append(f"{what}. {kept if fit is estimate.raw else restricted}.")
    tables["raw"] = pd.DataFrame({"estimate": regression.values(estimate.raw)}, names)
    if problem.taste_model.demographics:
        notes.append("Each variance includes the spread that demographics cause within a market.")
    if not (converged := fit.converged and settled and bool(np.isfinite(values).all())):
        notes.insert(
            0, f"NOT CONVERGED: {'the corrections did not settle' if fit.converged else 'the nonlinear fit failed'}."
        )
    instruments = describe_instruments(problem)
    details = {
        "Expansion": "fourth order"
        if options.fourth_order
        else "third order"
        if options.third_moments
        else "second order",
        "Correction": correction,
        "Weighting": WEIGHTINGS[options.weighting],
        "Standard errors": describe_errors(problem, options.se, options.small_sample)
        + (", and to correlation within markets" if options.weighting == "3sls" and options.kind != "cluster" else "")
        + ("" if deviations is None else ", from the bootstrap's draws"),
        "Instruments": f"kernel predictions from {instruments}" if options.optimal_instruments else instruments,
    }
    return Results(
        "frac",
        problem,
        *labelled(names, values, inference.cov, flags),
        float(np.sum(regression.moments(residuals) ** 2)),
        converged,
        RowValues(problem.shares, residuals, None, inference.influence),
        recorded(options),
        flags,
        describe_model(problem) | details,
        inference.statistics,
        tables,
        notes=notes,
    )
