"""FRAC's standard errors, which allow for its weights and for any correction.

Plain FRAC is an instrumental-variables regression, and has the usual errors, around its pseudo-true values. A
correction makes the estimates noisier, for this reason. The plain estimates move by only D times a move in the true
values, where D is the regression of the exact xi's regressors on the plain ones. A correction undoes that damping, and
so magnifies the plain error u. One round of it leaves an error of u + (I - D) u, and each further round adds a further
power of I - D, so that the limit is D^-1 u.
"""

from dataclasses import replace

import numpy as np

from mpecdemand.common.arrays import Array, Mask
from mpecdemand.common.linear_algebra import symmetric_power
from mpecdemand.data.problem.balance import balanced_rows
from mpecdemand.data.problem.problem import Problem
from mpecdemand.estimators.frac.corrections import CorrectedEstimate
from mpecdemand.estimators.frac.fitting import FracFit
from mpecdemand.estimators.frac.options import FracOptions
from mpecdemand.estimators.frac.regression import FracRegression
from mpecdemand.inference.inference import Inference
from mpecdemand.inference.kinds import CLUSTERED, UNADJUSTED, CovarianceKind
from mpecdemand.inference.moments import Moments
from mpecdemand.inference.weighting import Weighting

# 3SLS warns with fewer markets than this for each product. It decides only the warning, and is a round number between
# the two designs in docs/coverage.md: a 95% interval covered 90.2% with 150 markets, and 93.8% with 400.
MARKETS_PER_PRODUCT = 50


def frac_inference(
    regression: FracRegression, options: FracOptions, corrected: CorrectedEstimate, fit: FracFit, residuals: Array
) -> tuple[Inference, Array | None]:
    """Return the errors and the J test of `fit`, which is the one to be reported and has these `residuals`.

    Where the bootstrap's draws give the errors, they are returned too, as deviations from the estimates with shape
    (replications, parameters). Otherwise the second result is None.
    """
    problem = regression.problem
    basis = regression.basis
    units = regression.fitter.units
    responsive = regression.fitter.responsive(fit)
    directions = np.diag(units)[:, responsive]
    regressors = regression.linearised(fit)
    moments = Moments.of(basis, residuals, jacobian=lambda: -regressors)

    weighting = Weighting()
    covariance = None
    if options.weighting == "cragg":
        weighting = Weighting(regression.weights, options.cragg_kind, steps=2)
    elif options.weighting == "3sls":
        covariance = _three_stage_covariance(problem, basis, residuals, options.error_kind)
    plain = Inference.of(problem, options, moments, -(basis.T @ regressors), directions, weighting, covariance)
    if corrected.better_regressors is None:
        return plain, None

    better_moments = basis.T @ corrected.better_regressors
    magnification = _magnification(plain.response @ better_moments, responsive, units, options.correction == "iterate")
    # The corrected residuals stand for the exact xi, so J must allow for the way that the parameters move that.
    exact = Inference.of(
        problem, options, moments, -better_moments, directions, Weighting(regression.weights), covariance
    )
    inference = replace(plain.times(magnification), statistics=plain.statistics | exact.statistics)

    # The covariance of the draws is singular unless they outnumber the parameters.
    if corrected.draws is None or len(corrected.draws) <= responsive.sum():
        return inference, None
    scrambled_cov = inference.response @ moments.covariance(UNADJUSTED, problem.clusters) @ inference.response.T
    stretch = _stretch(scrambled_cov, inference.cov, units)
    deviations = (corrected.draws - corrected.draws.mean(axis=0)) @ magnification.T @ stretch.T
    return replace(inference, cov=np.atleast_2d(np.cov(deviations.T))), deviations


def _magnification(damping: Array, responsive: Mask, units: Array, iterated: bool) -> Array:
    """Return the matrix that turns the plain estimates' errors into the corrected ones': 2I - D, or D^-1 if iterated.

    `damping` is D, (parameters, parameters). Only its rows and columns for `responsive` parameters are used.
    """
    identity = np.eye(len(units))
    damping = np.where(np.outer(responsive, responsive), damping, identity)
    if not iterated:
        return 2 * identity - damping
    # D is singular if a parameter is not identified, and in natural units that judgement is free of the data's.
    return np.linalg.pinv(damping * units / units[:, None]) * units[:, None] / units


def _stretch(source: Array, target: Array, units: Array) -> Array:
    """Return a matrix T with T source T' = target, for two covariances of the parameters.

    The bootstrap scrambles xi over all rows, so its draws have the covariance of homoskedastic and independent errors.
    This stretches them by whatever `se` finds beyond that. The roots are symmetric ones in natural units, so that T
    depends on neither the parameters' order nor the data's units, and is the identity if the two are equal.
    """
    scale = np.outer(units, units)
    return symmetric_power(target / scale, 0.5) @ symmetric_power(source / scale, -0.5) * units[:, None] / units


def _three_stage_covariance(problem: Problem, basis: Array, residuals: Array, kind: CovarianceKind) -> Array | None:
    """Return the moments' covariance with the products of a market correlated, as the weights of 3SLS assume.

    Robust errors become errors clustered by market. Unadjusted ones become the sum over markets of Z_t' Omega Z_t, with
    one covariance Omega between products. Clustered errors need no change, and for them it returns None.
    """
    if kind.clustered:
        return None
    if not kind.homoskedastic:
        return Moments.of(basis, residuals).covariance(CLUSTERED, problem.table.markets.codes)
    rows = balanced_rows(problem, "3SLS")
    omega = residuals[rows] @ residuals[rows].T / rows.shape[1]
    instruments = basis[rows]  # (products, markets, moments)
    return np.tensordot(instruments, np.tensordot(omega, instruments, axes=1), axes=([0, 1], [0, 1]))


def few_markets_warning(problem: Problem) -> str | None:
    """Return a warning if the markets are too few for the errors of 3SLS, and otherwise None.

    Those errors take the covariance between products as known, though it is estimated with one observation a market.
    """
    markets = len(problem.table.markets.levels)
    products = int(np.diff(problem.table.starts).max())
    if markets >= MARKETS_PER_PRODUCT * products:
        return None
    return (
        f"{markets:,} markets are too few for 3SLS to weight {products:,} products by, so the errors run low. It needs "
        f"about {MARKETS_PER_PRODUCT * products:,}. Use weighting='2sls' with se='jackknife'."
    )
