"""Pyomo's import suffixes: the multipliers of rows and of bounds."""

from typing import Any

from pyomo.core import Suffix

from mpecdemand.solver.optimality import Point


def write_suffixes(model: Any, point: Point | None) -> None:
    """Fill the import suffixes from a verified point, or clear them."""
    for suffix in model.component_objects(Suffix, active=True):
        if suffix.local_name == "dual" and suffix.import_enabled():
            suffix.clear()
            if point is not None:
                suffix.update(zip(point.program.constraints, point.duals.tolist(), strict=True))
