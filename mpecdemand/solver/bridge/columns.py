"""The variables of a model, numbered in the order in which the reader meets them."""

from typing import Any

from pyomo.core import Reals

from mpecdemand.common.errors import InputError


class Columns:
    """Gives each Pyomo variable a column number, and records its bounds when it is first met.

    A variable is held if it is fixed or its bounds are equal. A discrete variable is refused, unless `hold_integers`
    is set. It is then held at its rounded value, so that a mixed-integer solver's answer can be checked.

    Attributes
    ----------
    variables
        The variable in each column.
    by_id
        The column of each variable, by its `id`, since Pyomo's variables overload `==`.
    bounds
        The lower and upper bound in each column, with None for a missing one. A fixed variable has its value as both.
    held
        The value of each held variable, by its column.
    """

    def __init__(self, hold_integers: bool = False) -> None:
        self.variables: list[Any] = []
        self.by_id: dict[int, int] = {}
        self.bounds: list[tuple[Any, Any]] = []
        self.held: dict[int, float] = {}
        self._hold_integers = hold_integers

    def __call__(self, variable: Any) -> int:
        """Return the variable's column, giving it the next one if it is new."""
        column = self.by_id.get(id(variable))
        if column is None:
            lower, upper = self._bounds_of(variable)
            column = len(self.variables)
            self.by_id[id(variable)] = column
            self.variables.append(variable)
            self.bounds.append((lower, upper))
            if lower is not None and lower == upper:
                self.held[column] = float(lower)
        return column

    def _bounds_of(self, variable: Any) -> tuple[Any, Any]:
        """Return the bounds that the solve will use, or refuse a variable that IPOPT cannot take."""
        if variable.fixed:
            if variable.value is None or variable.value != variable.value:  # Only NaN differs from itself.
                raise InputError(f"The variable '{variable.name}' is fixed but has no value. Fix it at a number.")
            return variable.value, variable.value
        if variable.domain is Reals or variable.is_continuous():  # The first test is the cheaper, and usually true.
            return variable.bounds
        if self._hold_integers:
            whole = round(variable.value or 0)
            return whole, whole
        raise InputError(
            f"The variable '{variable.name}' is integer or binary, and IPOPT takes only continuous ones. "
            "Fix it, relax it, or use formulation='algebraic' with a mixed-integer solver."
        )
