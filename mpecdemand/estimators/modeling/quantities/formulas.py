"""Quantities that need more than a method of `View`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpecdemand.demand.responses import View
from mpecdemand.supply.ownership import Ownership


@dataclass(frozen=True)
class Scaled:
    formula: Callable[[View], Any]
    factor: float

    def __call__(self, view: View) -> Any:
        return self.formula(view) * self.factor


@dataclass(frozen=True)
class Markups:
    ownership: Ownership

    def __call__(self, view: View) -> Any:
        return view.markup_system(self.ownership.matrix(view.block)).solve(-1.0 * view.block.present[..., None])
