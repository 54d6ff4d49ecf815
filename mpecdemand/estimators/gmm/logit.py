"""The plain and the nested logit, by linear GMM.

Without random coefficients the shares invert in closed form, and the model is a linear equation:

    log(S_j / S_0) = x_j'beta + rho log(S_j / S_nest) + xi_j

With two levels of nests there is such a term for each level. It is FRAC's equation with no artificial regressors.
"""

from dataclasses import dataclass

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, listing, require_flag, warn
from mpecdemand.common.help import with_options
from mpecdemand.common.linear_algebra import basis_of, regress
from mpecdemand.common.options import recorded
from mpecdemand.data.problem.problem import Problem, require_problem
from mpecdemand.demand.approximation.equation import Equation, stack
from mpecdemand.inference.inference import Inference
from mpecdemand.inference.moments import Moments
from mpecdemand.inference.weighting import GmmOptions, Rounds, Weighting, describe_weights, efficient_weights
from mpecdemand.output.results.descriptions import describe_errors, describe_instruments, describe_model
from mpecdemand.output.results.health import examined
from mpecdemand.output.results.results import Results, RowValues, labelled


@dataclass(frozen=True, kw_only=True)
class LogitOptions(GmmOptions):
    """The logit's options.

    Parameters
    ----------
    least_squares
        Whether to take every regressor as exogenous, the price and the shares within nests included.
    progress
        Accepted as by the other estimators. A closed form has no progress to show.
    """

    least_squares: bool = False
    progress: bool | None = None


@with_options(LogitOptions)
def logit(problem: Problem, options: LogitOptions) -> Results:
    """Estimate the logit, nested if the problem has nests. Any random coefficients are left out, with a note."""
    require_problem(problem)
    if options.steps == "continuous":
        raise InputError("Continuously updated GMM has no closed form. Give mpec the problem, without random.")
    problem, notes = _without_tastes(problem)
    problem.require_positive_shares()
    require_flag("least_squares", options.least_squares)
    if options.least_squares:
        notes.append("Least squares is biased if prices, or shares within nests, respond to unobserved quality.")
    else:
        problem.require_instruments(len(problem.parameters))
        notes = [*problem.instruments.notes, *notes]
    options.require_clusters(problem)

    equation = Equation(problem, problem.shares)
    regressors = stack(equation.mean_terms())
    fit = _linear_gmm(problem, problem.effects.absorb(regressors), problem.effects.absorb(equation.log_odds), options)
    inference = fit.inference
    names = problem.parameter_names
    if len(inference.unidentified):
        lost = listing(names[p] for p in inference.unidentified)
        raise InputError(f"The instruments cannot identify {lost}. Add instruments that move them, or drop the terms.")

    warnings = _warnings(problem, fit)
    for warning in warnings:
        warn(warning)
    delta = equation.log_odds - regressors[:, problem.n_beta :] @ fit.values[problem.n_beta :]
    params, cov = labelled(names, fit.values, inference.cov, {})
    details = {
        "Weighting": describe_weights(problem, options, fit.steps),
        "Standard errors": describe_errors(problem, options.se, options.small_sample),
        "Instruments": "none (least squares)" if options.least_squares else describe_instruments(problem),
    }
    results = Results(
        method="logit",
        problem=problem,
        params=params,
        cov=cov,
        objective=fit.objective,
        converged=fit.converged,
        rows=RowValues(problem.shares, fit.residuals, delta, inference.influence),
        options=recorded(options),
        details=describe_model(problem) | details,
        statistics=inference.statistics,
        notes=[*notes, *inference.remarks, *warnings],
    )
    return examined(results)


def _without_tastes(problem: Problem) -> tuple[Problem, list[str]]:
    """Return the problem's demand side with no random coefficients, and a note if it had some."""
    pairs = problem.population.pairs
    # Barriers restrict what each consumer can buy, so unlike tastes they cannot simply be left out.
    if pairs is not None and pairs.log_availability is not None:
        problem.refuse_pairs("The logit")
    if not problem.tastes.n_tastes:
        return problem.demand_only, []
    plain = problem.replace(agents=None, pairs=None, random=None, demographics={}, distributions={}, integration=None)
    return plain.demand_only, ["The logit has no random coefficients, so the problem's were left out."]


@dataclass(frozen=True)
class _LinearGmmFit:
    """The estimates of a linear equation, with its residuals and objective there, after a number of GMM `steps`."""

    values: Array
    residuals: Array
    objective: float
    steps: int
    converged: bool
    inference: Inference


def _linear_gmm(problem: Problem, x: Array, y: Array, options: LogitOptions) -> _LinearGmmFit:
    """Estimate y = x b + xi by GMM, where x, (rows, parameters), and y have had the effects absorbed.

    With orthonormal instruments Z and a root A of the weights, each step minimises |A Z'(y - x b)|^2, and so is a
    regression of A Z'y on A Z'x. The first has A = I, which is 2SLS. Each later one weights by the last residuals.
    """
    if options.least_squares:
        basis = basis_of(x)
        n_included = basis.shape[1]
    else:
        basis = problem.instruments.basis
        n_included = problem.instruments.n_included
    x_moments = basis.T @ x
    y_moments = y @ basis

    values = regress(x_moments, y_moments)
    weighting = Weighting()
    rounds = Rounds(options.steps, problem.units)
    while rounds.another(values):
        root = efficient_weights(problem, Moments.of(basis, y - x @ values, n_included), options.weighting)
        values = regress(root @ x_moments, root @ y_moments)
        weighting = Weighting(root, options.weighting, rounds.count)

    residuals = y - x @ values
    moments = Moments.of(basis, residuals, n_included, jacobian=lambda: -x)
    weighted = weighting.root_for(len(y_moments)) @ (y_moments - x_moments @ values)
    return _LinearGmmFit(
        values=values,
        residuals=residuals,
        objective=float(weighted @ weighted),
        steps=rounds.count,
        converged=not rounds.exhausted,
        inference=Inference.of(problem, options, moments, -x_moments, np.diag(problem.units), weighting),
    )


def _warnings(problem: Problem, fit: _LinearGmmFit) -> list[str]:
    """Return the reasons to distrust a fit: unsettled weights, a rho that no utilities give, or too few clusters."""
    warnings = []
    if not fit.converged:
        warnings.append("NOT CONVERGED: the iterated weights did not settle.")
    rho = fit.values[problem.n_beta :]
    out_of_range = ((rho < 0) | (rho >= 1)).any()
    out_of_order = len(problem.spec.nest) == 2 and rho[0] > rho[1]  # The outer nest's comes first.
    if out_of_range or out_of_order:
        warnings.append("Utility maximisation needs rho in [0, 1), and an inner nest's rho at least the outer one's.")
    if fit.inference.caution:
        warnings.append(fit.inference.caution)
    return warnings
