"""Finding the components of a model that a solve concerns."""

from typing import Any

from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core import Block, Objective, Suffix, value
from pyomo.core.base.component import ActiveComponent

from mpecdemand.common.errors import InputError

BLOCKS = (Block, ExternalGreyBoxBlock)
UNDERSTOOD = {"Block", "Constraint", "Objective", "Suffix", "ExternalGreyBoxBlock"}


def active(model: Any, kind: Any) -> list[Any]:
    return list(model.component_data_objects(kind, active=True, descend_into=BLOCKS))


def objective_if_any(model: Any) -> Any:
    objectives = active(model, Objective)
    if len(objectives) > 1:
        names = ", ".join(f"'{objective.name}'" for objective in objectives)
        raise InputError(f"The model must have one active objective, but has {names}. Activate exactly one.")
    return objectives[0] if objectives else None


def active_objective(model: Any) -> Any:
    if (objective := objective_if_any(model)) is None:
        raise InputError("The model must have one active objective, but has none. Activate exactly one.")
    return objective


def objective_value(model: Any) -> float:
    return float(value(active_objective(model)))


def refuse_unknown_components(model: Any) -> None:
    if not model.parent_component().is_constructed():
        raise InputError(f"The model '{model.name}' is abstract. Solve the result of its create_instance().")
    for component in model.component_objects(active=True, descend_into=BLOCKS):
        kind = component.ctype.__name__
        if isinstance(component, ActiveComponent) and kind not in UNDERSTOOD:
            raise InputError(
                f"'{component.name}' is a {kind}, which IPOPT cannot take. Deactivate it, or write it as smooth "
                "constraints on continuous variables."
            )


def enclosing(component: Any) -> list[Any]:
    """The blocks around a component, innermost first."""
    blocks = []
    while (component := component.parent_block()) is not None:
        blocks.append(component)
    return blocks


def every_block(model: Any) -> list[Any]:
    """All blocks of the whole model that `model` is part of. A block comes before those within it."""
    blocks = [[model, *enclosing(model)][-1]]
    for block in blocks:
        blocks.extend(block.component_data_objects(BLOCKS, descend_into=False))
    return blocks


def suffix_on(block: Any, name: str) -> Any:
    suffix = block.component(name)
    return suffix if isinstance(suffix, Suffix) else None
