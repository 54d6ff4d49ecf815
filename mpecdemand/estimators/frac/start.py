"""Starting values from FRAC, for the estimators that solve the exact model.

A start must always exist, and need only be near. So this regression is linear and uncorrected, it leaves out any term
that the instruments cannot identify instead of refusing it, and it uses the calling estimator's own moments.
"""

from collections.abc import Callable, Mapping

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.linear_algebra import independent_columns, lengths, regress
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.approximation.equation import Equation, Term, all_pairs, family_of, stack
from mpecdemand.demand.approximation.moments import SMALLEST_UTILITY, match_moments
from mpecdemand.estimators.frac.fitting import STARTING_RHO

# A function from columns, (rows, columns), to their weighted moments, (moments, columns).
Instrumenter = Callable[[Array], Array]

# With nests the artificial regressors depend on rho, so the regression is run this many times, each at the last rho.
# That dependence is only through second-order terms, and so by judgement a few rounds are near enough for a start.
NESTED_ROUNDS = 3

# A term is left out if what it adds is under this many times the usual tolerance for dependent columns. It is a
# judgement: an estimate that rests on so little would be wild, and a default value is the safer start.
DEPENDENCE_MARGIN = 10


def frac_start(problem: Problem, shares: Array, instrument: Instrumenter, fixed: Mapping[str, float]) -> Array:
    """Return a starting value for each of the problem's parameters, in order, given those that are `fixed` by name.

    Where there are only betas they start at zero, since the model is then linear.
    """
    if not problem.tastes.n_theta:
        return np.zeros(problem.n_beta)
    estimates = _estimate_moments(problem, shares, instrument, fixed)
    values = match_moments(problem, estimates, as_start=True)
    for p, parameter in enumerate(problem.parameters):
        # Demographics that average the same everywhere leave pi to second order, where zero is stationary too.
        if parameter.family == "pi" and parameter.name not in estimates:
            values[p] = SMALLEST_UTILITY * parameter.unit
    return values


def _estimate_moments(
    problem: Problem, shares: Array, instrument: Instrumenter, fixed: Mapping[str, float]
) -> dict[str, float]:
    """Return FRAC's parameters by name: every rho, and those of the others that are known or identified."""
    equation = Equation(problem, shares)
    pairs = all_pairs(problem)
    known = _known_moments(problem, fixed)
    mean_terms = equation.mean_terms()
    rho = {name: fixed.get(name, 0.0) for name in equation.rho_names}
    for _ in range(NESTED_ROUNDS if rho and pairs else 1):
        terms = mean_terms + equation.variance_terms(pairs, rho)
        y = equation.log_odds - sum(known[term.name] * term.regressor for term in terms if term.name in known)
        estimates = _two_stage(y, [term for term in terms if term.name not in known], instrument) | known
        rho = {name: fixed.get(name, float(np.clip(estimates.get(name, 0.0), *STARTING_RHO))) for name in rho}
    return estimates | rho


def _known_moments(problem: Problem, fixed: Mapping[str, float]) -> dict[str, float]:
    """Return the coefficients of FRAC's regression that the fixed parameters determine, by name."""
    known = {name: value for name, value in fixed.items() if family_of(name) not in ("sigma", "mu")}
    for k, column in enumerate(problem.taste_model.columns):
        parameters = [p for p in problem.parameters if p.family != "beta" and p.index[:1] == (column.name,)]
        sigmas = [parameter.name for parameter in parameters if parameter.family == "sigma"]
        if problem.tastes.signs[k]:
            # A lognormal taste's pi is inside the exponential, and so equals FRAC's only when it is zero.
            for parameter in parameters:
                if known.get(parameter.name):
                    del known[parameter.name]
        elif sigmas and all(name in fixed for name in sigmas):
            known[f"variance[{column.name}]"] = sum(fixed[name] ** 2 for name in sigmas)
    return known


def _two_stage(y: Array, terms: list[Term], instrument: Instrumenter) -> dict[str, float]:
    """Return the instrumental-variables estimates, by name, for the terms that the instruments can tell apart."""
    if not terms:
        return {}
    columns = stack([Term("", y), *terms])
    moments = instrument(columns)
    y_moments, x_moments = moments[:, 0], moments[:, 1:]
    kept = independent_columns(x_moments, DEPENDENCE_MARGIN * _reference_lengths(columns[:, 1:], x_moments))
    return dict(zip((terms[k].name for k in kept), regress(x_moments[:, kept], y_moments), strict=True))


def _reference_lengths(columns: Array, moments: Array) -> Array:
    """Return how long each column's moments would be if the instruments explained it as well as the best column.

    The caller's moments may be on any scale, so this is the standard by which a column's count as negligible.
    """
    column_lengths = lengths(columns)
    best_ratio = (lengths(moments) / np.where(column_lengths > 0, column_lengths, 1)).max()
    return column_lengths * best_ratio
