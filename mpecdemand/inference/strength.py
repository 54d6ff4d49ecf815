"""How well the instruments predict the endogenous regressors and FRAC's artificial ones."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import sparse

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import require_choice
from mpecdemand.common.linear_algebra import lengths, regress
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.approximation.equation import Equation, all_pairs, stack
from mpecdemand.inference.covariance import KINDS

WEAK = 10.0


def first_stage(
    problem: Problem, shares: Array | None = None, *, se: str = "unadjusted", wanted: Callable[[str], bool] = bool
) -> pd.DataFrame:
    """How strong the instruments are for each instrumented regressor.

    The columns are the partial R-squared, the F statistic of the excluded instruments, and Sanderson and Windmeijer's F
    given the other regressors.

    Parameters
    ----------
    problem
        The data and the demand model.
    shares
        Shares to use in place of the problem's, in its market order.
    se
        "unadjusted" for the usual statistics. "robust" and "cluster" give Montiel Olea and Pflueger's effective F.
    wanted
        Says by its coefficient's name whether to include a regressor.
    """
    require_choice("se", se, [*KINDS, "jackknife"])
    if shares is None:
        problem.require_positive_shares()
    equation = Equation(problem, problem.shares if shares is None else shares)
    instruments = problem.instruments
    exogenous = {f"beta[{name}]" for name in instruments.names}
    terms = equation.mean_terms() + equation.variance_terms(all_pairs(problem), dict.fromkeys(equation.rho_names, 0.0))
    terms = [term for term in terms if term.name not in exogenous and wanted(term.name)]
    table = pd.DataFrame(np.nan, [term.name for term in terms], ["partial_r2", "f_statistic", "conditional_f"])
    n_excluded = len(instruments.excluded)
    spare = len(problem.table) - len(instruments.names) - problem.effects.count
    if not terms or not n_excluded or spare <= 0:
        return table
    raw = stack(terms)
    x = problem.effects.absorb(raw)
    fitted = instruments.basis.T @ x
    errors, explained = x - instruments.basis @ fitted, fitted[instruments.n_included :]
    varying = np.flatnonzero(np.hypot(lengths(errors), lengths(explained)) > 1e-8 * lengths(raw))
    # The mean variance of one excluded instrument's moment, for any combination of the regressors.
    noise = _noise(problem, errors, se) * len(errors) / spare
    rows = np.full(table.shape, np.nan)
    for k in varying:
        others, weights = varying[varying != k], np.eye(len(terms))[k]
        weights[others] = -regress(explained[:, others], explained[:, k])
        signal, own_signal = explained[:, k] @ explained[:, k], np.sum((explained @ weights) ** 2)
        freedom = n_excluded - len(others)
        with np.errstate(divide="ignore", invalid="ignore"):
            conditional = own_signal / freedom / (weights @ noise @ weights) if freedom > 0 else np.nan
            rows[k] = signal / (signal + errors[:, k] @ errors[:, k]), signal / n_excluded / noise[k, k], conditional
    return pd.DataFrame(rows, table.index, table.columns)


def _noise(problem: Problem, errors: Array, se: str) -> Array:
    excluded, n = problem.instruments.basis[:, problem.instruments.n_included :], len(errors)
    if se == "unadjusted":
        return errors.T @ errors / n
    if se == "robust":
        return errors.T @ (errors * np.einsum("ij,ij->i", excluded, excluded)[:, None]) / excluded.shape[1]
    sums = (sparse.csr_array((column, (problem.clusters, np.arange(n)))) @ errors for column in excluded.T)
    return np.mean([own.T @ own for own in sums], axis=0)
