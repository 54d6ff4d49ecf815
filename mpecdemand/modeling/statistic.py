"""What an estimator needs from demand: a smooth function of the residual, xi = delta - X beta."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mpecdemand.common.arrays import Array


class Statistic(ABC):
    """`places` lists the linear terms in X. Any others are the statistic's own business."""

    places: list[int]

    @abstractmethod
    def value(self, xi: Array) -> Array: ...

    @abstractmethod
    def push(self, xi: Array, directions: Array) -> Array:
        """The Jacobian times each column of `directions`."""

    @abstractmethod
    def pull(self, xi: Array, weights: Array) -> Array:
        """The gradient of weights'statistic."""

    @abstractmethod
    def matrix(self, xi: Array) -> Any:
        """The whole Jacobian, dense or sparse."""

    def forget(self) -> None:  # noqa: B027
        """Drop any warm start."""


class NonlinearStatistic(Statistic):
    @abstractmethod
    def curvature(self, xi: Array, weights: Array, directions: Array) -> Array:
        """The Hessian of weights'statistic along the columns of `directions`."""

    @abstractmethod
    def declare(self, block: Any, xi: Array, residuals: list[Any], outputs: list[Any]) -> None:
        """Define `outputs` by algebraic constraints on the Pyomo expressions `residuals`, whose values are `xi`."""


class LinearStatistic(Statistic):
    """transform @ rows @ xi, without forming the product."""

    def __init__(self, places: list[int], rows: Any, transform: Array | None = None) -> None:
        self.places, self.rows, self.transform = places, rows, transform

    def __deepcopy__(self, memo: object) -> "LinearStatistic":
        return self

    def value(self, xi: Array) -> Array:
        return self.push(xi, xi)

    def push(self, xi: Array, directions: Array) -> Array:
        moved = self.rows @ directions
        return moved if self.transform is None else self.transform @ moved

    def pull(self, xi: Array, weights: Array) -> Array:
        return self.rows.T @ (weights if self.transform is None else weights @ self.transform)

    def matrix(self, xi: Array) -> Any:
        return self._matrix

    @cached_property
    def _matrix(self) -> Any:
        if sparse.issparse(self.rows):
            return self.rows.tocoo()
        return np.asarray(self.rows if self.transform is None else self.transform @ self.rows)
