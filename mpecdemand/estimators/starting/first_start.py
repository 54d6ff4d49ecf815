"""Where a restricted model's first solve starts.

FRAC approximates the unrestricted estimator, and can allow only for limits on taste parameters. Other restrictions
imposed at FRAC's point often lead to a poor local minimum, so a copy is solved without them first.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from mpecdemand.common.errors import InputError, NumericalError
from mpecdemand.estimators.demand_program import DemandProgram
from mpecdemand.solver.components.variables import set_values, values_of
from mpecdemand.solver.open_model import OpenModel
from mpecdemand.solver.optimiser import Optimiser
from mpecdemand.solver.restrictions.reading import Restriction

# The free solve is only a start. One that has not converged by then is abandoned for FRAC's point.
MOST_ITERATIONS = 60


def is_untouched(model: OpenModel[DemandProgram]) -> bool:
    """Say whether the free parameters still hold FRAC's values, so that the start is ours to improve."""
    program = model.program
    free = np.array([not variable.fixed for variable in program.parameters])
    return not program.options.start and np.array_equal(
        values_of(program.parameters)[free], program.started.values[free]
    )


def move_to_first_start(model: OpenModel[DemandProgram], optimiser: Optimiser) -> None:
    """Run FRAC again if the limits have changed, and then solve without the restrictions that it cannot allow for."""
    program, (lower, upper) = model.program, model.limits
    if not np.array_equal((lower, upper), (program.started.lower, program.started.upper)):
        program.start(lower, upper)
    if not _to_lift(model) or (lower == upper)[program.problem.n_beta :].all() or optimiser.solver:
        return
    copy = model.clone()
    for restriction in _to_lift(copy):
        restriction.lift()
    if not any(r.unknown is None and r.is_equality for r in copy.reread().restrictions):
        _leave_out_quantities(copy.program)
    with copy.optimising(copy.program.criterion) as free, suppress(InputError, NumericalError):
        free.program.start(*free.limits)
        limited = {"max_iter": MOST_ITERATIONS, **program.options.ipopt, **optimiser.ipopt}
        if replace(optimiser, model=free, ipopt=limited, fall_back=False).run().converged:
            model.move_to(free.values()[: len(program.parameters) + len(program.extra_variables)])
            set_values(program.parameters, values_of(program.parameters).clip(lower, upper))


def _to_lift(model: OpenModel[DemandProgram]) -> list[Restriction]:
    """Return the restrictions that FRAC cannot allow for.

    Equalities stay if the instruments are too few without them.
    """
    program, users = model.program, {id(variable) for variable in model.users_variables}
    chosen = [
        r
        for r in model.restrictions
        if (r.unknown is None or r.unknown < program.problem.n_beta) and id(r.component) not in users
    ]
    if model.n_free + sum(r.is_equality for r in chosen) > program.n_moments:
        return [restriction for restriction in chosen if not restriction.is_equality]
    return chosen


def _leave_out_quantities(copy: DemandProgram) -> None:
    """Spare a copy's solves the economic quantities, when nothing in it uses them."""
    copy.optional_dependents.clear()
    if (quantities := copy.model.component("quantities")) is not None:
        quantities.deactivate()
