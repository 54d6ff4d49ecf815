"""From the moments of tastes, which FRAC estimates, to the parameters of the share equations.

A normal coefficient is beta + (L v)_k + pi'D, for standard normal v and demographics D. Its beta and pi are FRAC's own,
and the sigmas, L, are a Cholesky factor of FRAC's covariance.

A lognormal coefficient is sign * exp(mu + (L v)_k + pi'D). FRAC estimates the moments of the coefficient, while the
parameters are those of its logarithm. Two such coefficients with means a and b and covariance c have logarithms with
covariance log(1 + c / (a b)). For a lognormal and a normal one it is c / a.
"""

from collections.abc import Mapping

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.linear_algebra import semidefinite_cholesky
from mpecdemand.data.problem.parameters import root_mean_square
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.approximation.equation import moment_name, taste_parameters, within_market_covariance

# The least spread that a start gives a taste, and the size given to a lognormal coefficient whose estimate has the
# wrong sign, both as effects on utility. A solver cannot leave sigma = 0, which is a stationary point. It is a
# judgement: far enough from zero to have a gradient, and small beside the logit error's standard deviation of 1.28.
SMALLEST_UTILITY = 0.1

# The largest variance that a start gives the logarithm of a coefficient. It is a judgement: at one, a consumer three
# standard deviations out has twenty times the median coefficient, and beyond that shares grow hard to invert.
LARGEST_LOG_VARIANCE = 1.0

# For the same reason, the part of that logarithm that demographics explain has at most this standard deviation.
LARGEST_DEMOGRAPHIC_LOG_SPREAD = 1.0

# The ratio c / (a b) above must exceed -1 for its logarithm to exist, and an estimate need not. Any floor between -1
# and 0 would serve. This one limits the logarithms' covariance to -0.69.
SMALLEST_RELATIVE_COVARIANCE = -0.5


def covariance_matrix(problem: Problem, moments: Mapping[str, float]) -> Array:
    """Return the symmetric matrix of the random coefficients' covariances, with zero for any that `moments` lacks."""
    count = problem.taste_model.n_nodes
    matrix = np.zeros((count, count))
    for m in range(count):
        for n in range(m + 1):
            matrix[m, n] = matrix[n, m] = moments.get(moment_name(problem, m, n), 0.0)
    return matrix


def match_moments(problem: Problem, moments: Mapping[str, float], as_start: bool = False) -> Array:
    """Return the problem's parameters, in order, under which tastes have the means and covariances in `moments`.

    `moments` holds FRAC's parameters by name, and any that it lacks count as zero. A covariance matrix that is not
    positive semidefinite gives way to the nearest one that is.

    With `as_start` the result is a starting point for a solver, and need only be rough and safe: spreads are kept away
    from zero, and those of lognormal tastes are capped. Otherwise the match is as close as it can be, and the variance
    that demographics explain is taken out before the sigmas are found.
    """
    signs = problem.tastes.signs
    magnitudes = _magnitudes(problem, moments)
    cholesky_factor = _cholesky_factor(problem, moments, magnitudes, as_start)

    values = np.array([moments.get(parameter.name, 0.0) for parameter in problem.parameters])
    theta = values[problem.n_beta :]  # A view, through which the loops below fill in `values`.
    entries = taste_parameters(problem)
    for p, (parameter, k, v) in enumerate(entries):
        if parameter.family == "sigma":
            theta[p] = cholesky_factor[k, v]
    for p, (parameter, k, _) in enumerate(entries):
        if parameter.family == "mu":
            pis = [q for q, (other, j, _) in enumerate(entries) if other.family == "pi" and j == k]
            demographics = problem.population.demographics[problem.tastes.variable[pis] - problem.population.n_nodes]
            intercept = moments.get(f"beta[{parameter.index[0]}]", 0.0)
            log_level, theta[pis] = _log_linear(
                problem, signs[k] * intercept, signs[k] * theta[pis], demographics, magnitudes[k], as_start
            )
            # The mean of exp(e) is exp(variance / 2) for a normal e, which mu must offset.
            log_variance = cholesky_factor[k] @ cholesky_factor[k] if k < len(cholesky_factor) else 0.0
            theta[p] = log_level - log_variance / 2
    return values


