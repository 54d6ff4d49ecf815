"""The scaling factors that a model declares, and those that `core.scale_model` has already applied to it."""

import math
from typing import Any

from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock

from mpecdemand.common.errors import InputError
from mpecdemand.solver.bridge.components import every_block, suffix_on
from mpecdemand.solver.bridge.functions import is_data

# The search of an objective for a scaled expression stops opening parts once it has listed this many. A user's edit,
# such as `criterion + penalty`, leaves that expression near the top, and a whole objective can be very large.
MOST_SEARCHED = 200
# Of a long sum, only this many terms at each end are searched, since what is added to a sum lies at one of its ends.
END_TERMS = 20


class ScalingFactors:
    """The factors in the `scaling_factor` suffix of every block. An outer block overrides an inner one.

    As in Pyomo, a component times its factor should be near one.

    Attributes
    ----------
    declared
        The magnitude of each factor in an active suffix, by the id of its component.
    applied
        The records that Pyomo's `core.scale_model` transformation left, each a map from a component to its factor.
    """

    def __init__(self, model: Any) -> None:
        self.declared: dict[int, float] = {}
        self.applied: list[Any] = []
        self._deactivated: dict[int, float] = {}
        for block in reversed(every_block(model)):
            suffix = suffix_on(block, "scaling_factor")
            if suffix is not None:
                factors = self.declared if suffix.active else self._deactivated
                factors.update(_factors_in(suffix))
            record = getattr(block, "component_scaling_factor_map", None)
            if record is not None:
                self.applied.append(record)

    def of_objective(self, objective: Any) -> float:
        """Return the objective's factor, or that of the first named expression near its top that has one, or 1.

        So an objective that a user builds on an estimator's criterion keeps the criterion's scale.
        """
        parts = [] if objective is None else [objective]
        for part in parts:  # The list grows as it is read, which makes the search breadth-first.
            if is_data(part) or not part.is_expression_type():
                continue
            if id(part) in self.declared:
                return self.declared[id(part)]
            if len(parts) < MOST_SEARCHED:
                arguments = part.args
                if len(arguments) > 2 * END_TERMS:
                    arguments = [*arguments[:END_TERMS], *arguments[-END_TERMS:]]
                parts.extend(arguments)
        return 1.0

    def applied_to(self, component: Any) -> float:
        """Return what `core.scale_model` multiplied the component by. It skips a grey box's own variables."""
        if component.parent_block().ctype is ExternalGreyBoxBlock:
            return 1.0
        factor = math.prod(record.get(component, 1.0) for record in self.applied)
        # The transformation deactivates the suffixes that it used, and a second run overwrites its record. A suffix
        # that disagrees with the record shows that this has happened.
        if abs(factor) != self._deactivated.get(id(component), abs(factor)):
            raise InputError(
                f"A grey box needs '{component.name}' in its first units, which core.scale_model has not recorded. "
                "Apply it only once, or solve the unscaled model, whose scaling_factor suffix is used anyway."
            )
        return factor


def _factors_in(suffix: Any) -> dict[int, float]:
    """Return the magnitudes of a suffix's factors by id. An indexed component's holds for members that have none."""
    direct: dict[int, float] = {}
    inherited: dict[int, float] = {}
    for component, factor in suffix.items():
        if component is None or factor is None:
            continue
        magnitude = abs(float(factor))
        if not 0 < magnitude < math.inf:
            raise InputError(f"The scaling factor of '{component.name}' is {factor}. Make it finite and not zero.")
        if component.is_indexed():
            inherited.update(dict.fromkeys(map(id, component.values()), magnitude))
        else:
            direct[id(component)] = magnitude
    return inherited | direct
