"""Starting values from FRAC."""

from collections.abc import Callable, Mapping

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.linear_algebra import independent_columns, regress
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.approximation.equation import Equation, Term, all_pairs, stack
from mpecdemand.demand.approximation.moments import SMALLEST_UTILITY, match_moments

# Takes the dependent variable and the regressors side by side, and returns their weighted moments.
Instrumenter = Callable[[Array], Array]

START_RHO = (0.02, 0.9)


def frac_start(problem: Problem, shares: Array, instrument: Instrumenter, fixed: Mapping[str, float]) -> Array:
    """Every parameter's starting value, given those that are `fixed`."""
    if not problem.tastes.n_theta:
        return np.zeros(problem.n_beta)
    equation, pairs, known = Equation(problem, shares), all_pairs(problem), _known_moments(problem, fixed)
    means = equation.mean_terms()
    rho = {name: fixed.get(name, 0.0) for name in equation.rho_names}
    for _ in range(3 if rho and pairs else 1):
        terms = means + equation.variance_terms(pairs, rho)
        y = equation.log_odds - sum(known[term.name] * term.regressor for term in terms if term.name in known)
        estimates = _two_stage(y, [term for term in terms if term.name not in known], instrument) | known
        rho = {name: fixed.get(name, float(np.clip(estimates.get(name, 0.0), *START_RHO))) for name in rho}
    values = match_moments(problem, estimates | rho, as_start=True)
    for p, parameter in enumerate(problem.parameters):
        # Demographics that average the same everywhere leave pi to second order, where zero is stationary too.
        if parameter.family == "pi" and parameter.name not in estimates:
            values[p] = SMALLEST_UTILITY * parameter.unit
    return values


def _known_moments(problem: Problem, fixed: Mapping[str, float]) -> dict[str, float]:
    """The coefficients of FRAC's regression that fixed parameters determine."""
    known = {name: value for name, value in fixed.items() if not name.startswith(("sigma", "mu"))}
    for k, column in enumerate(problem.taste_model.columns):
        own = [p for p in problem.parameters if p.family != "beta" and p.index[:1] == (column.name,)]
        spreads = [p.name for p in own if p.family == "sigma"]
        if problem.tastes.signs[k]:
            known = {name: value for name, value in known.items() if not value or name not in [p.name for p in own]}
        elif spreads and all(name in fixed for name in spreads):
            known[f"variance[{column.name}]"] = sum(fixed[name] ** 2 for name in spreads)
    return known


def _two_stage(y: Array, terms: list[Term], instrument: Instrumenter) -> dict[str, float]:
    """Estimates for the terms that the instruments can tell apart."""
    if not terms:
        return {}
    columns = stack([Term("", y), *terms])
    moments = instrument(columns)
    kept = independent_columns(moments[:, 1:], 10 * _sizes(columns[:, 1:], moments[:, 1:]))
    return dict(zip((terms[k].name for k in kept), regress(moments[:, 1:][:, kept], moments[:, 0]), strict=True))


def _sizes(columns: Array, moments: Array) -> Array:
    """How long each column's moments would be if the instruments explained it as well as they do the best one."""
    raw = np.linalg.norm(columns, axis=0)
    return raw * (np.linalg.norm(moments, axis=0) / np.where(raw > 0, raw, 1)).max()
