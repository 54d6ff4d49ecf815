"""Instruments better than the plain ones: those of 3SLS, and flexible predictions of the regressors."""

from collections.abc import Sequence

import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError, listing
from mpecdemand.common.limits import require_memory
from mpecdemand.common.linear_algebra import DEPENDENT, Eigensystem, basis_of, lengths
from mpecdemand.data import formulas
from mpecdemand.data.problem.balance import balanced_rows
from mpecdemand.data.problem.problem import Problem

# A 3SLS instrument is dropped if what it adds is under this many times `DEPENDENT`, so 1e-6, of the first-stage fit
# that it was made from. It is a judgement, looser than the usual test because these columns carry the error of an
# estimated covariance's eigenvectors, and a column of that error must not become an instrument.
THREE_STAGE_MARGIN = 100

# The number of random features, half cosines and half sines. The kernel's error falls as one over its square root,
# while memory grows in proportion and time as its square.
FEATURES = 300

# The memory that is allowed for each row and feature: five arrays of doubles, from the angles to a fold's copy.
BYTES_PER_FEATURE = 40.0

# The markets are dealt into this many folds, and each fold is predicted from the rest. Five is the customary balance
# between the data left to each fit, four fifths, and the number of fits.
FOLDS = 5

# The ridge penalties that are tried, by powers of ten. A feature's squared length is about a half, so the largest all
# but removes the features, which leaves the linear first stage, and the smallest leaves them nearly free.
PENALTIES = 10.0 ** np.arange(-5, 2)

# The orthonormal linear instruments are not meant to be shrunk. They get this penalty only so that the equations can
# be solved when one of them, such as a dummy, is zero outside the fold that is held out.
LINEAR_PENALTY = 1e-10

# A variable is constant, but for rounding, if its standard deviation is below this fraction of its largest value.
CONSTANT = 1e-12


def three_stage_basis(problem: Problem, basis: Array, x: Array, residuals: Array) -> Array:
    """Return orthonormal instruments with which 2SLS is 3SLS across products: step 4 of Algorithm 1.

    Each product has an equation, observed once in each market. The instruments are the first-stage fits of `x`,
    (rows, parameters), on `basis`, multiplied within each market by the inverse covariance of the products' residuals.

    That covariance can be singular: with market dummies, the residuals sum to zero in each market. The fits' parts
    along such combinations would have infinite weight, and so they become further instruments of their own.
    """
    rows = balanced_rows(problem, "3SLS")
    n_products, n_markets = rows.shape
    if n_markets <= n_products + 1:
        raise InputError(
            f"3SLS estimates a covariance between {n_products} products, so it needs far more markets than that, "
            f"not {n_markets}. Use weighting='2sls' or 'cragg'."
        )
    covariance = Eigensystem.of(residuals[rows] @ residuals[rows].T)
    on_exact_combinations = covariance.null_space @ covariance.null_space.T
    # Scaled so that its smallest weight is one, which keeps the instruments comparable in size with the fits.
    precision = covariance.power(-1) * covariance.eigenvalues[-1]

    fitted = basis @ (basis.T @ x)
    instruments = np.hstack([_within_markets(matrix, fitted, rows) for matrix in (on_exact_combinations, precision)])
    return basis_of(problem.effects.absorb(instruments), np.tile(THREE_STAGE_MARGIN * lengths(fitted), 2))


def _within_markets(matrix: Array, columns: Array, rows: Indices) -> Array:
    """Multiply each market's rows of `columns` by a (products, products) matrix. `rows` is (products, markets)."""
    result = np.empty(columns.shape)
    result[rows] = np.tensordot(matrix, columns[rows], axes=1)
    return result


