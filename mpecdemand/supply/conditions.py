"""First-order conditions as a linear system in the margins, which is the form in which every game states them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self

from mpecdemand.common.arrays import Array
from mpecdemand.demand.responses import View
from mpecdemand.kernel.generic import solve
from mpecdemand.supply.ownership import Ownership


@dataclass(frozen=True)
class LinearConditions(ABC):
    """The conditions `constant + A margins = 0` in one block of markets, with one row for each product.

    A margin is what the seller keeps of the price, less marginal cost. Vectors are (markets, products, 1), and hold
    numbers, traced arrays or Pyomo expressions, as the view does. What they hold in the padding means nothing.
    """

    view: View
    constant: Any

    @abstractmethod
    def matrix(self) -> Any:
        """Return A, as (markets, products, products), with zeros in the rows and columns of the padding."""

    def times(self, margins: Any) -> Any:
        """Return A @ margins. A subclass overrides this if it can avoid forming A."""
        return self.matrix() @ margins

    def transposed_times(self, multipliers: Any) -> Any:
        """Return A' @ multipliers. A subclass overrides this if it can avoid forming A."""
        return self.matrix().mT @ multipliers

    def residuals(self, margins: Any) -> Any:
        """Return constant + A @ margins, which is zero in an equilibrium."""
        return self.times(margins) + self.constant

    def invertible_matrix(self) -> Any:
        """Return A with minus one on the diagonal of the padding, so that the padding does not make it singular."""
        return self.matrix() - self.view.identity * self.view.block.absent[..., None]

    def solution(self) -> Any:
        """Return the margins that meet the conditions. They are zero in the padding."""
        return solve(self.invertible_matrix(), self.constant * -self.view.present)


@dataclass(frozen=True)
class ExplicitMargins(LinearConditions):
    """The conditions of a game whose margins have a formula: (that formula - margins) / scale = 0."""

    scale: Any

    @classmethod
    def of(cls, view: View, margins: Any, scale: Any) -> Self:
        """State that the margins equal `margins`. `scale` is a positive amount of money, such as the prices."""
        return cls(view, margins / scale, scale)

    def matrix(self) -> Any:
        return (-self.view.present / self.scale) * self.view.identity

    def times(self, margins: Any) -> Any:
        return -margins / self.scale

    def transposed_times(self, multipliers: Any) -> Any:
        return self.times(multipliers)

    def solution(self) -> Any:
        return self.constant * self.scale * self.view.present


class StatesConditions(Protocol):
    """The part of `Conduct` that the generic solvers read. They cannot import that class, because it imports them."""

    @property
    def ownership(self) -> Ownership: ...

    def at(self, kappa: Sequence[Any] | Array) -> "StatesConditions": ...

    def conditions(self, view: View, retained: Array | float = 1.0) -> LinearConditions: ...

    def profit_hessian(self, view: View, price_jacobian: Array) -> Array: ...
