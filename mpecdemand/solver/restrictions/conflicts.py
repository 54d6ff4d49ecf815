"""Naming the restrictions that make a model infeasible.

There are two ways. `find_conflict` relaxes them all at once and reads the multipliers, in one solve of a smooth
program. `conflict_by_lifting` removes them in turn, which takes a solve for each, but works with any solver.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import Block, ConstraintList, NonNegativeReals, Var, quicksum

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import NumericalError, listing
from mpecdemand.solver.components.declared import name_in
from mpecdemand.solver.components.variables import values_of
from mpecdemand.solver.open_model import OpenModel
from mpecdemand.solver.optimiser import Optimiser
from mpecdemand.solver.outcome import VIOLATED
from mpecdemand.solver.program import Program
from mpecdemand.solver.restrictions.reading import Restriction, lifted

# The weight of a pull toward the start. It keeps the unknowns that no restriction mentions from drifting, and is too
# faint to hold a violation above VIOLATED.
ANCHOR = 1e-8
# A gap costs one, so a restriction that takes part in the conflict has a multiplier far above this, and others none.
RESISTING = 1e-4
# This solve only words a failure, so it is not given long.
MOST_ITERATIONS = 200
# Lifting takes many solves, and each needs only to become feasible, so each is given half as long.
MOST_ITERATIONS_WHEN_LIFTING = 100
# Past this many restrictions, they are lifted by whole components. It trades a sharper answer for fewer solves.
MOST_LIFTED_SINGLY = 24
# A message lists this many restrictions, which is about two lines.
MOST_NAMED = 12

REMEDY = "Relax or remove one of them."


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
        f"The model is infeasible: no point was found that meets {listing(names, MOST_NAMED)}"
        + (f" within the bounds on {listing(limited)}" if limited else "")
        + f". The least total violation found is {values_of(gaps).sum():.3g}. {REMEDY}"
    )


def conflict_by_lifting(model: OpenModel[Program], is_feasible: Callable[[], bool]) -> str:
    """Return sentences that name restrictions which cannot hold together, in a model that is infeasible.

    Each restriction is lifted in turn, and stays lifted if the model is infeasible even so. Every one that is left is
    then needed for the conflict. `is_feasible` solves the model as it stands. The restrictions are all put back.
    """
    groups = _groups_to_lift(model)
    needless: list[Restriction] = []
    for name, group in list(groups.items()):
        with lifted([*needless, *group]):
            if not is_feasible():
                needless += groups.pop(name)
    if not groups:
        return "No feasible point was found, even without your constraints."
    return f"The model is infeasible: no plan was found that meets {listing(groups, MOST_NAMED)}. {REMEDY}"


def smooth_conflict_by_lifting(optimiser: Optimiser, start: Array) -> str | None:
    """Do as `conflict_by_lifting` does, with short solves from `start`. Returns None if the model proves feasible."""
    model = optimiser.model
    if optimiser.solver is None:
        optimiser = replace(optimiser, ipopt={**optimiser.ipopt, "max_iter": MOST_ITERATIONS_WHEN_LIFTING})

    def is_feasible() -> bool:
        try:
            model.program.search_plan.complete(model, start)
            return optimiser.run().is_feasible
        except NumericalError:
            return False

    return None if is_feasible() else conflict_by_lifting(model, is_feasible)


def _groups_to_lift(model: OpenModel[Program]) -> dict[str, list[Restriction]]:
    """Return the restrictions that are lifted together, by the name that a message gives them."""
    restrictions = model.listed_restrictions
    singly = len(restrictions) <= MOST_LIFTED_SINGLY
    groups: dict[str, list[Restriction]] = {}
    for restriction in restrictions:
        name = name_in(restriction.component if singly else restriction.component.parent_component(), model.root)
        groups.setdefault(name if restriction.is_row else f"the limits on {name}", []).append(restriction)
    return groups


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
