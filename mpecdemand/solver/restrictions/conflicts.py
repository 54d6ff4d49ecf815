"""Naming the restrictions that make a model infeasible."""

from typing import Any

import numpy as np
from pyomo.core import Block, ConstraintList, NonNegativeReals, Var, quicksum

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import NumericalError, listing
from mpecdemand.solver.components.variables import values_of
from mpecdemand.solver.open_model import OpenModel
from mpecdemand.solver.optimiser import Optimiser
from mpecdemand.solver.program import Program

# A violation past this is real, and not what is left of a solver's tolerance.
VIOLATED = 1e-6
# The weight of a pull toward the start. It keeps the unknowns that no restriction mentions from drifting, and is too
# faint to hold a violation above VIOLATED.
ANCHOR = 1e-8
# A gap costs one, so a restriction that takes part in the conflict has a multiplier far above this, and others none.
RESISTING = 1e-4
# This solve only words a failure, so it is not given long.
MOST_ITERATIONS = 200


def find_conflict(model: OpenModel[Program], start: Array) -> str | None:
    """Return sentences that name the restrictions which cannot hold together, or None if none are found.

    On a copy, each restriction is relaxed by a gap, and the sum of the gaps is minimised from `start`. The restrictions
    that resist are at fault. The search is local, so a feasible point may lie elsewhere.
    """
    if not model.restrictions:
        return None
    copy = model.clone()
    copy.move_to(start)
    gaps, relaxed_rows = _relax(copy)
    unknowns = copy.program.unknowns
    distance = quicksum(((u.variable - u.variable.value) / u.unit) ** 2 for u in unknowns)
    try:
        with copy.optimising(quicksum(gaps) + ANCHOR * distance) as relaxed:
            point = Optimiser(relaxed, {"max_iter": MOST_ITERATIONS}, objective_scale=1.0, fall_back=False).run().point
    except NumericalError:
        return None
    if point.violation > VIOLATED or values_of(gaps).max() < VIOLATED:
        return None
    multipliers = dict(zip(map(id, point.program.constraints), np.abs(point.duals), strict=True))
    names = dict.fromkeys(name for row, name in relaxed_rows if multipliers.get(id(row), 0) > RESISTING)
    columns = {unknown.name: point.program.place(unknown.variable) for unknown in unknowns}
    limited = [name for name, column in columns.items() if column >= 0 and point.at_bound[column]]
    return (
        f"The model is infeasible: no point was found that meets {listing(names, 12)}"
        + (f" within the bounds on {listing(limited)}" if limited else "")
        + f". The least total violation found is {values_of(gaps).sum():.3g}. Relax or remove one of them."
    )


def _relax(copy: OpenModel[Program]) -> tuple[list[Any], list[tuple[Any, str]]]:
    """Replace each restriction by rows that a gap loosens. Returns the gaps, and each row with its owner's name."""
    restrictions = copy.restrictions
    copy.root.add_component("least violation", block := Block())
    block.gap = Var(range(len(restrictions)), domain=NonNegativeReals, initialize=1)
    block.relaxed = ConstraintList()
    rows = []
    for gap, restriction in zip(block.gap.values(), restrictions, strict=True):
        restriction.lift()
        for sign, bound in ((1, restriction.lower), (-1, restriction.upper)):
            if np.isfinite(bound):
                rows.append((block.relaxed.add(sign * (restriction.body - bound) + gap >= 0), restriction.name))
    return list(block.gap.values()), rows
