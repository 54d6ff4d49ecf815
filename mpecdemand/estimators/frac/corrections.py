"""Correcting FRAC's approximation (section 6.3), and what each correction does to the errors."""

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
from mpecdemand.demand.approximation.equation import Equation, stack
from mpecdemand.demand.approximation.moments import match_moments
from mpecdemand.estimators.frac.fitting import DROPPED, Fit, term_slopes
from mpecdemand.estimators.frac.options import FracOptions
from mpecdemand.estimators.frac.regression import Estimate, Regression
from mpecdemand.inference.weighting import Rounds
from mpecdemand.kernel.implicit import MeanUtilities

SECOND_TRY = 0.7  # A spread, in utility.


def _exact(problem: Problem, utilities: MeanUtilities, fit: Fit) -> tuple[Array, Array, Array]:
    """Theta, delta and xi at FRAC's estimates, by inverting the shares."""
    values = match_moments(problem, fit.values)
    delta = utilities(values[problem.n_beta :])
    return values[problem.n_beta :], delta, delta - problem.x @ values[: problem.n_beta]


def iterated(regression: Regression, plain: Estimate) -> tuple[Estimate, Rounds]:
    """A variance of zero needs no correction, and so stays. It gets a second try from further out."""
    first = two_step(regression, plain, True)
    fit, sizes = first[0].admissible, root_mean_square(regression.problem.random_x)
    names = [f"variance[{column.name}]" for column in regression.problem.taste_model.columns]
    raised = {n: (SECOND_TRY / size) ** 2 for n, size in zip(names, sizes, strict=True) if fit.flags.get(n) == DROPPED}
    if not raised:
        return first
    try:
        second = two_step(regression, replace(first[0], admissible=replace(fit, values=fit.values | raised)), True)
    except NumericalError:
        return first
    heights = [np.sum(regression.moments(regression.residuals(e.y, e.admissible)) ** 2) for e, _ in (first, second)]
    return second if not second[1].exhausted and heights[1] < heights[0] * (1 - 1e-6) else first


def two_step(regression: Regression, estimate: Estimate, iterate: bool = False) -> tuple[Estimate, Rounds]:
    """Refit with the expansion's error, as measured at the last estimates, taken out of the dependent variable."""
    problem, fitter = regression.problem, regression.fitter
    utilities, rounds = (
        MeanUtilities(problem.markets, regression.shares),
        Rounds("iterate" if iterate else 2, fitter.units),
    )
    while rounds.another(regression.values(estimate.admissible)):
        xi = _exact(problem, utilities, estimate.admissible)[2]
        estimate = regression.estimate(fitter.regressors @ fitter.coefficients(estimate.admissible.values) + xi)
    return estimate, rounds


@dataclass(frozen=True)
class _Resample:
    problem: Problem
    options: FracOptions
    theta: Array
    systematic: Array
    errors: Array

    def __call__(self, number: int) -> Array | None:
        errors = np.random.default_rng([self.options.seed, number]).choice(self.errors, len(self.errors))
        try:
            regression = Regression(
                self.problem, self.problem.markets.shares(self.theta, self.systematic + errors), self.options
            )
            fit = regression.estimate(regression.log_odds).admissible
        except (NumericalError, InputError, np.linalg.LinAlgError):
            return None
        return regression.values(fit) if fit.converged and np.isfinite(regression.values(fit)).all() else None


def bootstrap(regression: Regression, estimate: Estimate, options: FracOptions) -> tuple[Estimate, Array]:
    """Subtract the bias that FRAC shows on shares simulated from its own estimates. Also gives the draws."""
    problem, fitter = regression.problem, regression.fitter
    theta, delta, xi = _exact(problem, MeanUtilities(problem.markets, regression.shares), estimate.admissible)
    errors = problem.effects.absorb(xi)
    resample = _Resample(problem, options, theta, delta - errors, np.sort(errors) - errors.mean())
    settings = {key: value for key, value in recorded(options).items() if key != "replications"}
    identity = partial(fingerprint, problem, settings)
    begin_quiet_spell()
    draws = [draw for draw in options.run(resample, range(options.replications), "Bootstrap", identity) if draw]
    if not draws:
        raise NumericalError("Every bootstrap replication failed. Use correction='two_step'.")
    corrected = dict(
        zip(fitter.names, 2 * regression.values(estimate.admissible) - np.mean(draws, axis=0), strict=True)
    )
    # Shifting the dependent variable by the correction lets the rule for negative variances apply once more.
    shift = fitter.coefficients(corrected) - fitter.coefficients(estimate.raw.values)
    return regression.estimate(estimate.y + regression.x @ shift), np.array(draws)


def asymptotic(regression: Regression, estimate: Estimate, kurtosis: float) -> tuple[Estimate, Array]:
    """Section 6.3.2: one step toward the fourth-order estimate. Also gives the fourth-order equation's slopes."""
    problem, fitter, fit = regression.problem, regression.fitter, estimate.admissible
    terms = Equation(problem, regression.shares).fourth_order_terms(kurtosis)
    if not terms:
        return estimate, regression.x @ fitter.slopes(fit.values)
    extra, moving = problem.effects.absorb(stack(terms)), regression.moving(fit)
    bend = extra @ term_slopes(terms, fit.values, fitter.names)
    error = -extra @ np.array([term.coefficient(fit.values) for term in terms])
    slopes = regression.x @ fitter.slopes(fit.values)
    plain, step = regression.moments(slopes[:, moving]), np.zeros(len(moving))
    pull = plain.T @ regression.moments(error)
    pull += regression.moments(bend[:, moving]).T @ regression.moments(regression.residuals(estimate.y, fit))
    step[moving] = regress(plain, regress(plain.T, pull))
    corrected = dict(zip(fitter.names, regression.values(fit) + step, strict=True))
    shift = fitter.coefficients(corrected) - fitter.coefficients(fit.values)
    # The residuals too lose the approximation's error, but for the part that the step has answered.
    rest = error - slopes[:, moving] @ regress(plain, regression.moments(error))
    return regression.estimate(estimate.y + regression.x @ shift + rest), slopes + bend


def exact_slopes(regression: Regression, fit: Fit) -> Array:
    """Minus the exact xi's derivatives in FRAC's parameters, which the regressors only approximate."""
    problem, fitter = regression.problem, regression.fitter
    utilities, slopes = MeanUtilities(problem.markets, regression.shares), regression.x @ fitter.slopes(fit.values)
    theta, _, xi = _exact(problem, utilities, fit)
    utilities.jacobian(theta)  # Starts each nearby inversion.
    for p in np.flatnonzero(regression.moving(fit)):
        step, name = 1e-6 * fitter.units[p], fitter.names[p]
        moved = _exact(problem, utilities, replace(fit, values=fit.values | {name: fit.values[name] + step}))[2]
        slopes[:, p] = problem.effects.absorb(xi - moved) / step
    return slopes