def flexible_basis(problem: Problem, x: Array, variables: bool | str | Sequence[str], seed: int) -> Array:
    """Return an orthonormal basis for the exogenous terms and for estimates of E[x | z] for the other columns of `x`.

    Those expectations are the optimal instruments of a linear equation (section 7.5.1). `variables` is a formula for z,
    or True for all the exogenous regressors and excluded instruments.

    A Gaussian kernel, as random Fourier features, is fitted by ridge beside the linear first stage. Each market is
    predicted from other markets, so that a flexible fit does not bring back the endogeneity. Each column of `x` takes
    the penalty that predicts it best.
    """
    instruments = problem.instruments
    z = _conditioning_variables(problem, variables)
    require_memory(
        BYTES_PER_FEATURE * len(z) * FEATURES, "The kernel regression", "Use the plain instruments, or fewer rows."
    )
    folds = problem.table.markets.codes % FOLDS
    if folds.max() + 1 < FOLDS:
        raise InputError(
            f"FRAC's optimal instruments predict each market from others, and need at least {FOLDS} markets."
        )
    features = problem.effects.absorb(_fourier_features(z, seed), in_place=True) / np.sqrt(len(z))
    predictions = _held_out_predictions(instruments.basis, features, x, folds)
    best_penalty = ((predictions - x) ** 2).sum(axis=1).argmin(axis=0)

    included = instruments.basis[:, : instruments.n_included]
    endogenous = np.flatnonzero(lengths(x - included @ (included.T @ x)) > DEPENDENT * lengths(x))
    best_predictions = predictions[best_penalty[endogenous], :, endogenous].T
    return basis_of(np.hstack([included, problem.effects.absorb(best_predictions)]))


def _conditioning_variables(problem: Problem, variables: bool | str | Sequence[str]) -> Array:
    """Return the exogenous variables z that the kernel regression uses, (rows, variables), without any constant."""
    if isinstance(variables, bool):
        exogenous = [problem.is_exogenous(column) for column in problem.linear_columns]
        z = np.column_stack([problem.x[:, exogenous], problem.excluded_instruments()])
    else:
        columns = formulas.columns_of(variables, problem.table, "optimal_instruments", intercept=False)
        endogenous = [column.name for column in columns if not problem.is_exogenous(column)]
        if endogenous:
            raise InputError(
                f"optimal_instruments uses the endogenous {listing(endogenous)}. List exogenous columns only."
            )
        z = formulas.evaluate(columns, problem.table)
    return z[:, z.std(axis=0) > CONSTANT * np.abs(z).max(axis=0)]


def _fourier_features(z: Array, seed: int) -> Array:
    """Return cosines and sines of random combinations of z, (rows, `FEATURES`), which approximate a Gaussian kernel.

    With d standardised variables the kernel is exp(-|z_i - z_j|^2 / 4d). The mean squared distance between two rows is
    2d, so the bandwidth is the typical distance, however many variables there are.
    """
    n_variables = z.shape[1]
    standardised = (z - z.mean(axis=0)) / z.std(axis=0)
    frequencies = np.random.default_rng(seed).standard_normal((n_variables, FEATURES // 2))
    angles = standardised @ frequencies / np.sqrt(2 * n_variables)
    return np.hstack([np.cos(angles), np.sin(angles)])


def _held_out_predictions(linear: Array, features: Array, x: Array, folds: Indices) -> Array:
    """Return ridge predictions of x, each row's from the other folds, as (`PENALTIES`, rows, columns of x).

    The predictors are the columns of `linear`, which are not shrunk, and of `features`, which are.
    """
    predictors = np.hstack([linear, features])
    gram = predictors.T @ predictors
    cross = predictors.T @ x
    predictions = np.empty((len(PENALTIES), *x.shape))
    for fold in range(FOLDS):
        in_fold = folds == fold
        held_out = predictors[in_fold]
        training_gram = gram - held_out.T @ held_out
        training_cross = cross - held_out.T @ x[in_fold]
        for k, penalty in enumerate(PENALTIES):
            ridge = np.append(np.full(linear.shape[1], LINEAR_PENALTY), np.full(features.shape[1], penalty))
            predictions[k, in_fold] = held_out @ np.linalg.solve(training_gram + np.diag(ridge), training_cross)
    return predictions
