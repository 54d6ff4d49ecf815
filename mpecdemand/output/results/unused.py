"""Notes on the options and arguments that a fit accepted, and that can have no effect on it."""

from collections.abc import Iterator
from typing import Any

from mpecdemand.data.problem.problem import Problem
from mpecdemand.inference.weighting import first_kind

# The name, whether it was given, and the reason if it is idle.
Finding = tuple[str, Any, str | None]


def unused_notes(method: str, problem: Problem, options: dict[str, Any]) -> list[str]:
    findings = [*_of_problem(method, problem, options), *_of_options(method, problem, options)]
    by_reason: dict[str, list[str]] = {}
    for name, given, reason in findings:
        if given and reason:
            by_reason.setdefault(reason, []).append(name)
    return [f"{' and '.join(names)} had no effect, since {reason}." for reason, names in by_reason.items()]


def _unless(condition: Any, reason: str) -> str | None:
    return None if condition else reason


def _of_problem(method: str, problem: Problem, options: dict[str, Any]) -> Iterator[Finding]:
    spec, n_nodes, has_agents = problem.spec, problem.taste_model.n_nodes, problem.population.agent_rows is not None
    clustered = (
        options.get("se") in ("cluster", "jackknife") or method == "bounds" or _weights(problem, options) == "cluster"
    )
    yield "cluster", spec.cluster, _unless(clustered, "the errors are not clustered. Give se='cluster'")
    yield "rho", spec.rho != "common", _unless(spec.nest, "there is no nest")
    yield "supply_form", spec.supply_form != "linear", _unless(spec.supply, "there is no supply")
    if method == "logit":
        return
    yield "covariance", spec.covariance != "diagonal", _unless(n_nodes > 1, "it takes two random coefficients")
    yield "integration", spec.integration, _unless(n_nodes, "there is no random coefficient")
    unused_agents = _unless(has_agents, "the model uses no demographics or nodes from an agents table")
    yield "agents", problem.agent_table is not None and problem.tastes.n_tastes, unused_agents
    yield "agent_weights", spec.agent_weights != "probability", unused_agents
    if method == "bounds":
        predicted = options["continuous"] is None and any(map(problem.uses, problem.endogenous))
        yield "instruments", spec.instruments, _unless(predicted, "the cubes are cut by continuous and discrete alone")


def _weights(problem: Problem, options: dict[str, Any]) -> str | None:
    """The kind of GMM weights, if any step has them."""
    first = first_kind(problem, options.get("first_weights"))
    later = options.get("steps", 1) != 1 or (options.get("optimal_instruments") and problem.has_more_moments)
    return options["weighting"] if later or first == "start" else None


def _of_options(method: str, problem: Problem, options: dict[str, Any]) -> Iterator[Finding]:
    given, tastes = options.get, problem.tastes
    resampled = given("se") == "jackknife" or given("bootstrap")
    yield "small_sample", given("small_sample"), _unless(not resampled, "the errors come from resampling")
    if method in ("logit", "mpec"):
        yield (
            "weighting",
            given("weighting") != "robust",
            _unless(_weights(problem, options), "one step has 2SLS weights"),
        )
    if method == "lsmd":
        reason = _unless(
            given("factors") and len(problem.instruments.excluded) > 1, "it takes factors and two instruments"
        )
        yield "weighting", given("weighting") != "printed", reason
    if method == "frac":
        bootstrapped, spreads = given("correction") == "bootstrap", problem.taste_model.n_nodes
        yield "replications", given("replications") != 100, _unless(bootstrapped, "the correction is not the bootstrap")
        yield "seed", given("seed"), _unless(bootstrapped or given("optimal_instruments"), "nothing is drawn")
        for name in ("third_moments", "fourth_order"):
            yield name, given(name), _unless(spreads, "there is no random coefficient")
        yield (
            "negative_variances",
            given("negative_variances") != "drop",
            _unless(spreads, "there is no random coefficient"),
        )
        yield "correction", given("correction") != "none", _unless(tastes.n_tastes, "the regression is exact here")
    elif method != "logit":
        searched = given("starts") != 1 and not (given("starts") == "auto" and given("start"))
        nonlinear = _unless(tastes.n_theta, "there is no random coefficient or nest")
        yield "seed", given("seed"), _unless(searched or given("bootstrap") or method == "bounds", "nothing is drawn")
        yield "signed_sigma", given("signed_sigma"), _unless(problem.taste_model.n_nodes, "there is no sigma")
        yield "inversion", given("inversion") != "newton", nonlinear
        if not problem.places("kappa") and not problem.places("phi"):
            yield "starts", given("starts") not in (1, "auto"), nonlinear
        if method != "lsmd" and not problem.has_more_moments:
            yield "formulation", given("formulation") in ("full", "reduced"), nonlinear
