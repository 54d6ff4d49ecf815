"""From a first fit to the problem with Conlon and Gortmaker's optimal micro moments."""

from mpecdemand.common.errors import InputError
from mpecdemand.data.problem.problem import Problem
from mpecdemand.output.results.results import Results


def with_optimal_surveys(fit: Results) -> Problem:
    """The fit's problem, in which each survey that has `data` matches its mean scores in place of its own moments.

    Parameters
    ----------
    fit
        A converged `mpec` fit, at whose estimates the scores are taken.
    """
    problem, surveys = fit.problem, fit.problem.spec.surveys
    if not fit.converged or not any("data" in survey for survey in surveys.values()):
        raise InputError("Optimal micro moments need a converged mpec fit, with a survey whose rows are given as data.")
    changes = {"moments": [], "covariance": None, "scores": fit.params.iloc[problem.theta].to_dict()}
    return problem.replace(surveys={name: own | changes if "data" in own else own for name, own in surveys.items()})
