"""What an estimator needs from demand: a smooth function of the residual, xi = delta - X beta."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mpecdemand.common.arrays import Array


class Statistic(ABC):
    """`places` lists the linear terms in X. Any others are the statistic's own business."""

    places: list[int]
    constant = False  # Whether no step or replication will ever restate it.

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
    def declare(self, block: Any, xi: Array, residuals: list[Any], outputs: list[Any]) -> Callable[[Array], None]:
        """Define `outputs` by algebraic constraints on the Pyomo expressions `residuals`, whose values are `xi`.

        Returns a function that gives the block's own variables their values at any xi.
        """


class LinearStatistic(Statistic):
    """rows @ xi, for dense or sparse rows."""

    def __init__(self, places: list[int], rows: Any, constant: bool = False) -> None:
        self.places, self.rows, self.constant = places, rows, constant

    def __deepcopy__(self, memo: object) -> "LinearStatistic":
        return self

    def value(self, xi: Array) -> Array:
        return self.rows @ xi

    def push(self, xi: Array, directions: Array) -> Array:
        return self.rows @ directions

    def pull(self, xi: Array, weights: Array) -> Array:
        return self.rows.T @ weights

    def matrix(self, xi: Array) -> Any:
        return self._matrix

    @cached_property
    def _matrix(self) -> Any:
        return self.rows.tocoo() if sparse.issparse(self.rows) else np.asarray(self.rows)
