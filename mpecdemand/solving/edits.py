"""Changes to a Pyomo model that last for one `with` block."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from pyomo.core import Objective


@contextmanager
def switched_off(components: list[Any]) -> Iterator[None]:
    active = [component for component in components if component is not None and component.active]
    for component in active:
        component.deactivate()
    try:
        yield
    finally:
        for component in active:
            component.activate()


@contextmanager
def optimising(model: Any, expression: Any, sense: int = 1) -> Iterator[None]:
    """Put another objective in place of the model's."""
    with switched_off(list(model.component_data_objects(Objective))):
        model.add_component("passing objective", objective := Objective(expr=expression, sense=sense))
        try:
            yield
        finally:
            model.del_component(objective)


@contextmanager
def freed(variables: list[Any], limits: Sequence[tuple[float | None, float | None]]) -> Iterator[None]:
    """Unfix these variables, and give them other bounds."""
    saved = [(variable.fixed, variable.value, variable.lower, variable.upper) for variable in variables]
    for variable, limit in zip(variables, limits, strict=True):
        variable.unfix()
        variable.bounds = limit
    try:
        yield
    finally:
        for variable, (fixed, value, *bounds) in zip(variables, saved, strict=True):
            variable.bounds = bounds
            if fixed:
                variable.fix(value)
