"""The variables of a model, numbered in the order they are met."""

from typing import Any

from mpecdemand.common.errors import InputError


class Columns:
    """A variable is held if it is fixed or its bounds are equal. With `hold_integers`, so is a discrete one."""

    def __init__(self, hold_integers: bool = False) -> None:
        self.variables: list[Any] = []
        self.places: dict[int, int] = {}
        self.bounds: list[tuple[Any, Any]] = []
        self.held: dict[int, float] = {}
        self._hold_integers = hold_integers

    def __call__(self, variable: Any) -> int:
        place = self.places.get(id(variable))
        if place is None:
            lower, upper = bounds = self._bounds_of(variable)
            place = self.places[id(variable)] = len(self.variables)
            self.variables.append(variable)
            self.bounds.append(bounds)
            if lower is not None and lower == upper:
                self.held[place] = float(lower)
        return place

    def _bounds_of(self, variable: Any) -> tuple[Any, Any]:
        if variable.fixed:
            if variable.value is None or variable.value != variable.value:
                raise InputError(f"The variable '{variable.name}' is fixed but has no value. Fix it at a number.")
            return variable.value, variable.value
        if variable.is_continuous():
            return variable.bounds
        if self._hold_integers:
            return (whole := round(variable.value or 0)), whole
        raise InputError(
            f"The variable '{variable.name}' is integer or binary, and IPOPT takes only continuous ones. "
            "Fix it, relax it, or use formulation='algebraic' with a mixed-integer solver."
        )
