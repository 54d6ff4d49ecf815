"""Changes that last for one `with` block. They are for copies, and never for the user's own model."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import Objective


@contextmanager
def optimising(root: Any, expression: Any, sense: int = 1) -> Iterator[None]:
    """Put another objective in place of the model's."""
    active = list(root.component_data_objects(Objective, active=True))
    for objective in active:
        objective.deactivate()
    root.add_component(
        unique_component_name(root, "passing objective"), passing := Objective(expr=expression, sense=sense)
    )
    try:
        yield
    finally:
        root.del_component(passing)
        for objective in active:
            objective.activate()
