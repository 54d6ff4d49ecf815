"""Naming the constraints that make a model infeasible."""

import numpy as np
from pyomo.core import Block, ConstraintList, NonNegativeReals, Objective, Var, quicksum

from mpecdemand.common.errors import NumericalError, listing
from mpecdemand.modeling.estimator import Estimator
from mpecdemand.modeling.variables import values_of
from mpecdemand.solving.optimiser import Optimiser

VIOLATED = 1e-6
ANCHOR = 1e-8


def conflict(estimator: Estimator, start: np.ndarray) -> str | None:
    """Minimise the total violation of the user's constraints, on a copy. Those that resist are at fault."""
    copy = estimator.model.clone().estimator
    model, constraints = copy.model, copy.user_constraints()
    if not constraints:
        return None
    copy.move_to(start)
    for objective in model.component_data_objects(Objective):
        objective.deactivate()
    block = Block()
    model.add_component("least violation", block)
    block.gap, block.relaxed = Var(range(len(constraints)), domain=NonNegativeReals, initialize=1), ConstraintList()
    owners = []
    for k, constraint in enumerate(constraints):
        constraint.deactivate()
        for sign, bound in ((1, constraint.lb), (-1, constraint.ub)):
            if bound is not None:
                owners.append((block.relaxed.add(sign * (constraint.body - bound) + block.gap[k] >= 0), constraint))
    # A faint pull to the start keeps the parameters that no constraint mentions from drifting.
    pull = quicksum(
        ((v - v.value) / p.unit) ** 2 for v, p in zip(copy.parameters, copy.problem.parameters, strict=True)
    )
    block.total = Objective(expr=quicksum(block.gap.values()) + ANCHOR * pull)
    try:
        point = Optimiser(copy, {"max_iter": 200}, fall_back=False).run().point
    except NumericalError:
        return None
    gaps = values_of(block.gap.values())
    if point.violation > VIOLATED or gaps.max() < VIOLATED:
        return None
    duals = dict(zip(map(id, point.program.constraints), np.abs(point.duals), strict=True))
    names = dict.fromkeys(constraint.name for relaxed, constraint in owners if duals[id(relaxed)] > 1e-4)
    variables = point.program.variables
    limited = [
        v.name
        for v, hit in zip(variables, point.at_bound, strict=True)
        if hit and v.parent_component() is not block.gap
    ]
    limited = [name for name in limited if not name.startswith("slack")]
    return (
        f"The model is infeasible: no point was found that meets {listing(names, 12)}"
        + (f" within the bounds on {listing(limited)}" if limited else "")
        + f". The least total violation found is {gaps.sum():.3g}. Relax or remove one of them."
    )
