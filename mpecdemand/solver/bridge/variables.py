"""The free variables of a program: their scale, bounds and start, and the way back to the model's units."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array, Mask
from mpecdemand.common.errors import InputError
from mpecdemand.solver.bridge.columns import Columns

# How far a start is moved off its bounds. The first is IPOPT's default `bound_push`. The smaller ones are tried in
# turn if the model is undefined there, as it is when the push steps over a narrow domain.
PUSHES = (1e-2, 1e-4, 1e-8)
# The fractional parts of this ratio's multiples all differ, and are spread evenly between 0 and 1.
GOLDEN_RATIO = (5**0.5 - 1) / 2


class FreeVariables:
    """The variables that IPOPT may move: those that some row uses and that are not held.

    IPOPT sees x, which is each of them times its scaling factor. `factors` holds those by id, and the default is 1.

    Attributes
    ----------
    variables, free
        The Pyomo variable and the column of each element of x.
    places
        For each column, its index in x, or -1 if it is not free.
    scale, lower, upper, start
        The factors, and the scaled bounds and starting point.
    unset
        Which of the variables had no value.
    push
        How far the start must be moved off its bounds, in the sense of IPOPT's `bound_push` and `bound_frac`.
    """

    def __init__(self, columns: Columns, used: Mask, factors: Mapping[int, float]) -> None:
        self._columns = columns
        lower, upper = _bounds_of(columns)
        values = np.array([variable.value for variable in columns.variables], dtype=float)  # None becomes NaN.
        has_value = np.isfinite(values)
        self._given = np.where(has_value, values, 0.0).clip(lower, upper)

        self.free = np.flatnonzero((lower < upper) & used)
        self.places = np.full(len(values), -1)
        self.places[self.free] = np.arange(len(self.free))
        self.variables = [columns.variables[column] for column in self.free.tolist()]
        self.unset = ~has_value[self.free]

        self.scale = np.array([factors.get(id(variable), 1.0) for variable in self.variables], dtype=float)
        self._unscaled_lower = lower[self.free]
        self._unscaled_upper = upper[self.free]
        self.lower = self._unscaled_lower * self.scale
        self.upper = self._unscaled_upper * self.scale
        self.start = self._scale_exactly(self._given[self.free])
        self.push = PUSHES[0]

    def _scale_exactly(self, values: Array) -> Array:
        """Return the values scaled, and remember the pair so that `unscaled` gives back exactly these values.

        Dividing by the factors could change their last digits, and a grey box would then repeat its work.
        """
        self._exact_unscaled = values
        self._exact_scaled = values * self.scale
        return self._exact_scaled

    def possible_starts(self) -> Iterator[Array]:
        """Set `start` and `push` to each choice in turn, and yield that start moved just inside its bounds.

        Variables with no value are tried at 0, then at 1 (for a logarithm or a quotient), and then at values between
        0.1 and 0.9 that all differ (for a logarithm of a difference, say).
        """
        fillers: list[Any] = [0.0]
        if self.unset.any():
            fillers += [1.0, 0.1 + 0.8 * (GOLDEN_RATIO * np.arange(1, len(self.free) + 1) % 1)]
        for filler in fillers:
            values = np.where(self.unset, filler / self.scale, self._given[self.free])
            self.start = self._scale_exactly(values.clip(self._unscaled_lower, self._unscaled_upper))
            for push in PUSHES:
                self.push = push
                inside = self.inside(push, push)
                yield inside
                if (inside == self.start).all():  # No bound is near, so a smaller push would give the same point.
                    break

    def inside(self, push: float, fraction: float) -> Array:
        """Return the start moved off its bounds, on which a logarithm or a root may have no derivative.

        This is IPOPT's rule: the margin is push * max(1, |bound|), but at most `fraction` of the bounds' width.
        """
        widest = fraction * (self.upper - self.lower)

        def margin(bound: Array) -> Array:
            return np.where(np.isfinite(bound), np.minimum(push * np.maximum(np.abs(bound), 1), widest), 0)

        return self.start.clip(self.lower + margin(self.lower), self.upper - margin(self.upper))

    def place(self, variable: Any) -> int:
        """Return the Pyomo variable's index in x, or -1 if it is not free."""
        column = self._columns.by_id.get(id(variable))
        return -1 if column is None else int(self.places[column])

    def unscaled(self, x: Array) -> Array:
        """Return a value in the model's units for every column. What is on a bound or past it is put exactly on it."""
        free = np.where(x == self._exact_scaled, self._exact_unscaled, x / self.scale)
        free = np.where(x >= self.upper, self._unscaled_upper, free)
        free = np.where(x <= self.lower, self._unscaled_lower, free)
        values = self._given.copy()
        values[self.free] = free
        return values

    def current(self) -> Array:
        """Return x for the values that the free variables hold in the model now."""
        return self._scale_exactly(np.array([variable.value for variable in self.variables], dtype=float))

    def assignments(self, x: Array) -> list[tuple[Any, float]]:
        """Return each variable that is not fixed, with its value at x in the model's units."""
        pairs = zip(self._columns.variables, self.unscaled(x).tolist(), strict=True)
        return [(variable, value) for variable, value in pairs if not variable.fixed]

    def load(self, x: Array) -> None:
        """Give the model's variables their values at x."""
        for variable, value in self.assignments(x):
            variable.set_value(value, skip_validation=True)


def _bounds_of(columns: Columns) -> tuple[Array, Array]:
    """Return the lower and upper bound of every column, with infinities for missing ones. Crossed ones are refused."""
    bounds = np.array(columns.bounds, dtype=float).reshape(-1, 2)  # None becomes NaN.
    lower = np.where(np.isnan(bounds[:, 0]), -np.inf, bounds[:, 0])
    upper = np.where(np.isnan(bounds[:, 1]), np.inf, bounds[:, 1])
    crossed = lower > upper
    if crossed.any():
        raise InputError(f"The lower bound of '{columns.variables[crossed.argmax()].name}' is above its upper bound.")
    return lower, upper