def _magnitudes(problem: Problem, moments: Mapping[str, float]) -> Array:
    """Return a positive size for each lognormal coefficient: that of its beta, or a small one if the sign is wrong.

    There is an entry for every characteristic with tastes. Those of normal coefficients are not used.
    """
    betas = np.array([moments.get(f"beta[{column.name}]", 0.0) for column in problem.taste_model.columns])
    signed = betas * problem.tastes.signs
    return np.where(signed > 0, signed, SMALLEST_UTILITY / root_mean_square(problem.random_x))


def _cholesky_factor(problem: Problem, moments: Mapping[str, float], magnitudes: Array, as_start: bool) -> Array:
    """Return the lower triangular matrix of sigmas, with a row for each coefficient that has an unobserved part."""
    count = problem.taste_model.n_nodes
    signs = problem.tastes.signs
    covariance = covariance_matrix(problem, moments)
    if not as_start:
        # Where no covariance was estimated, that of the unobserved part is zero, whatever demographics add.
        estimated = covariance_matrix(problem, dict.fromkeys(moments.keys(), 1.0))
        covariance -= _demographic_covariance(problem, moments)[:count, :count] * estimated
        signed_means = _mean_coefficients(problem, moments) * signs
        magnitudes = np.where(signed_means > 0, signed_means, magnitudes)

    # Move each lognormal coefficient to its logarithm, by the formulas at the top of this module.
    lognormal = signs[:count] != 0
    means = np.where(lognormal, (magnitudes * signs)[:count], 1.0)
    covariance /= np.outer(means, means)
    both_lognormal = np.outer(lognormal, lognormal)
    largest_ratio = np.expm1(LARGEST_LOG_VARIANCE) if as_start else None
    covariance[both_lognormal] = np.log1p(covariance[both_lognormal].clip(SMALLEST_RELATIVE_COVARIANCE, largest_ratio))

    # The nearest proper matrix is found in units of utility, so that it does not depend on those of the data.
    sizes = np.where(lognormal, 1.0, root_mean_square(problem.random_x)[:count])
    smallest_variance = SMALLEST_UTILITY**2 if as_start else 0.0
    return semidefinite_cholesky(covariance * np.outer(sizes, sizes), smallest_variance) / sizes[:, None]


def _log_linear(
    problem: Problem, intercept: float, slopes: Array, demographics: Array, fallback: float, as_start: bool
) -> tuple[float, Array]:
    """Return the c and pi for which exp(c + pi'D) approximates a coefficient's size, intercept + slopes'D.

    `demographics` holds D, as (demographics, consumers). The two agree in their mean, and in their proportional slopes
    for the average consumer. If the mean is not positive, `fallback` takes its place. A start only matches the average
    consumer's size, and takes that average without weights.
    """
    market_means = problem.population.market_means
    averages = demographics.mean(axis=1) if as_start else np.array([market_means(d).mean() for d in demographics])
    level = intercept + slopes @ averages
    if not level > 0:
        level = fallback
    pi = slopes / level
    log_spread = float((pi @ (demographics - averages[:, None])).std())
    pi /= max(1.0, log_spread / LARGEST_DEMOGRAPHIC_LOG_SPREAD)
    from_demographics = pi @ averages if as_start else np.log(market_means(np.exp(pi @ demographics)).mean())
    return float(np.log(level) - from_demographics), pi


def _mean_coefficients(problem: Problem, moments: Mapping[str, float]) -> Array:
    """Return the mean of each coefficient with tastes, beta + pi'E[D], where every market counts equally."""
    population = problem.population
    tastes = problem.taste_model
    means = np.array([moments.get(f"beta[{column.name}]", 0.0) for column in tastes.columns], dtype=float)
    for demographic, values in zip(tastes.demographics, population.demographics, strict=False):
        pis = [moments.get(f"pi[{column.name},{demographic.name}]", 0.0) for column in tastes.columns]
        means += np.array(pis) * population.market_means(values).mean()
    return means


def _demographic_covariance(problem: Problem, moments: Mapping[str, float]) -> Array:
    """Return the covariance of the coefficients that demographics cause within a market, averaged over markets."""
    population = problem.population
    count = len(problem.tastes.signs)
    pi = np.zeros((count, len(population.demographics)))
    for parameter, k, v in taste_parameters(problem):
        if parameter.family == "pi":
            pi[k, v - population.n_nodes] = moments.get(parameter.name, 0.0)
    varying = np.flatnonzero(pi.any(axis=1))
    coefficients = pi[varying] @ population.demographics
    covariance = np.zeros((count, count))
    for m, a in zip(varying, coefficients, strict=True):
        covariance[m, varying] = [within_market_covariance(problem, a, b).mean() for b in coefficients]
    return covariance
