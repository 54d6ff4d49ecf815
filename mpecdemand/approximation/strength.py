"""How well the instruments predict the endogenous regressors and FRAC's artificial ones."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from mpecdemand.approximation.equation import Equation, all_pairs, stack
from mpecdemand.common.arrays import Array
from mpecdemand.problem.problem import Problem
from mpecdemand.regression.rank import lengths, regress

WEAK = 10.0


def first_stage(problem: Problem, shares: Array | None = None, wanted: Callable[[str], bool] = bool) -> pd.DataFrame:
    """For each instrumented regressor: the partial R-squared, the F statistic of the excluded instruments, and
    Sanderson and Windmeijer's F given the other regressors. The statistics assume homoskedastic errors.
    """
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
    noise = errors.T @ errors
    varying = np.flatnonzero(np.hypot(lengths(errors), lengths(explained)) > 1e-8 * lengths(raw))
    for k in varying:
        others, weights = varying[varying != k], np.eye(len(terms))[k]
        weights[others] = -regress(explained[:, others], explained[:, k])
        signal, own_signal = explained[:, k] @ explained[:, k], np.sum((explained @ weights) ** 2)
        freedom = n_excluded - len(others)
        with np.errstate(divide="ignore", invalid="ignore"):
            conditional = own_signal / freedom / (weights @ noise @ weights / spare) if freedom > 0 else np.nan
            table.iloc[k] = [signal / (signal + noise[k, k]), signal / n_excluded / (noise[k, k] / spare), conditional]
    return table
