"""The free variables of a program: their scale, bounds and start, and the way back to the model's units."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array, Mask
from mpecdemand.common.errors import InputError
from mpecdemand.solver.bridge.columns import Columns

PUSHES = (1e-2, 1e-4, 1e-8)  # The first is IPOPT's own.
GOLDEN = (5**0.5 - 1) / 2


class FreeVariables:
    """`free` lists their columns, and `places` gives each column's position among them, or -1."""

    def __init__(self, columns: Columns, used: Mask, factors: Mapping[int, float]) -> None:
        self._columns, every = columns, columns.variables
        bounds = np.array(columns.bounds, dtype=float).reshape(-1, 2)
        lower = np.where(np.isnan(bounds[:, 0]), -np.inf, bounds[:, 0])
        upper = np.where(np.isnan(bounds[:, 1]), np.inf, bounds[:, 1])
        for crossed in np.flatnonzero(lower > upper):
            raise InputError(f"The lower bound of '{every[crossed].name}' is above its upper bound.")
        values = np.array([variable.value for variable in every], dtype=float)
        self._all = np.where(np.isfinite(values), values, 0.0).clip(lower, upper)
        self.free = np.flatnonzero((lower < upper) & used)
        self.places = np.full(len(every), -1)
        self.places[self.free] = np.arange(len(self.free))
        self.variables = [every[column] for column in self.free.tolist()]
        self.unset = ~np.isfinite(values[self.free])
        self.scale = np.array([factors.get(id(variable), 1.0) for variable in self.variables], dtype=float)
        self._bounds = lower[self.free], upper[self.free]
        self.lower, self.upper = self._bounds[0] * self.scale, self._bounds[1] * self.scale
        self.start, self.push = self._remember(self._all[self.free]), PUSHES[0]

    def _remember(self, values: Array) -> Array:
        """Scale the values. The result maps back to exactly them, which keeps grey boxes' caches alive."""
        self._exact = values * self.scale, values
        return self._exact[0]

    def possible_starts(self) -> Iterator[Array]:
        """Set `start` and `push` to each choice in turn, and yield the point just inside the bounds.

        Variables with no value are tried at 0, at 1, and at values that all differ.
        """
        given, uneven = self._all[self.free], 0.1 + 0.8 * (GOLDEN * np.arange(1, len(self.free) + 1) % 1)
        for filler in (0.0, 1.0, uneven) if self.unset.any() else (0.0,):
            self.start = self._remember(np.where(self.unset, filler / self.scale, given).clip(*self._bounds))
            for self.push in PUSHES:
                yield (inside := self.inside(self.push, self.push))
                if (inside == self.start).all():
                    break

    def inside(self, push: float, fraction: float) -> Array:
        """The start, moved off its bounds by IPOPT's rule. On them a logarithm or a root may have no derivative."""
        below, above = (
            np.where(
                np.isfinite(side), np.minimum(push * np.abs(side).clip(1), fraction * (self.upper - self.lower)), 0
            )
            for side in (self.lower, self.upper)
        )
        return self.start.clip(self.lower + below, self.upper - above)

    def place(self, variable: Any) -> int:
        """The variable's position among the free ones, or -1."""
        column = self._columns.places.get(id(variable))
        return -1 if column is None else int(self.places[column])

    def unscaled(self, x: Array) -> Array:
        """Values for all columns. Rounding cannot push one past its bound, nor lift it off."""
        free = np.where(x == self._exact[0], self._exact[1], x / self.scale)
        every = self._all.copy()
        every[self.free] = np.where(x <= self.lower, self._bounds[0], np.where(x >= self.upper, self._bounds[1], free))
        return every

    def current(self) -> Array:
        """The values that the free variables hold in the model now."""
        return self._remember(np.array([variable.value for variable in self.variables], dtype=float))

    def assignments(self, x: Array) -> list[tuple[Any, float]]:
        """Each variable that is not fixed, with its value in the model's units."""
        pairs = zip(self._columns.variables, self.unscaled(x).tolist(), strict=True)
        return [(variable, number) for variable, number in pairs if not variable.fixed]

    def load(self, x: Array) -> None:
        for variable, number in self.assignments(x):
            variable.set_value(number, skip_validation=True)
