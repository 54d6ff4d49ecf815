"""A residual for each row of the products table, as a twice-differentiable function of all the parameters."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.modeling.greybox import DenseBox

STILL = 1e-4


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


class ShockBox(DenseBox):
    """basis'shock, from every parameter. Outputs past the basis's columns are zero."""

    def __init__(self, shock: Shock, basis: Any, n_parameters: int, n_outputs: int) -> None:
        super().__init__(0, n_parameters, n_outputs)
        self.shock, self.basis = shock, basis
        self._last: tuple[Any, Array, Array] | None = None

    def _padded(self, values: Array) -> Array:
        return np.concatenate([values, np.zeros((self.n_outputs() - len(values), *values.shape[1:]))])

    def evaluate_outputs(self) -> Array:
        return self._padded(self.basis.T @ self.shock.values(self.theta))

    def jacobian(self) -> Array:
        return self._padded(self.basis.T @ self.shock.slopes(self.theta))

    def hessian(self) -> Array:
        """It is kept over a move so small that only the solver's last digits are changing."""
        here, last = np.append(self.theta, self.weights), self._last
        reach = STILL * np.append(np.abs(self.theta), np.full(len(self.weights), np.abs(self.weights).max()))
        if last is None or last[0] is not self.basis or (np.abs(here - last[1]) > reach).any():
            self._last = last = (
                self.basis,
                here,
                self.shock.curvature(self.theta, self.basis @ self.weights[: self.basis.shape[1]]),
            )
        return last[2]
