"""Noticing a taste parameter that has run off to where the criterion no longer depends on it."""

from typing import Any

import numpy as np

from mpecdemand.estimators.modeling.open_model import OpenModel

SUSPECT = {False: 30.0, True: 4.0}  # In units, for an ordinary taste and for one inside an exponential.
LEVEL = 1e-3  # Of the criterion.


def runaway(model: OpenModel[Any], stationary: bool = True) -> int | None:
    """The place of a parameter that is absurd, or is very large and can double at no cost."""
    problem, (lower, upper) = model.estimator.problem, model.limits
    values = model.values()
    for p in np.argsort(-np.abs(values[: len(lower)] / problem.units)).tolist():
        parameter, size = problem.parameters[p], abs(values[p] / problem.units[p])
        if (
            parameter.absurd == np.inf
            or size < SUSPECT[parameter.logarithmic]
            or not lower[p] < 2 * values[p] < upper[p]
        ):
            continue
        if not model.has_own_objective:
            continue
        if size > parameter.absurd or (stationary and model.is_bare and _doubles_freely(model, p)):
            return p
    return None


def _doubles_freely(model: OpenModel[Any], p: int) -> bool:
    estimator, values, height = model.estimator, model.values(), model.estimator.criterion()
    lower, upper = (ends.copy() for ends in model.limits)
    here = estimator.scout(estimator.inversion.utilities, lower, upper)
    if here is None or (rise := here.rise_from_doubling(values, p)) is None or rise > LEVEL * 10 * height + 1e-9:
        return False
    lower[p] = upper[p] = values[p] = 2 * values[p]
    found = estimator.scout(estimator.inversion.another(), lower, upper).descend(values)
    return found is not None and found.objective <= height * (1 + LEVEL) + 1e-9


def explain(model: OpenModel[Any], p: int) -> str:
    problem = model.estimator.problem
    name, value, count = (
        problem.parameters[p].name,
        model.estimator.parameters[p].value,
        problem.population.counts.max(),
    )
    return (
        f"{name} has run off to {value:.3g}, where a few of the {count:,} simulated consumers make all the choices and "
        "the criterion is flat. Give a finer integration rule, bound it, or drop it: the instruments do not hold it."
    )
