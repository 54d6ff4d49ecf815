"""A residual for each row of the products table, as a twice-differentiable function of all the parameters."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.estimators.modeling.greybox import DenseBox
from mpecdemand.kernel.implicit import barely_moved


@dataclass(frozen=True)
class Symbols:
    """Pyomo variables, for a formulation that writes the shocks out. Any absorbed effects are taken out of them."""

    parameters: list[Any]
    xi: np.ndarray
    omega: np.ndarray


class Shock(ABC):
    @abstractmethod
    def values(self, parameters: Array) -> Array: ...

    @abstractmethod
    def slopes(self, parameters: Array) -> Array:
        """As (rows, parameters)."""

    @abstractmethod
    def curvature(self, parameters: Array, weights: Array) -> Array:
        """The Hessian of weights'values."""

    def expressions(self, symbols: Symbols) -> np.ndarray:
        raise NotImplementedError


class Sums(Shock):
    """basis'shock: one for each column of the basis, in place of each row."""

    def __init__(self, shock: Shock, basis: Any) -> None:
        self.shock, self.basis = shock, basis

    def values(self, parameters: Array) -> Array:
        return self.basis.T @ self.shock.values(parameters)

    def slopes(self, parameters: Array) -> Array:
        return self.basis.T @ self.shock.slopes(parameters)

    def curvature(self, parameters: Array, weights: Array) -> Array:
        return self.shock.curvature(parameters, self.basis @ weights[: self.basis.shape[1]])


class ShockBox(DenseBox):
    """A shock's values, from every parameter. Any further outputs are zero."""

    def __init__(self, shock: Shock, n_parameters: int, n_outputs: int) -> None:
        super().__init__(0, n_parameters, n_outputs)
        self.shock = shock
        self._last: tuple[Shock, Array, Array, Array] | None = None

    def _padded(self, values: Array) -> Array:
        return np.concatenate([values, np.zeros((self.n_outputs() - len(values), *values.shape[1:]))])

    def evaluate_outputs(self) -> Array:
        return self._padded(self.shock.values(self.theta))

    def jacobian(self) -> Array:
        return self._padded(self.shock.slopes(self.theta))

    def hessian(self) -> Array:
        """It is kept over a move so small that only the solver's last digits are changing."""
        last = self._last
        if last is None or last[0] is not self.shock or not barely_moved(self.theta, self.weights, *last[1:3]):
            self._last = last = (
                self.shock,
                self.theta.copy(),
                self.weights,
                self.shock.curvature(self.theta, self.weights),
            )
        return last[3]
