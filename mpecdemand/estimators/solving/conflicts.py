"""Naming the restrictions that make a model infeasible."""

from typing import Any

import numpy as np
from pyomo.core import Block, ConstraintList, NonNegativeReals, Var, quicksum

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import NumericalError, listing
from mpecdemand.estimators.modeling.open_model import OpenModel
from mpecdemand.estimators.modeling.variables import values_of
from mpecdemand.estimators.solving.edits import optimising
from mpecdemand.estimators.solving.optimiser import Optimiser

VIOLATED = 1e-6
ANCHOR = 1e-8


def conflict(model: OpenModel[Any], start: Array) -> str | None:
    """Minimise the total violation of the restrictions, on a copy. Those that resist are at fault."""
    if not model.restrictions:
        return None
    copy = model.clone()
    estimator, restrictions, problem = copy.estimator, copy.restrictions, copy.estimator.problem
    copy.move_to(start)
    copy.root.add_component("least violation", block := Block())
    block.gap, block.relaxed = Var(range(len(restrictions)), domain=NonNegativeReals, initialize=1), ConstraintList()
    owners = []
    for gap, restriction in zip(block.gap.values(), restrictions, strict=True):
        restriction.lift()
        for sign, bound in ((1, restriction.lower), (-1, restriction.upper)):
            if np.isfinite(bound):
                owners.append((block.relaxed.add(sign * (restriction.body - bound) + gap >= 0), restriction.name))
    # A faint pull to the start keeps the parameters that no restriction mentions from drifting.
    pull = quicksum(((v - v.value) / unit) ** 2 for v, unit in zip(estimator.parameters, problem.units, strict=True))
    try:
        with optimising(copy.root, quicksum(block.gap.values()) + ANCHOR * pull):
            point = Optimiser(OpenModel(copy.root), {"max_iter": 200}, fall_back=False).run().point
    except NumericalError:
        return None
    gaps = values_of(block.gap.values())
    if point.violation > VIOLATED or gaps.max() < VIOLATED:
        return None
    duals = dict(zip(map(id, point.program.constraints), np.abs(point.duals), strict=True))
    names = dict.fromkeys(name for relaxed, name in owners if duals.get(id(relaxed), 0) > 1e-4)
    places = [point.program.place(variable) for variable in estimator.parameters]
    limited = [name for name, at in zip(problem.parameter_names, places, strict=True) if at >= 0 and point.at_bound[at]]
    return (
        f"The model is infeasible: no point was found that meets {listing(names, 12)}"
        + (f" within the bounds on {listing(limited)}" if limited else "")
        + f". The least total violation found is {gaps.sum():.3g}. Relax or remove one of them."
    )
