"""Where a restricted model's first solve starts.

FRAC approximates the unrestricted estimator, and can allow only for limits on taste parameters. Other restrictions
imposed at FRAC's point often lead to a poor local minimum, so a copy is solved without them first.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mpecdemand.common.errors import InputError, NumericalError
from mpecdemand.estimators.modeling.open_model import OpenModel
from mpecdemand.estimators.modeling.restrictions import Restriction
from mpecdemand.estimators.modeling.variables import set_values, values_of
from mpecdemand.estimators.solving.edits import optimising
from mpecdemand.estimators.solving.optimiser import Optimiser

MOST_ITERATIONS = 60


def is_untouched(model: OpenModel[Any]) -> bool:
    """Whether the free parameters still hold FRAC's values."""
    estimator = model.estimator
    free = np.array([not variable.fixed for variable in estimator.parameters])
    same = np.array_equal(values_of(estimator.parameters)[free], estimator.started[0][free])
    return same and not estimator.options.start


def move_to_first_start(optimiser: Optimiser) -> None:
    model, estimator = optimiser.model, optimiser.model.estimator
    lower, upper = model.limits
    if not np.array_equal((lower, upper), estimator.started[1:]):
        estimator.start(lower, upper)
    if not _to_lift(model) or (lower == upper)[estimator.problem.n_beta :].all() or optimiser.solver:
        return
    copy = model.clone()
    for restriction in _to_lift(copy):
        restriction.lift()
    free = OpenModel[Any](copy.root)
    if not any(r.parameter is None and r.is_equality for r in free.restrictions):
        free.estimator.leave_out_quantities()
    with optimising(free.root, free.estimator.criterion), suppress(InputError, NumericalError):
        free.estimator.start(*free.limits)
        limited = {"max_iter": MOST_ITERATIONS, **estimator.options.ipopt, **optimiser.ipopt}
        if replace(optimiser, model=free, ipopt=limited, fall_back=False).run().converged:
            model.move_to(free.values()[: len(estimator.parameters) + len(estimator.effects)])
            set_values(estimator.parameters, values_of(estimator.parameters).clip(lower, upper))


def _to_lift(model: OpenModel[Any]) -> list[Restriction]:
    """Equalities stay if the model would have too few instruments without them."""
    estimator, users = model.estimator, {id(variable) for variable in model.users_variables}
    chosen = [
        r
        for r in model.restrictions
        if (r.parameter is None or r.parameter < estimator.problem.n_beta) and id(r.component) not in users
    ]
    if model.n_free + sum(r.is_equality for r in chosen) > estimator.n_moments:
        return [restriction for restriction in chosen if not restriction.is_equality]
    return chosen
