"""Finding the components of a Pyomo model that a solve concerns."""

from dataclasses import dataclass
from typing import Any

from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core import Block, Constraint, Objective, Suffix, value
from pyomo.core.base.component import ActiveComponent

from mpecdemand.common.errors import InputError

# Pyomo does not look inside a grey box's block unless it is told to.
BLOCKS = (Block, ExternalGreyBoxBlock)
# Any other component that can be active, such as a disjunction, changes the problem in a way that IPOPT cannot see.
UNDERSTOOD = {"Block", "Constraint", "Objective", "Suffix", "ExternalGreyBoxBlock"}


@dataclass(frozen=True)
class ActiveParts:
    """A model's active objective (or None), its active constraint rows, and the blocks of its active grey boxes."""

    objective: Any
    constraints: list[Any]
    grey_boxes: list[Any]


def active_parts(model: Any) -> ActiveParts:
    """Collect what a solve must read, and refuse a model that is abstract or has parts that IPOPT cannot take."""
    if not model.parent_component().is_constructed():
        raise InputError(f"The model '{model.name}' is abstract. Solve the result of its create_instance().")
    objectives: list[Any] = []
    constraints: list[Any] = []
    grey_boxes: list[Any] = []
    for block in model.block_data_objects(active=True, descend_into=BLOCKS):
        kinds = _kinds_in(block)
        for kind, found in ((Objective, objectives), (Constraint, constraints), (ExternalGreyBoxBlock, grey_boxes)):
            if kind in kinds:
                found += block.component_data_objects(kind, active=True, descend_into=False)
    return ActiveParts(_only_objective(_distinct(objectives)), _distinct(constraints), _distinct(grey_boxes))


def _kinds_in(block: Any) -> set[Any]:
    """Return the types of the block's active components, and refuse any that the bridge does not understand."""
    kinds = set()
    for component in block.component_map(active=True).values():
        kind = component.ctype.__name__
        if isinstance(component, ActiveComponent) and kind not in UNDERSTOOD:
            raise InputError(
                f"'{component.name}' is a {kind}, which IPOPT cannot take. Deactivate it, or write it as smooth "
                "constraints on continuous variables."
            )
        kinds.add(component.ctype)
    return kinds


def _distinct(components: list[Any]) -> list[Any]:
    """Drop repeats and keep the order. A `Reference` can show one row on several blocks."""
    return list({id(component): component for component in components}.values())


def active(model: Any, kind: Any) -> list[Any]:
    """Return the active members of every component of this type, in the model and in its active blocks."""
    return list(model.component_data_objects(kind, active=True, descend_into=BLOCKS))


def objective_if_any(model: Any) -> Any:
    """Return the model's active objective, or None if it has none. More than one is an error."""
    return _only_objective(active(model, Objective))


def _only_objective(objectives: list[Any]) -> Any:
    if len(objectives) > 1:
        names = ", ".join(f"'{objective.name}'" for objective in objectives)
        raise InputError(f"The model must have one active objective, but has {names}. Activate exactly one.")
    return objectives[0] if objectives else None


def active_objective(model: Any) -> Any:
    """Return the model's active objective. It is an error to have none, or more than one."""
    objective = objective_if_any(model)
    if objective is None:
        raise InputError("The model must have one active objective, but has none. Activate exactly one.")
    return objective


def objective_value(model: Any) -> float:
    """Return the value of the active objective at the variables' current values."""
    return float(value(active_objective(model)))


def enclosing(component: Any) -> list[Any]:
    """Return the blocks around a component, innermost first."""
    blocks = []
    while (component := component.parent_block()) is not None:
        blocks.append(component)
    return blocks


def every_block(model: Any) -> list[Any]:
    """Return all blocks, active or not, of the whole model that `model` is part of, each before those within it."""
    outermost = [model, *enclosing(model)][-1]
    blocks = [outermost]
    for block in blocks:  # The list grows as it is read.
        blocks.extend(block.component_data_objects(BLOCKS, descend_into=False))
    return blocks


def suffix_on(block: Any, name: str) -> Any:
    """Return the block's `Suffix` of this name, or None if it has none."""
    suffix = block.component(name)
    return suffix if isinstance(suffix, Suffix) else None
