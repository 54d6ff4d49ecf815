"""Noticing a taste parameter that has run off to where the criterion no longer depends on it.

Far out, a few simulated consumers make all the choices, the gradient vanishes, and a solver reports success.
"""

import numpy as np

from mpecdemand.estimators.demand_program import DemandProgram
from mpecdemand.solver.open_model import OpenModel

# A taste is examined once it moves utility by this much, which is many times the logit error's spread of 1.3.
SUSPECT = 30.0
# The same for a parameter inside an exponential, since exp(4) is about 50.
SUSPECT_LOGARITHMIC = 4.0
# The criterion is flat if doubling the parameter raises it by less than this fraction.
LEVEL = 1e-3
# The rise is first predicted from the Jacobian. That is rough, so the exact test is run if it is within this factor.
PREDICTION_SLACK = 10
# A rise too small to matter where the criterion is zero.
NO_RISE = 1e-9


def runaway(model: OpenModel[DemandProgram], stationary: bool) -> int | None:
    """Return the index of a parameter that is absurd, or that is very large and can double at no cost, or None."""
    if not model.has_own_objective:
        return None
    problem, (lower, upper) = model.program.problem, model.limits
    values = model.values()[: len(lower)]
    sizes = np.abs(values / problem.units)
    for p in np.argsort(-sizes).tolist():
        parameter = problem.parameters[p]
        suspect = sizes[p] >= (SUSPECT_LOGARITHMIC if parameter.logarithmic else SUSPECT)
        if parameter.absurd == np.inf or not suspect or not lower[p] < 2 * values[p] < upper[p]:
            continue
        if sizes[p] > parameter.absurd or (stationary and model.is_bare and _doubles_freely(model, p)):
            return p
    return None


def explain(model: OpenModel[DemandProgram], p: int) -> str:
    """Return what the user is told about a parameter that has run off."""
    program = model.program
    return (
        f"{program.unknowns[p].name} has run off to {program.parameters[p].value:.3g}, where a few of the "
        f"{program.problem.population.counts.max():,} simulated consumers make all the choices and the criterion is "
        "flat. Give a finer integration rule, bound it, or drop it: the instruments do not hold it."
    )


def _doubles_freely(model: OpenModel[DemandProgram], p: int) -> bool:
    program, plan = model.program, model.program.search_plan
    if program.stage.criterion is None:
        return False
    values, criterion = model.values(), program.criterion()
    lower, upper = (ends.copy() for ends in model.limits)
    spread = plan.exact_scout(model, lower, upper).spreads(values, program.evaluator.warm_start)[p]
    if (values[p] / program.units[p] / spread) ** 2 > PREDICTION_SLACK * LEVEL * criterion + NO_RISE:
        return False
    lower[p] = upper[p] = values[p] = 2 * values[p]
    found = plan.exact_scout(model, lower, upper).descend(values)
    return found is not None and found.objective <= criterion * (1 + LEVEL) + NO_RISE
