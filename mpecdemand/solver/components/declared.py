"""A record of the components that the package put on a model, which tells them from the user's, and notices edits."""

from collections.abc import Iterator
from typing import Any

from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core import Constraint, Var

Bounds = tuple[float | None, float | None]


class Declared:
    """The program's own variables, constraints and grey boxes, as they were when it declared them.

    It holds the components themselves, and not their names, so it stays true in a clone and inside a larger model.
    """

    def __init__(self) -> None:
        # Each family of variables, with the bounds that its members were given, and whether they were fixed.
        self.variables: list[tuple[Any, Bounds, bool]] = []
        # Each family of constraints, with its rows and their expressions.
        self.constraints: list[tuple[Any, list[Any], list[Any]]] = []
        self.boxes: list[Any] = []

    def record(self, block: Any) -> None:
        """Record everything on a block that the package has just built."""
        for family in block.component_objects(Var):
            if not family.is_reference() and len(family):
                first = next(iter(family.values()))
                self.variables.append((family, first.bounds, first.fixed))
        for family in block.component_objects(Constraint):
            rows = list(family.values())
            self.constraints.append((family, rows, [row.expr for row in rows]))
        self.boxes += block.component_objects(ExternalGreyBoxBlock)

    def changed_parts(self, model: Any) -> Iterator[Any]:
        """Yield the recorded boxes, families and rows that have been deactivated, deleted or rewritten."""
        yield from (box for box in self.boxes if not is_active_in(box, model))
        for family, rows, expressions in self.constraints:
            if rows and not is_active_in(family, model):
                yield family
                continue
            kept = {id(row) for row in family.values()} if len(family) != len(rows) else None
            for row, expression in zip(rows, expressions, strict=True):
                if not row.active or row.expr is not expression or (kept is not None and id(row) not in kept):
                    yield row

    def users_rows(self, root: Any) -> list[Any]:
        """Return the active constraint rows under `root` that were not recorded, on whatever block they were put."""
        recorded = {id(family): rows for family, rows, _ in self.constraints}
        found = []
        for family in root.component_objects(Constraint, active=True):
            rows = recorded.get(id(family), [])
            if len(family) != len(rows):
                known = {id(row) for row in rows}
                found += [row for row in family.values() if row.active and id(row) not in known]
        return found

    def users_variables(self, root: Any) -> list[Any]:
        """Return the variables under `root` that were not recorded, those inside the user's grey boxes included."""
        recorded = {id(family) for family, *_ in self.variables}
        blocks = [root, *self.users_boxes(root)]
        families = [v for block in blocks for v in block.component_objects(Var) if id(v) not in recorded]
        return [variable for family in families if not family.is_reference() for variable in family.values()]

    def users_boxes(self, root: Any) -> list[Any]:
        """Return the active grey boxes under `root` that were not recorded."""
        recorded = {id(box) for box in self.boxes}
        boxes = root.component_data_objects(ExternalGreyBoxBlock, active=True)
        return [box for box in boxes if id(box) not in recorded]


def blocks_above(component: Any) -> Iterator[Any]:
    """Yield the block that holds a component, then the block that holds that, and so on."""
    while (component := component.parent_block()) is not None:
        yield component


def is_inside(component: Any, block: Any) -> bool:
    """Say whether a component is on this block, or on one within it."""
    return any(above is block for above in blocks_above(component))


def is_active_in(component: Any, block: Any) -> bool:
    """Say whether a component is inside a block and active, along with every block between them."""
    for above in blocks_above(component):
        if above is block:
            return bool(component.active)
        if not above.active:
            break
    return False


def name_in(component: Any, block: Any) -> str:
    """Return a component's name as seen from a block, such as "part.cap"."""
    return str(component.getname(fully_qualified=True, relative_to=block if is_inside(component, block) else None))
