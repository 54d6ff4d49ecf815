"""The scaling factors that a model declares, and those that `core.scale_model` has already applied to it."""

import math
from typing import Any

from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock

from mpecdemand.common.errors import InputError
from mpecdemand.solver.bridge.components import every_block, suffix_on
from mpecdemand.solver.bridge.functions import is_data

MOST_SEARCHED = 200


class Factors:
    """Read from the `scaling_factor` suffix of every block. An outer block overrides an inner one."""

    def __init__(self, model: Any) -> None:
        self.declared: dict[int, float] = {}
        self.applied: list[Any] = []
        self._retired: dict[int, float] = {}
        for block in reversed(every_block(model)):
            if (suffix := suffix_on(block, "scaling_factor")) is not None:
                (self.declared if suffix.active else self._retired).update(_entries(suffix))
            if (applied := getattr(block, "component_scaling_factor_map", None)) is not None:
                self.applied.append(applied)

    def of_objective(self, objective: Any) -> float:
        """Its own factor, or else that of the first named expression near its top that has one."""
        parts = [] if objective is None else [objective]
        for part in parts:
            if is_data(part) or not part.is_expression_type():
                continue
            if id(part) in self.declared:
                return self.declared[id(part)]
            # What is added to a long sum lies at one of its ends.
            if len(parts) < MOST_SEARCHED:
                arguments = part.args
                parts.extend(arguments if len(arguments) <= 40 else [*arguments[:20], *arguments[-20:]])
        return 1.0

    def applied_to(self, component: Any) -> float:
        """What `core.scale_model` multiplied it by. That skips a grey box's own variables."""
        if component.parent_block().ctype is ExternalGreyBoxBlock:
            return 1.0
        factor = math.prod(applied.get(component, 1.0) for applied in self.applied)
        # The transformation deactivates the suffixes it used, and a second run overwrites its record.
        if abs(factor) != self._retired.get(id(component), abs(factor)):
            raise InputError(
                f"A grey box needs '{component.name}' in its first units, which core.scale_model has not recorded. "
                "Apply it only once, or solve the unscaled model, whose scaling_factor suffix is used anyway."
            )
        return factor


def _entries(suffix: Any) -> dict[int, float]:
    """An indexed component's factor holds for the members that have none of their own."""
    own, inherited = {}, {}
    for component, factor in suffix.items():
        if component is None or factor is None:
            continue
        if not 0 < (size := abs(float(factor))) < math.inf:
            raise InputError(f"The scaling factor of '{component.name}' is {factor}. Make it finite and not zero.")
        if component.is_indexed():
            inherited.update(dict.fromkeys(map(id, component.values()), size))
        else:
            own[id(component)] = size
    return inherited | own
