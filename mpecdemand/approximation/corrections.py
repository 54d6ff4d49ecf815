"""Correcting FRAC's approximation with the exact share equations (sections 6.3.1 and 6.3.3)."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mpecdemand.approximation.fitting import Fit
from mpecdemand.approximation.moments import match_moments
from mpecdemand.approximation.options import FracOptions
from mpecdemand.approximation.regression import Estimate, Regression
from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, NumericalError
from mpecdemand.common.options import recorded
from mpecdemand.common.progress import begin_quiet_spell
from mpecdemand.inference.weighting import Rounds
from mpecdemand.kernel.implicit import MeanUtilities
from mpecdemand.parallel.fingerprint import fingerprint
from mpecdemand.problem.problem import Problem


def _exact(problem: Problem, utilities: MeanUtilities, fit: Fit) -> tuple[Array, Array, Array]:
    """Theta, delta and xi at FRAC's estimates, by inverting the shares."""
    values = match_moments(problem, fit.values)
    delta = utilities(values[problem.n_beta :])
    return values[problem.n_beta :], delta, delta - problem.x @ values[: problem.n_beta]


def two_step(regression: Regression, estimate: Estimate, iterate: bool) -> tuple[Estimate, Rounds]:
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


def bootstrap(regression: Regression, estimate: Estimate, options: FracOptions) -> tuple[Estimate, int]:
    """Subtract the bias that FRAC shows on shares simulated from its own estimates. Also counts the failures."""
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
    return regression.estimate(estimate.y + regression.x @ shift), options.replications - len(draws)
