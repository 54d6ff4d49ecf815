"""Correcting the bias of FRAC's approximation, by the methods of section 6.3.

The regression's residual is the second-order xi, which differs from the exact one by the expansion's error. Every
correction estimates the effect of that error, and ends by running the same regression on an adjusted dependent
variable, so that the rule for negative variances applies to the corrected estimates too.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, NumericalError
from mpecdemand.common.linear_algebra import regress
from mpecdemand.common.options import recorded
from mpecdemand.common.parallel.fingerprint import fingerprint
from mpecdemand.common.progress import begin_quiet_spell
from mpecdemand.data.problem.parameters import root_mean_square
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.approximation.equation import Equation, moment_name, stack
from mpecdemand.demand.approximation.moments import match_moments
from mpecdemand.estimators.frac.fitting import FracFit, coefficient_jacobian
from mpecdemand.estimators.frac.options import FracOptions
from mpecdemand.estimators.frac.regression import FracEstimate, FracRegression
from mpecdemand.inference.weighting import Rounds
from mpecdemand.kernel.mean_utilities import InvertedShares, MeanUtilities
from mpecdemand.output.results.flags import Flag

# The kurtosis of a normal distribution, which the asymptotic correction assumes unless it is given another.
NORMAL_KURTOSIS = 3.0

# The spread, as an effect on utility, from which a dropped variance is tried again. It is a judgement: large enough
# for the expansion to have an error to correct, and short of one, about where the expansion stops being a guide.
SECOND_TRY_SPREAD = 0.7

# The second try is kept only if it lowers the objective by this fraction. Iterations stop at moves of 1e-7 (`SETTLED`
# in inference/weighting.py), so a smaller gain may be the same fixed point reached from another side.
SMALLEST_GAIN = 1e-6

# The step of the forward differences behind a corrected fit's errors, in each parameter's unit. Their truncation error
# is of the order of the step, and their noise is the inversion's error, near 1e-13, over the step. This balances the
# two, which leaves about six good digits.
DIFFERENCE_STEP = 1e-6


@dataclass(frozen=True)
class CorrectedEstimate:
    """An estimate after a correction, with what its standard errors and its summary need.

    Attributes
    ----------
    estimate
        The regression on the adjusted dependent variable.
    description
        The summary's words for the correction.
    better_regressors
        Minus the Jacobian of the more exact xi that the correction aims at, (rows, parameters), which the plain
        regressors only approximate. It is None if there was no correction.
    draws
        The bootstrap's estimates, (replications, parameters), if it was used.
    settled
        False if the iterated correction was still moving when it gave up.
    """

    estimate: FracEstimate
    description: str
    better_regressors: Array | None = None
    draws: Array | None = None
    settled: bool = True


def correct(regression: FracRegression, plain: FracEstimate, options: FracOptions) -> CorrectedEstimate:
    """Apply the correction that the options name, if any, to the plain estimate."""
    if options.correction == "none":
        return CorrectedEstimate(plain, "none")
    if options.correction == "asymptotic":
        return _asymptotic(regression, plain, options.kurtosis or NORMAL_KURTOSIS)
    if options.correction == "bootstrap":
        return _bootstrap(regression, plain, options)
    if options.correction == "iterate":
        estimate, rounds = _iterate(regression, plain)
    else:
        estimate, rounds = _refit(regression, plain, limit=2)  # The plain estimate is the first of the two steps.
    return CorrectedEstimate(
        estimate,
        f"two-step, {rounds.count - 1} round(s)",
        _exact_regressors(regression, estimate.admissible),
        settled=not rounds.exhausted,
    )


def _invert(
    problem: Problem, utilities: MeanUtilities, fit: FracFit, near: InvertedShares | None = None
) -> tuple[InvertedShares, Array]:
    """Return the inverted shares and the exact xi at FRAC's estimates, under the problem's distribution of tastes."""
    values = match_moments(problem, fit.values)
    beta, theta = values[: problem.n_beta], values[problem.n_beta :]
    inverted = utilities.at(theta, near)
    return inverted, inverted.value - problem.x @ beta


def _exact_regressors(regression: FracRegression, fit: FracFit) -> Array:
    """Return minus the Jacobian of the exact xi in FRAC's parameters, (rows, parameters), with the effects absorbed.

    It is found by differences, because `match_moments` stands between those parameters and the shares. A parameter
    that does not respond to the data keeps its plain regressor.
    """
    problem = regression.problem
    fitter = regression.fitter
    utilities = MeanUtilities(problem.markets, regression.shares)
    inverted, xi = _invert(problem, utilities, fit)
    _ = inverted.theta_jacobian  # With this in hand, each nearby inversion starts almost at its answer.
    regressors = regression.linearised(fit)
    for p in np.flatnonzero(fitter.responsive(fit)):
        name = fitter.names[p]
        step = DIFFERENCE_STEP * fitter.units[p]
        moved = replace(fit, values=fit.values | {name: fit.values[name] + step})
        _, moved_xi = _invert(problem, utilities, moved, near=inverted)
        regressors[:, p] = problem.effects.absorb(xi - moved_xi) / step
    return regressors


def _refit(regression: FracRegression, estimate: FracEstimate, limit: int | str) -> tuple[FracEstimate, Rounds]:
    """Apply section 6.3.3 for as many rounds as `Rounds` allows, and return the last estimate and the count.

    Each round takes the expansion's error, as measured at the last estimates, out of the dependent variable:

        y* = log(S_j / S_0) - (second-order xi - exact xi) = fitted values + exact xi
    """
    problem = regression.problem
    fitter = regression.fitter
    utilities = MeanUtilities(problem.markets, regression.shares)
    rounds = Rounds(limit, fitter.units)
    while rounds.another(fitter.vector(estimate.admissible)):
        _, xi = _invert(problem, utilities, estimate.admissible)
        fitted = fitter.regressors @ fitter.coefficients(estimate.admissible.values)
        estimate = regression.estimate(fitted + xi)
    return estimate, rounds


def _iterate(regression: FracRegression, plain: FracEstimate) -> tuple[FracEstimate, Rounds]:
    """Repeat the two-step correction until it settles, and return the estimate and the count of rounds.

    At a variance of zero the expansion has no error to correct, so a variance that was dropped tends to stay dropped,
    even if it is large in truth. Any such variance gets a second try from further out, and the better fit is kept.
    """
    problem = regression.problem
    first, first_rounds = _refit(regression, plain, "iterate")
    fit = first.admissible
    raised = {}
    for k, size in enumerate(root_mean_square(problem.random_x)):
        name = moment_name(problem, k, k)
        if fit.flags.get(name) is Flag.DROPPED_AS_NEGATIVE:
            raised[name] = (SECOND_TRY_SPREAD / size) ** 2
    if not raised:
        return first, first_rounds

    def objective(estimate: FracEstimate) -> float:
        return regression.objective(regression.residuals(estimate.y, estimate.admissible))

    restart = replace(first, admissible=replace(fit, values=fit.values | raised))
    try:
        second, second_rounds = _refit(regression, restart, "iterate")
    except NumericalError:
        return first, first_rounds
    if not second_rounds.exhausted and objective(second) < objective(first) * (1 - SMALLEST_GAIN):
        return second, second_rounds
    return first, first_rounds


@dataclass(frozen=True)
class _FracReplication:
    """One replication of the bootstrap, as a function of its number, which can be sent to another process.

    Shares are simulated at `theta`, from mean utilities that are `systematic` plus a resample of `errors`.
    """

    problem: Problem
    options: FracOptions
    theta: Array
    systematic: Array
    errors: Array

    def __call__(self, number: int) -> Array | None:
        """Return plain FRAC's estimates on this replication's shares, or None if they cannot be found."""
        errors = np.random.default_rng([self.options.seed, number]).choice(self.errors, len(self.errors))
        try:
            shares = self.problem.markets.shares(self.theta, self.systematic + errors)
            regression = FracRegression.of(self.problem, shares, self.options)
            fit = regression.estimate(regression.log_odds).admissible
        except (NumericalError, InputError, np.linalg.LinAlgError):
            return None
        estimates = regression.fitter.vector(fit)
        return estimates if fit.converged and np.isfinite(estimates).all() else None


def _bootstrap(regression: FracRegression, plain: FracEstimate, options: FracOptions) -> CorrectedEstimate:
    """Apply section 6.3.1: subtract the bias that FRAC shows on shares simulated from its own estimates.

    The corrected estimate is twice the plain one, less the mean of the replications.
    """
    fitter = regression.fitter
    draws = _bootstrap_draws(regression, plain.admissible, options)
    corrected = fitter.by_name(2 * fitter.vector(plain.admissible) - draws.mean(axis=0))
    # This shift of the dependent variable moves the unrestricted fit to the corrected values.
    shift = fitter.coefficients(corrected) - fitter.coefficients(plain.raw.values)
    estimate = regression.estimate(plain.y + regression.x @ shift)
    return CorrectedEstimate(
        estimate,
        f"parametric bootstrap: {options.replications} replications, {options.replications - len(draws)} failed",
        _exact_regressors(regression, estimate.admissible),
        draws,
    )


def _bootstrap_draws(regression: FracRegression, fit: FracFit, options: FracOptions) -> Array:
    """Return the estimates of the replications that succeed, as (replications, parameters)."""
    problem = regression.problem
    inverted, xi = _invert(problem, MeanUtilities(problem.markets, regression.shares), fit)
    errors = problem.effects.absorb(xi)
    # Centring makes the resampled errors satisfy the moments. Sorting frees the pool from the order of the rows.
    replication = _FracReplication(
        problem, options, inverted.theta, inverted.value - errors, np.sort(errors) - errors.mean()
    )
    # A checkpoint stays valid when more replications are asked for, since each depends only on its number.
    settings = {key: value for key, value in recorded(options).items() if key != "replications"}
    begin_quiet_spell()
    results = options.run(
        replication, range(options.replications), "Bootstrap", partial(fingerprint, problem, settings)
    )
    draws = [result for result in results if result is not None]
    if not draws:
        raise NumericalError("Every bootstrap replication failed. Use correction='two_step'.")
    return np.array(draws)


def _asymptotic(regression: FracRegression, plain: FracEstimate, kurtosis: float) -> CorrectedEstimate:
    """Apply section 6.3.2: take one step from the plain estimate toward the fourth-order one, with no inversion.

    Let e be the fourth-order xi less the second-order one, X the regressors, F = -de/dtheta, and P the projection on
    the weighted instruments. The step is (X'PX)^-1 (X'Pe + F'P xi), where xi is the plain residual.
    """
    problem = regression.problem
    fitter = regression.fitter
    fit = plain.admissible
    regressors = regression.linearised(fit)
    terms = Equation(problem, regression.shares).fourth_order_terms(kurtosis)
    if not terms:
        return CorrectedEstimate(plain, "asymptotic", regressors)

    fourth_order_x = problem.effects.absorb(stack(terms))
    error = -fourth_order_x @ np.array([term.coefficient(fit.values) for term in terms])
    error_regressors = fourth_order_x @ coefficient_jacobian(terms, fit.values, fitter.names)

    responsive = fitter.responsive(fit)
    x_moments = regression.moments(regressors[:, responsive])
    error_moments = regression.moments(error)
    xi_moments = regression.moments(regression.residuals(plain.y, fit))
    right_side = x_moments.T @ error_moments + regression.moments(error_regressors[:, responsive]).T @ xi_moments
    step = np.zeros(len(responsive))
    # Two regressions apply (X'PX)^-1 without forming that matrix, which would square the condition number.
    step[responsive] = regress(x_moments, regress(x_moments.T, right_side))

    shift = fitter.coefficients(fitter.by_name(fitter.vector(fit) + step)) - fitter.coefficients(fit.values)
    # The residuals too lose the approximation's error, but for the part that the step has answered.
    unanswered = error - regressors[:, responsive] @ regress(x_moments, error_moments)
    estimate = regression.estimate(plain.y + regression.x @ shift + unanswered)
    return CorrectedEstimate(estimate, "asymptotic", regressors + error_regressors)
