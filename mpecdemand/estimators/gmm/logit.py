"""The plain and the nested logit, by linear GMM."""

from dataclasses import dataclass

import numpy as np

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
    notes = []
    if problem.population.pairs is not None and problem.population.pairs.barriers is not None:
        problem.refuse_pairs("The logit")
    if problem.tastes.n_tastes:
        notes.append("The logit has no random coefficients, so the problem's were left out.")
        problem = problem.replace(
            agents=None, pairs=None, random=None, demographics={}, distributions={}, integration=None
        )
    problem = problem.demand_only
    problem.require_positive_shares()
    require_flag("least_squares", options.least_squares)
    if not options.least_squares:
        problem.require_instruments(len(problem.parameters))
    options.require_clusters(problem)
    equation = Equation(problem, problem.shares)
    raw = stack(equation.mean_terms())
    x, y = problem.effects.absorb(raw), problem.effects.absorb(equation.log_odds)
    units, basis = problem.units, basis_of(x) if options.least_squares else problem.instruments.basis
    if options.least_squares:
        notes.append("Least squares is biased if prices, or shares within nests, respond to unobserved quality.")
    slopes, targets, rounds, weights = basis.T @ x, y @ basis, Rounds(options.steps, units), None
    values, included = (
        regress(slopes, targets),
        len(slopes) if options.least_squares else problem.instruments.n_included,
    )
    while rounds.another(values):
        weights = efficient_weights(problem, Moments.of(basis, y - x @ values, included), options.weighting)
        values = regress(weights @ slopes, weights @ targets)
    residuals, names = y - x @ values, problem.parameter_names
    weighting = Weighting(weights, None if weights is None else options.weighting, rounds.count)
    sample = Moments.of(basis, residuals, included, lambda: -x)
    inference = Inference.of(problem, options, sample, -slopes, np.diag(units), weighting)
    if len(inference.unidentified):
        lost = listing(names[p] for p in inference.unidentified)
        raise InputError(f"The instruments cannot identify {lost}. Add instruments that move them, or drop the terms.")
    rho = values[problem.n_beta :]
    problems = ["NOT CONVERGED: the iterated weights did not settle."] if rounds.exhausted else []
    if ((rho < 0) | (rho >= 1)).any() or (len(problem.spec.nest) == 2 and rho[0] > rho[1]):
        problems.append("Utility maximisation needs rho in [0, 1), and an inner nest's rho at least the outer one's.")
    problems += filter(None, [inference.caution])
    notes += inference.remarks
    for note in problems:
        warn(note)
    moments = targets - slopes @ values if weights is None else weights @ (targets - slopes @ values)
    delta = equation.log_odds - raw[:, problem.n_beta :] @ rho
    fit = Results(
        "logit",
        problem,
        *labelled(names, values, inference.cov, {}),
        float(moments @ moments),
        not rounds.exhausted,
        RowValues(problem.shares, residuals, delta, inference.influence),
        recorded(options),
        details=describe_model(problem)
        | {
            "Weighting": describe_weights(problem, options, rounds.count),
            "Standard errors": describe_errors(problem, options.se, options.small_sample),
            "Instruments": "none (least squares)" if options.least_squares else describe_instruments(problem),
        },
        statistics=inference.statistics,
        notes=[*(() if options.least_squares else problem.instruments.notes), *notes, *problems],
    )
    return examined(fit)
