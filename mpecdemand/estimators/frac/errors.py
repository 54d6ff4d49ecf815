"""FRAC's standard errors, which allow for its weights and for any correction."""

from dataclasses import replace

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.data.problem.problem import Problem
from mpecdemand.estimators.frac.fitting import Fit
from mpecdemand.estimators.frac.instruments import three_stage_spread
from mpecdemand.estimators.frac.options import FracOptions
from mpecdemand.estimators.frac.regression import Regression
from mpecdemand.inference.inference import Inference
from mpecdemand.inference.moments import Moments
from mpecdemand.inference.weighting import Weighting

MARKETS_PER_PRODUCT = 50


def frac_inference(
    regression: Regression, options: FracOptions, fit: Fit, residuals: Array, better: Array | None, draws: Array | None
) -> tuple[Inference, Array | None]:
    """`better` holds a correction's slopes in place of the regressors. Any draws return as the estimates' errors."""
    problem, fitter, basis, moving = regression.problem, regression.fitter, regression.basis, regression.moving(fit)
    regressors, directions = regression.x @ fitter.slopes(fit.values), np.diag(fitter.units)[:, moving]
    moments = Moments.of(basis, residuals, 0, lambda: -regressors)
    weighting = Weighting() if regression.weights is None else Weighting(regression.weights, options.cragg_kind, 2)
    spread = three_stage_spread(problem, basis, residuals, options.se) if options.weighting == "3sls" else None
    inference = Inference.of(problem, options, moments, -(basis.T @ regressors), directions, weighting, spread)
    if better is None:
        return inference, None
    # The plain estimate moves by `damping` times the true values. One correction undoes part of that, and many all.
    identity, units = np.eye(len(moving)), fitter.units
    damping = np.where(np.outer(moving, moving), inference.response @ (basis.T @ better), identity)
    undoing = 2 * identity - damping
    if options.correction == "iterate":
        undoing = np.linalg.pinv(damping * units / units[:, None]) * units[:, None] / units
    exact = Inference.of(
        problem, options, moments, -(basis.T @ better), directions, Weighting(regression.weights), spread
    )
    inference = replace(inference.times(undoing), statistics=inference.statistics | _j_test(exact))
    if draws is None or len(draws) <= moving.sum():
        return inference, None
    # The draws scramble the errors over all rows, so they are stretched by what `se` finds beyond that.
    scrambled = inference.response @ moments.covariance("unadjusted", problem.clusters) @ inference.response.T
    stretch = _power(inference.cov, units, 0.5) @ _power(scrambled, units, -0.5) * units[:, None] / units
    deviations = (draws - draws.mean(axis=0)) @ undoing.T @ stretch.T
    return replace(inference, cov=np.atleast_2d(np.cov(deviations.T))), deviations


def few_markets(problem: Problem) -> str | None:
    """3SLS's errors take the covariance between products as known, and it is estimated from the markets."""
    markets, products = len(problem.table.markets.levels), int(np.diff(problem.table.starts).max())
    if markets >= MARKETS_PER_PRODUCT * products:
        return None
    return (
        f"{markets:,} markets are too few for 3SLS to weight {products:,} products by, so the errors run low. It needs "
        f"about {MARKETS_PER_PRODUCT * products:,}. Use weighting='2sls' with se='jackknife'."
    )


def _j_test(inference: Inference) -> dict[str, float]:
    return {key: value for key, value in inference.statistics.items() if key.startswith("j_")}


def _power(cov: Array, units: Array, power: float) -> Array:
    roots, vectors = np.linalg.eigh(cov / np.outer(units, units))
    kept = roots > 1e-14 * roots[-1]
    return vectors[:, kept] * roots[kept] ** power @ vectors[:, kept].T
