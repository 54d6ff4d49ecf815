"""From the moments of tastes, which FRAC estimates, to the parameters of the share equations."""

from collections.abc import Mapping

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.data.problem.parameters import root_mean_square
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.approximation.equation import moment_name

SMALLEST_UTILITY = 0.1  # The floor on a coefficient's size or spread, in utility.
LARGEST_LOG_VARIANCE = 1.0


def covariance_matrix(problem: Problem, moments: Mapping[str, float]) -> Array:
    count = problem.taste_model.n_nodes
    names = [[moment_name(problem, max(m, n), min(m, n)) for n in range(count)] for m in range(count)]
    return np.array([[moments.get(name, 0.0) for name in row] for row in names]).reshape(count, count)


def match_moments(problem: Problem, moments: Mapping[str, float], as_start: bool = False) -> Array:
    """The problem's parameters, in order, whose tastes have these means and covariances.

    A start has its spreads floored, since sigma = 0 is a stationary point. Otherwise the variance that demographics
    already explain is taken out first.
    """
    tastes, count = problem.tastes, problem.taste_model.n_nodes
    names = [column.name for column in problem.taste_model.columns]
    sizes = root_mean_square(problem.random_x)
    lognormal = tastes.signs != 0
    means = np.array([moments.get(f"beta[{name}]", 0.0) for name in names]) * tastes.signs
    means = np.where(means > 0, means, SMALLEST_UTILITY / sizes)
    # A lognormal coefficient's index is its logarithm, so relative changes stand in for absolute ones.
    divisors = np.where(lognormal, means * tastes.signs, 1.0)
    covariance = covariance_matrix(problem, moments)
    if not as_start:
        # Where no covariance was estimated, that of the random part is zero, whatever demographics add.
        free = covariance_matrix(problem, dict.fromkeys(moments.keys(), 1.0))
        covariance -= _demographic_covariance(problem, moments)[:count, :count] * free
        levels = _mean_coefficients(problem, moments) * tastes.signs
        divisors = np.where(levels > 0, levels * tastes.signs, divisors)
    covariance /= np.outer(divisors, divisors)[:count, :count]
    both = np.outer(lognormal, lognormal)[:count, :count]
    covariance[both] = np.log1p(covariance[both].clip(-0.5, np.expm1(LARGEST_LOG_VARIANCE) if as_start else None))
    units = np.where(lognormal, 1.0, sizes)[:count]
    lower = _cholesky(covariance * np.outer(units, units), SMALLEST_UTILITY if as_start else 0.0) / units[:, None]
    values = np.array([moments.get(parameter.name, 0.0) for parameter in problem.parameters])
    theta = values[problem.n_beta :]
    families = [parameter.family for parameter in problem.parameters[problem.n_beta :]]
    for p, (family, k, v) in enumerate(zip(families, tastes.characteristic, tastes.variable, strict=False)):
        theta[p] = lower[k, v] if family == "sigma" else theta[p] / (means[k] * tastes.signs[k] or 1)
    for p in (p for p, family in enumerate(families) if family == "mu"):
        theta[p] = _location(problem, moments, theta, tastes.characteristic[p], means, lower, as_start)
    return values


def _location(
    problem: Problem, moments: Mapping[str, float], theta: Array, k: int, means: Array, lower: Array, as_start: bool
) -> float:
    """mu, for a lognormal coefficient. Its demographic slopes are rescaled, in place, to the average consumer."""
    tastes, population = problem.tastes, problem.population
    own = [p for p, parameter in enumerate(problem.parameters[problem.n_beta :]) if parameter.family == "pi"]
    own = [p for p in own if tastes.characteristic[p] == k]
    demographics = population.demographics[tastes.variable[own] - population.n_nodes]
    averages = (
        demographics.mean(axis=1) if as_start else np.array([population.market_means(d).mean() for d in demographics])
    )
    level = moments.get(f"beta[{problem.taste_model.columns[k].name}]", 0.0) * tastes.signs[k]
    level += means[k] * theta[own] @ averages
    level = level if level > 0 else means[k]
    theta[own] *= means[k] / level
    spread = theta[own] @ (demographics - averages[:, None])
    theta[own] /= max(1.0, float(spread.std()))
    variance = lower[k] @ lower[k] if k < len(lower) else 0.0
    lift = (
        theta[own] @ averages if as_start else np.log(population.market_means(np.exp(theta[own] @ demographics)).mean())
    )
    return float(np.log(level) - lift - variance / 2)


def _mean_coefficients(problem: Problem, moments: Mapping[str, float]) -> Array:
    """Each random coefficient's mean over all consumers."""
    population, model = problem.population, problem.taste_model
    averages = list(
        zip(model.demographics, (population.market_means(d).mean() for d in population.demographics), strict=False)
    )
    return np.array(
        [
            moments.get(f"beta[{c.name}]", 0.0)
            + sum(moments.get(f"pi[{c.name},{d.name}]", 0.0) * a for d, a in averages)
            for c in model.columns
        ]
    )


def _demographic_covariance(problem: Problem, moments: Mapping[str, float]) -> Array:
    """The covariance of coefficients that demographics cause within a market, averaged over markets."""
    population, tastes = problem.population, problem.tastes
    loadings = np.zeros((len(tastes.signs), population.n_nodes + len(population.demographics)))
    for parameter, k, v in zip(
        problem.parameters[problem.n_beta :], tastes.characteristic, tastes.variable, strict=False
    ):
        loadings[k, v] = moments.get(parameter.name, 0.0) if parameter.family == "pi" else 0.0
    covariance = np.zeros((len(loadings),) * 2)
    used = np.flatnonzero(loadings.any(axis=1))
    coefficients, mean = loadings[used, population.n_nodes :] @ population.demographics, population.market_means
    for m, a in zip(used, coefficients, strict=True):
        covariance[m, used] = [(mean(a * b) - mean(a) * mean(b)).mean() for b in coefficients]
    return covariance


def _cholesky(covariance: Array, floor: float) -> Array:
    """A lower factor of the nearest matrix whose eigenvalues are at least floor squared. It may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    rest = (vectors * np.maximum(values, floor**2)) @ vectors.T
    lower = np.zeros_like(rest)
    for k in range(len(rest)):
        if rest[k, k] > 1e-14:
            lower[k:, k] = rest[k:, k] / np.sqrt(rest[k, k])
            rest -= np.outer(lower[:, k], lower[:, k])
    return lower
