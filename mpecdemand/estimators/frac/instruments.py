"""Instruments better than the plain ones: those of 3SLS, and flexible predictions of the regressors."""

from collections.abc import Sequence

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, listing
from mpecdemand.common.limits import require_memory
from mpecdemand.common.linear_algebra import basis_of, lengths
from mpecdemand.data import formulas
from mpecdemand.data.problem.balance import balanced_rows
from mpecdemand.data.problem.problem import Problem
from mpecdemand.inference.moments import Moments

FEATURES, FOLDS = 300, 5
PENALTIES = 10.0 ** np.arange(-5, 2)


def three_stage_basis(problem: Problem, basis: Array, x: Array, residuals: Array) -> Array:
    """The first-stage fits, weighted by the inverse covariance of the residuals between products."""
    rows = balanced_rows(problem, "3SLS")
    if rows.shape[1] <= rows.shape[0] + 1:
        raise InputError(
            f"3SLS estimates a covariance between {rows.shape[0]} products, so it needs far more markets than that, "
            f"not {rows.shape[1]}. Use weighting='2sls' or 'cragg'."
        )
    roots, vectors = np.linalg.eigh(residuals[rows] @ residuals[rows].T)
    varies, fitted = roots > 1e-10 * roots[-1], basis @ (basis.T @ x)
    precision, exact = vectors[:, varies] / roots[varies] @ vectors[:, varies].T * roots[-1], vectors[:, ~varies]
    # With market dummies the residuals sum to zero in each market, and the fits' sums there stay as instruments.
    columns = np.empty((2, *x.shape))
    for own, matrix in zip(columns, (exact @ exact.T, precision), strict=True):
        own[rows] = np.tensordot(matrix, fitted[rows], axes=1)
    return basis_of(problem.effects.absorb(np.hstack(list(columns))), np.tile(100 * lengths(fitted), 2))


def three_stage_spread(problem: Problem, basis: Array, residuals: Array, se: str) -> Array | None:
    """The moments' covariance, with products correlated within a market as the weights assume. Clusters allow that."""
    if se == "robust":
        return Moments.of(basis, residuals).covariance("cluster", problem.table.markets.codes)
    if se != "unadjusted":
        return None
    rows = balanced_rows(problem, "3SLS")
    between = residuals[rows] @ residuals[rows].T / rows.shape[1]
    return np.tensordot(basis[rows], np.tensordot(between, basis[rows], axes=1), axes=([0, 1], [0, 1]))


def flexible_basis(problem: Problem, x: Array, variables: bool | str | Sequence[str], seed: int) -> Array:
    """The exogenous terms, and kernel regressions of the other columns of `x` on the instruments.

    A Gaussian kernel, as random Fourier features, is fitted by ridge beside the linear first stage. Each market is
    predicted from other markets, so that a flexible fit does not bring back the endogeneity.
    """
    table, instruments = problem.table, problem.instruments
    if isinstance(variables, bool):
        z = np.column_stack(
            [problem.x[:, [problem.is_exogenous(c) for c in problem.linear_columns]], problem.excluded_instruments()]
        )
    else:
        columns = formulas.columns_of(variables, table, "optimal_instruments", intercept=False)
        if used := [column.name for column in columns if not problem.is_exogenous(column)]:
            raise InputError(f"optimal_instruments uses the endogenous {listing(used)}. List exogenous columns only.")
        z = formulas.evaluate(columns, table)
    z = z[:, z.std(axis=0) > 1e-12 * np.abs(z).max(axis=0)]
    require_memory(40.0 * len(z) * FEATURES, "The kernel regression", "Use the plain instruments, or fewer rows.")
    generator = np.random.default_rng(seed)
    angles = (
        (z - z.mean(axis=0))
        / z.std(axis=0)
        @ generator.standard_normal((z.shape[1], FEATURES // 2))
        / np.sqrt(2 * z.shape[1])
    )
    curved = problem.effects.absorb(np.hstack([np.cos(angles), np.sin(angles)]), in_place=True) / np.sqrt(len(z))
    features, n_linear = np.hstack([instruments.basis, curved]), instruments.basis.shape[1]
    folds = table.markets.codes % FOLDS
    if folds.max() + 1 < FOLDS:
        raise InputError(
            f"FRAC's optimal instruments predict each market from others, and need at least {FOLDS} markets."
        )
    gram, cross = features.T @ features, features.T @ x
    predictions = np.empty((len(PENALTIES), *x.shape))
    for fold in range(FOLDS):
        held = features[folds == fold]
        own_gram, own_cross = gram - held.T @ held, cross - held.T @ x[folds == fold]
        for k, penalty in enumerate(PENALTIES):
            ridge = np.append(np.full(n_linear, 1e-10), np.full(curved.shape[1], penalty))
            predictions[k, folds == fold] = held @ np.linalg.solve(own_gram + np.diag(ridge), own_cross)
    best = ((predictions - x) ** 2).sum(axis=1).argmin(axis=0)
    included = instruments.basis[:, : instruments.n_included]
    endogenous = np.flatnonzero(lengths(x - included @ (included.T @ x)) > 1e-8 * lengths(x))
    return basis_of(np.hstack([included, problem.effects.absorb(predictions[best[endogenous], :, endogenous].T)]))
