"""How well the instruments predict the endogenous regressors, and FRAC's artificial ones.

The artificial regressors are, to second order, the derivatives of xi in the variances of tastes. So instruments that
predict them poorly identify those variances poorly, whichever estimator is used.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import require_choice
from mpecdemand.common.linear_algebra import DEPENDENT, lengths, regress
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.approximation.equation import Equation, Term, all_pairs, stack
from mpecdemand.inference.kinds import ERROR_KINDS, CovarianceKind, covariance_kind

# Instruments are called weak below this F statistic. It is the customary rule of thumb: the bias of 2SLS, relative to
# that of least squares, is roughly 1 / F, and so about a tenth here.
WEAK = 10.0

COLUMNS = ["partial_r2", "f_statistic", "conditional_f"]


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
    require_choice("se", se, ERROR_KINDS)
    if shares is None:
        problem.require_positive_shares()
        shares = problem.shares
    terms = [term for term in _instrumented_terms(problem, shares) if wanted(term.name)]
    names = [term.name for term in terms]
    residual_df = len(problem.table) - len(problem.instruments.names) - problem.effects.count
    if not terms or not len(problem.instruments.excluded) or residual_df <= 0:
        return pd.DataFrame(np.nan, names, COLUMNS)
    return pd.DataFrame(_statistics(problem, stack(terms), covariance_kind(se), residual_df), names, COLUMNS)


def _instrumented_terms(problem: Problem, shares: Array) -> list[Term]:
    """Return the terms of FRAC's equation that are not instruments themselves.

    Nests add to the artificial regressors in proportion to rho / (1 - rho). That part is left out, as rho is unknown.
    """
    equation = Equation(problem, shares)
    no_nesting = dict.fromkeys(equation.rho_names, 0.0)
    terms = equation.mean_terms() + equation.variance_terms(all_pairs(problem), no_nesting)
    exogenous = {f"beta[{name}]" for name in problem.instruments.names}
    return [term for term in terms if term.name not in exogenous]


def _statistics(problem: Problem, regressors: Array, kind: CovarianceKind, residual_df: int) -> Array:
    """Return the three statistics of `COLUMNS` for each column of `regressors`, as (regressors, 3).

    Let p be a regressor's coefficients on the K orthonormal excluded instruments, u its first-stage errors, and v the
    mean variance of one such coefficient. The partial R-squared is p'p / (p'p + u'u), and F is p'p / (K v). The
    conditional F is the same for what remains of the regressor after 2SLS on the other regressors, each of which takes
    one from K. A regressor that the effects and the exogenous terms explain in full has NaN throughout.
    """
    instruments = problem.instruments
    n_excluded = len(instruments.excluded)
    absorbed = problem.effects.absorb(regressors)
    coefficients = instruments.basis.T @ absorbed
    errors = absorbed - instruments.basis @ coefficients
    explained = coefficients[instruments.n_included :]
    excluded_basis = instruments.basis[:, instruments.n_included :]
    noise = kind.mean_moment_covariance(excluded_basis, errors, problem.clusters) * len(errors) / residual_df
    varying = np.flatnonzero(np.hypot(lengths(errors), lengths(explained)) > DEPENDENT * lengths(regressors))

    n_regressors = regressors.shape[1]
    statistics = np.full((n_regressors, len(COLUMNS)), np.nan)
    for k in varying:
        others = varying[varying != k]
        combination = np.eye(n_regressors)[k]
        combination[others] = -regress(explained[:, others], explained[:, k])
        signal = explained[:, k] @ explained[:, k]
        conditional_signal = np.sum((explained @ combination) ** 2)
        conditional_df = n_excluded - len(others)
        # A regressor that the instruments predict exactly has no noise, and its F is rightly infinite.
        with np.errstate(divide="ignore", invalid="ignore"):
            statistics[k, 0] = signal / (signal + errors[:, k] @ errors[:, k])
            statistics[k, 1] = signal / n_excluded / noise[k, k]
            if conditional_df > 0:
                statistics[k, 2] = conditional_signal / conditional_df / (combination @ noise @ combination)
    return statistics
