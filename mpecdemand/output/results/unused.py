"""Notes on the options and arguments that a fit accepted, and that can have no effect on it.

An option counts as given if its value is not the default. Each function here yields (name, reason) for those that were
given in vain, where the reason ends the sentence "<name> had no effect, since ...".
"""

from collections.abc import Iterator
from typing import Any

from mpecdemand.data.problem.problem import Problem
from mpecdemand.inference.weighting import first_kind
from mpecdemand.output.results.methods import MethodTraits, traits_of

Unused = Iterator[tuple[str, str]]

NO_RANDOM = "there is no random coefficient"
NO_NONLINEAR = "there is no random coefficient or nest"
NO_AGENTS = "the model uses no demographics or nodes from an agents table"
NO_DRAWS = "nothing is drawn"

# The default of FRAC's `replications`. The options' classes belong to a later layer, which this one cannot import.
DEFAULT_REPLICATIONS = 100


def unused_notes(method: str, problem: Problem, options: dict[str, Any]) -> list[str]:
    """Return a sentence for each reason, which names all the arguments and options that it made idle."""
    traits = traits_of(method)
    names_by_reason: dict[str, list[str]] = {}
    for name, reason in (*_problem_arguments(traits, problem, options), *_options(traits, problem, options)):
        names_by_reason.setdefault(reason, []).append(name)
    return [f"{' and '.join(names)} had no effect, since {reason}." for reason, names in names_by_reason.items()]


def _problem_arguments(traits: MethodTraits, problem: Problem, options: dict[str, Any]) -> Unused:
    """Yield the idle arguments of `Problem`."""
    spec = problem.spec
    if spec.cluster and not _uses_clusters(traits, problem, options):
        yield "cluster", "the errors are not clustered. Give se='cluster'"
    if spec.rho != "common" and not spec.nest:
        yield "rho", "there is no nest"
    if spec.supply_form != "linear" and not spec.supply:
        yield "supply_form", "there is no supply"
    if traits.has_tastes:
        yield from _taste_arguments(problem)
    if traits.uses_inequalities and spec.instruments:
        # The instruments serve only to predict endogenous regressors, when the cubes are cut by the default variables.
        predicts = options["continuous"] is None and any(map(problem.uses, problem.endogenous))
        if not predicts:
            yield "instruments", "the cubes are cut by continuous and discrete alone"


def _taste_arguments(problem: Problem) -> Unused:
    """Yield the idle arguments of `Problem` that describe consumers' tastes."""
    spec = problem.spec
    n_random = problem.taste_model.n_nodes
    if spec.covariance != "diagonal" and n_random < 2:
        yield "covariance", "it takes two random coefficients"
    if spec.integration and not n_random:
        yield "integration", NO_RANDOM
    if problem.population.agent_rows is None:
        if problem.agent_table is not None and problem.tastes.n_tastes:
            yield "agents", NO_AGENTS
        if spec.agent_weights != "probability":
            yield "agent_weights", NO_AGENTS


def _options(traits: MethodTraits, problem: Problem, options: dict[str, Any]) -> Unused:
    """Yield the idle options of the estimator."""
    resampled = options.get("se") == "jackknife" or options.get("bootstrap")
    if options.get("small_sample") and resampled:
        yield "small_sample", "the errors come from resampling"
    if traits.has_gmm_steps and options.get("weighting") != "robust" and not _gmm_weighting(problem, options):
        yield "weighting", "one step has 2SLS weights"
    if traits.has_factors and options.get("weighting") != "printed":
        weights_differ = options.get("factors") and len(problem.instruments.excluded) > 1
        if not weights_differ:
            yield "weighting", "it takes factors and two instruments"
    if traits.is_expansion:
        yield from _expansion_options(problem, options)
    if traits.has_model:
        yield from _solve_options(traits, problem, options)


def _expansion_options(problem: Problem, options: dict[str, Any]) -> Unused:
    """Yield the idle options among those that only FRAC has."""
    if options.get("correction") != "bootstrap":
        if options.get("replications") != DEFAULT_REPLICATIONS:
            yield "replications", "the correction is not the bootstrap"
        if options.get("seed") and not options.get("optimal_instruments"):
            yield "seed", NO_DRAWS
    if not problem.taste_model.n_nodes:
        if options.get("third_moments"):
            yield "third_moments", NO_RANDOM
        if options.get("fourth_order"):
            yield "fourth_order", NO_RANDOM
        if options.get("negative_variances") != "drop":
            yield "negative_variances", NO_RANDOM
    if options.get("correction") != "none" and not problem.tastes.n_tastes:
        yield "correction", "the regression is exact here"


def _solve_options(traits: MethodTraits, problem: Problem, options: dict[str, Any]) -> Unused:
    """Yield the idle options among those of every estimator that solves a Pyomo model."""
    starts = options.get("starts")
    has_one_start = starts == 1 or (starts == "auto" and options.get("start"))
    draws = not has_one_start or options.get("bootstrap") or traits.uses_inequalities
    if options.get("seed") and not draws:
        yield "seed", NO_DRAWS
    if options.get("signed_sigma") and not problem.taste_model.n_nodes:
        yield "signed_sigma", "there is no sigma"
    if problem.tastes.n_theta:
        return
    # The mean utilities are the log odds here, so there are no shares to invert.
    if options.get("inversion") != "newton":
        yield "inversion", NO_NONLINEAR
    if starts not in (1, "auto") and not problem.indices_of("kappa") and not problem.indices_of("phi"):
        yield "starts", NO_NONLINEAR
    if options.get("formulation") in ("full", "reduced") and not traits.has_factors and not problem.has_more_moments:
        yield "formulation", NO_NONLINEAR


def _uses_clusters(traits: MethodTraits, problem: Problem, options: dict[str, Any]) -> bool:
    """Say whether the problem's clusters enter the standard errors or the weights."""
    return (
        options.get("se") in ("cluster", "jackknife")
        or traits.uses_inequalities
        or _gmm_weighting(problem, options) == "cluster"
    )


def _gmm_weighting(problem: Problem, options: dict[str, Any]) -> str | None:
    """Return the `weighting` option if any step of GMM estimates its weights by it, and otherwise None."""
    has_later_step = options.get("steps", 1) != 1 or (options.get("optimal_instruments") and problem.has_more_moments)
    if has_later_step or first_kind(problem, options.get("first_weights")) == "start":
        return options["weighting"]
    return None
