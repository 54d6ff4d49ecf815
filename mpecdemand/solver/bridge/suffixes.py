"""Pyomo's import suffixes: the multipliers of rows and of bounds, with the signs that Pyomo's ipopt gives them."""

from typing import Any

import numpy as np

from mpecdemand.solver.bridge.components import enclosing, every_block, suffix_on
from mpecdemand.solver.bridge.optimality import Point

DUAL = "dual"
LOWER = "ipopt_zL_out"
UPPER = "ipopt_zU_out"


def write_suffixes(model: Any, point: Point | None) -> None:
    """Fill the import suffixes from a verified point of the model, or clear them if `point` is None.

    A suffix on a block within the model takes the entries of that block. One on the model takes them all. So does one
    on a block around the model, and it keeps its entries for other blocks, which this solve did not concern.
    """
    for block in every_block(model):
        for name in (DUAL, LOWER, UPPER):
            suffix = suffix_on(block, name)
            if suffix is not None and suffix.active and suffix.import_enabled():
                _write_suffix(suffix, name, block, model, point)


def _write_suffix(suffix: Any, name: str, block: Any, model: Any, point: Point | None) -> None:
    """Replace the model's entries in one suffix, which lies on `block`."""
    is_inner = _is_within(block, model)
    if is_inner or block is model:
        suffix.clear()
    elif _is_within(model, block):
        stale = [component for component in suffix if component is not None and _is_within(component, model)]
        for component in stale:
            del suffix[component]
    else:
        return
    if point is not None:
        entries = suffix_entries(point, name)
        suffix.update((component, dual) for component, dual in entries if not is_inner or _is_within(component, block))


def suffix_entries(point: Point, name: str) -> list[tuple[Any, float]]:
    """Return the components and values for the suffix of this name.

    For DUAL, those are all active rows with their duals. For LOWER or UPPER, they are the unfixed variables that have
    such a bound, each with that bound's dual.
    """
    program = point.program
    if name == DUAL:
        by_id = dict(zip(map(id, program.constraints), point.duals.tolist(), strict=True))
        return [(row, by_id.get(id(row), 0.0)) for row in program.source.constraints]

    columns = program.source.columns
    side = 1 if name == UPPER else 0
    pairs = zip(columns.variables, columns.bounds, strict=True)
    bounded = [variable for variable, bounds in pairs if not variable.fixed and bounds[side] is not None]
    duals = point.variable_duals(bounded)
    # A dual belongs to the lower bound if the objective would improve were the variable lower.
    belongs_to_lower = duals * program.row_scale[0] > 0
    belongs_here = belongs_to_lower if name == LOWER else ~belongs_to_lower
    return list(zip(bounded, np.where(belongs_here, duals, 0.0).tolist(), strict=True))


def _is_within(component: Any, block: Any) -> bool:
    """Return whether the component lies on the block or on one inside it."""
    return any(outer is block for outer in enclosing(component))
