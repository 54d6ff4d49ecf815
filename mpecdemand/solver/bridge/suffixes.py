"""Pyomo's import suffixes: the multipliers of rows and of bounds, with the signs that Pyomo's ipopt gives them."""

from typing import Any

import numpy as np

from mpecdemand.solver.bridge.components import enclosing, every_block, suffix_on
from mpecdemand.solver.bridge.optimality import Point

DUAL, LOWER, UPPER = NAMES = "dual", "ipopt_zL_out", "ipopt_zU_out"


def write_suffixes(model: Any, point: Point | None) -> None:
    """Fill the import suffixes from a verified point, or clear them.

    A suffix within the model takes the entries of its own block. One around it keeps those of other blocks.
    """
    around = enclosing(model)
    for block in every_block(model):
        for name in NAMES:
            suffix = suffix_on(block, name)
            if suffix is None or not suffix.active or not suffix.import_enabled():
                continue
            if block is model or _is_within(block, model):
                suffix.clear()
            elif any(block is outer for outer in around):
                for stale in [key for key in suffix if key is not None and _is_within(key, model)]:
                    del suffix[stale]
            else:
                continue
            whole = not _is_within(block, model)
            entries = [] if point is None else suffix_entries(point, name)
            suffix.update((key, number) for key, number in entries if whole or _is_within(key, block))


def suffix_entries(point: Point, name: str) -> list[tuple[Any, float]]:
    """Every active row with its dual, or every variable that has such a bound with that bound's."""
    program = point.program
    if name == DUAL:
        duals = dict(zip(map(id, program.constraints), point.duals.tolist(), strict=True))
        return [(row, duals.get(id(row), 0.0)) for row in program.source.constraints]
    columns, side = program.source.columns, int(name == UPPER)
    pairs = zip(columns.variables, columns.bounds, strict=True)
    bounded = [variable for variable, bounds in pairs if not variable.fixed and bounds[side] is not None]
    slopes = point.variable_duals(bounded)
    pushes_down = slopes * program.row_scale[0] > 0
    return list(zip(bounded, np.where(pushes_down == (name == LOWER), slopes, 0.0).tolist(), strict=True))


def _is_within(component: Any, block: Any) -> bool:
    return any(outer is block for outer in enclosing(component))
