"""The distance-metric test of a model's restrictions."""

from collections.abc import Collection
from contextlib import ExitStack
from typing import Any

import numpy as np

from mpecdemand.common.errors import InputError, NumericalError, silenced, suggestion
from mpecdemand.experiments.baseline import solved_copy
from mpecdemand.kernel.threads import block_threads
from mpecdemand.modeling.estimator import Estimator
from mpecdemand.modeling.variables import limits_of, values_of
from mpecdemand.results.hypotheses import ChiSquaredTest
from mpecdemand.solving.edits import freed, optimising, switched_off
from mpecdemand.solving.optimiser import Optimiser
from mpecdemand.solving.outcome import Outcome
from mpecdemand.solving.reporting import Report
from mpecdemand.solving.solve import solve


def distance_test(model: Any, restrictions: Collection[str] | None = None) -> ChiSquaredTest:
    """Test the model's constraints, bounds and fixed parameters by the rise in the criterion that they cause.

    Both fits use the free fit's weights. `restrictions` names the constraints or parameters to test; by default all.
    """
    estimator, _ = solved_copy(model)
    problem, copy, restricted = estimator.problem, estimator.model, values_of(estimator.decision_variables())
    defaults = [parameter.default_bounds(estimator.options.signed_sigma) for parameter in problem.parameters]
    lower, upper = limits_of(estimator.parameters)
    held = {
        name: p
        for p, name in enumerate(problem.parameter_names)
        if lower[p] > defaults[p][0] or upper[p] < defaults[p][1]
    }
    constraints = estimator.user_constraints()
    known = [*held, *dict.fromkeys(c.parent_component().name for c in constraints)]
    chosen = known if restrictions is None else [restrictions] if isinstance(restrictions, str) else list(restrictions)
    for unknown in set(chosen) - set(known):
        raise InputError(f"'{unknown}' is not a restriction of this model. {suggestion(unknown, known)}")
    if not chosen:
        raise InputError("The model has no restriction to test. Add a constraint, or fix a parameter.")
    places = [p for name, p in held.items() if name in chosen]
    constraints = [c for c in constraints if c.parent_component().name in chosen]
    with block_threads(), optimising(copy, copy.criterion), silenced():
        with ExitStack() as stack:
            stack.enter_context(switched_off(constraints))
            wider = [(min(lower[p], defaults[p][0]), max(upper[p], defaults[p][1])) for p in places]
            stack.enter_context(freed([estimator.parameters[p] for p in places], wider))
            if estimator.n_free > len(estimator.demand.outputs):
                raise InputError("Without the restrictions there are too few instruments. Name fewer restrictions.")
            estimator.start()
            free_fit = solve(copy)
            (unit, note), least = estimator.chi_squared_unit(), estimator.criterion() if free_fit.converged else np.inf
            # FRAC's start may lead to a worse minimum than the restricted fit does.
            if Optimiser(estimator).converge_from(restricted) is not None:
                least = min(least, estimator.criterion())
        outcome = Optimiser(estimator).converge_from(restricted)
        if outcome is None or not np.isfinite(least):
            raise NumericalError("The free or the restricted fit did not converge, so there is no test.")
        rise, (df, one_sided) = (
            max(estimator.criterion() - least, 0.0),
            _count(estimator, outcome, places, constraints, defaults),
        )
    if np.isnan(unit):
        return ChiSquaredTest("Rise in the criterion", rise, df, np.nan, note)
    if one_sided:
        note = f"A restriction is an inequality or lies on a bound, so the p-value is only approximate. {note}".strip()
    return (
        ChiSquaredTest.of("Distance-metric test", rise / unit, df, note)
        if df
        else ChiSquaredTest("Distance-metric test", 0.0, 0, 1.0, "No restriction binds.")
    )


def _count(
    estimator: Estimator, outcome: Outcome, places: list[int], constraints: list[Any], defaults: list[Any]
) -> tuple[int, bool]:
    """How many independent restrictions hold at the restricted fit, and whether any is one-sided."""
    point, tested = outcome.point, {id(constraint) for constraint in constraints}
    rows = np.zeros(len(point.multipliers), dtype=bool)
    rows[: len(point.program.constraints)] = [id(constraint) in tested for constraint in point.program.constraints]
    active = point.equalities | point.binding
    moving = np.array([place for v in estimator.parameters if (place := point.program.place(v)) >= 0])
    ranks = (
        [np.linalg.matrix_rank(point.tangents(moving, held)[moving], tol=1e-9) for held in (active & ~rows, active)]
        if tested
        else [0, 0]
    )
    flags, names = Report(estimator, outcome).flags, estimator.problem.parameter_names
    pinned = [p for p in places if names[p] in flags]
    edge = any(flags[names[p]] != "fixed" or estimator.parameters[p].value in defaults[p] for p in pinned)
    return int(ranks[0] - ranks[1]) + len(pinned), edge or bool((point.binding & rows).any())
