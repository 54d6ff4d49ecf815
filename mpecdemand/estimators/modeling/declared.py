"""A record of the components that the package put on a model, which tells them from the user's, and notices edits."""

from collections.abc import Iterator
from typing import Any

from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core import Constraint, Var

Bounds = tuple[float | None, float | None]


class Declared:
    """Components are held themselves, and not by name, so the record holds in a clone and inside a larger model."""

    def __init__(self) -> None:
        self.variables: list[tuple[Any, Bounds]] = []  # Each component, with the bounds that its members were given.
        self.constraints: list[tuple[Any, list[Any], list[Any]]] = []  # Each component, its rows, their expressions.
        self.boxes: list[Any] = []

    def record(self, block: Any) -> None:
        """Everything on a block that the package has just built."""
        for variable in block.component_objects(Var):
            if not variable.is_reference() and len(variable):
                self.variables.append((variable, next(iter(variable.values())).bounds))
        for constraint in block.component_objects(Constraint):
            rows = list(constraint.values())
            self.constraints.append((constraint, rows, [row.expr for row in rows]))
        self.boxes += block.component_objects(ExternalGreyBoxBlock)

    def changed_parts(self, model: Any) -> Iterator[Any]:
        """The components and rows that are deactivated, deleted or rewritten."""
        yield from (box for box in self.boxes if not is_active_in(box, model))
        for constraint, rows, expressions in self.constraints:
            if rows and not is_active_in(constraint, model):
                yield constraint
                continue
            kept = {id(row) for row in constraint.values()} if len(constraint) != len(rows) else None
            for row, expression in zip(rows, expressions, strict=True):
                if not row.active or row.expr is not expression or (kept is not None and id(row) not in kept):
                    yield row

    def users_rows(self, root: Any) -> list[Any]:
        """The active rows under `root` that are not ours, on whatever block they were put."""
        ours = {id(constraint): rows for constraint, rows, _ in self.constraints}
        found = []
        for constraint in root.component_objects(Constraint, active=True):
            rows = ours.get(id(constraint), [])
            if len(constraint) != len(rows):
                known = {id(row) for row in rows}
                found += [row for row in constraint.values() if row.active and id(row) not in known]
        return found

    def users_variables(self, root: Any) -> list[Any]:
        ours = {id(variable) for variable, _ in self.variables}
        components = [v for v in root.component_objects(Var) if id(v) not in ours and not v.is_reference()]
        boxes = users_boxes(root, self)
        components += [v for box in boxes for v in box.component_objects(Var) if not v.is_reference()]
        return [variable for component in components for variable in component.values()]


def users_boxes(root: Any, declared: Declared) -> list[Any]:
    ours = {id(box) for box in declared.boxes}
    return [box for box in root.component_data_objects(ExternalGreyBoxBlock, active=True) if id(box) not in ours]


def blocks_above(component: Any) -> Iterator[Any]:
    while (component := component.parent_block()) is not None:
        yield component


def is_inside(component: Any, block: Any) -> bool:
    return any(above is block for above in blocks_above(component))


def is_active_in(component: Any, block: Any) -> bool:
    for above in blocks_above(component):
        if above is block:
            return bool(component.active)
        if not above.active:
            break
    return False
