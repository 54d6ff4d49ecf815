"""Where a restricted model's first solve starts.

FRAC approximates the unrestricted estimator. Restrictions imposed at FRAC's point often lead to a poor local minimum,
so the model is solved without them first.
"""

from contextlib import ExitStack, suppress
from dataclasses import replace

import numpy as np

from mpecdemand.common.errors import InputError, NumericalError
from mpecdemand.modeling.variables import limits_of, set_values, values_of
from mpecdemand.solving.edits import freed, optimising, switched_off
from mpecdemand.solving.optimiser import Optimiser

MOST_ITERATIONS = 60


def approach(optimiser: Optimiser) -> None:
    estimator, model = optimiser.estimator, optimiser.estimator.model
    (lower, upper), constraints = limits_of(estimator.parameters), estimator.user_constraints()
    if not np.array_equal((lower, upper), estimator.built_limits):
        estimator.start()
    held = [p for p in estimator.demand.statistic.places if lower[p] > -np.inf or upper[p] < np.inf]
    if estimator.n_free + sum(estimator.parameters[p].fixed for p in held) > len(estimator.demand.outputs):
        held = []
    if not (held or constraints) or all(variable.fixed for variable in estimator.demand.theta) or optimiser.solver:
        return
    start, converged = values_of(estimator.decision_variables()), False
    with ExitStack() as stack, suppress(InputError, NumericalError):
        stack.enter_context(switched_off(constraints))
        stack.enter_context(optimising(model, model.criterion))
        stack.enter_context(freed([estimator.parameters[p] for p in held], [(None, None)] * len(held)))
        stack.enter_context(estimator.without_quantities())
        estimator.start()
        limited = {"max_iter": MOST_ITERATIONS, **estimator.options.ipopt, **optimiser.ipopt}
        converged = replace(optimiser, ipopt=limited, fall_back=False).run().converged
    if not converged:
        estimator.move_to(start)
    set_values(estimator.parameters, values_of(estimator.parameters).clip(lower, upper))
