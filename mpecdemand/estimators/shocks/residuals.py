"""The residuals of the demand and cost equations, with one output for each row of the products table."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.smooth import Evaluation, HessianSweep, Smooth
from mpecdemand.data.problem.effects import Effects
from mpecdemand.supply.margins import OutsideDomain


class Residual(Smooth):
    """absorb(level) - X b: what is left of a level, such as delta, after fixed effects and linear terms.

    The coefficients b are the parameters at `indices`. If there are `effects`, they must already be out of X.
    """

    def __init__(self, level: Smooth, x: Array, indices: Sequence[int], effects: Effects | None = None) -> None:
        super().__init__(level.size, [level], indices, linear=True)
        self.x = x
        self.indices = list(indices)
        self.effects = effects or Effects({})
        self._last_sums: tuple[Any, Array] | None = None

    def sums_of_x(self, matrix: Any) -> Array:
        """Return matrix @ X. The last answer is kept, since a solve asks for the same one at every point."""
        last = self._last_sums
        if last is None or last[0] is not matrix:
            last = self._last_sums = matrix, matrix @ self.x
        return last[1]

    def value(self, at: Evaluation) -> Array:
        return self.effects.absorb(at.arguments[0].value) - self.x @ at.x[self.indices]

    def jacobian(self, at: Evaluation) -> Array:
        level = at.arguments[0]
        jacobian = np.zeros((self.size, len(at.x)), order="F")
        if inputs := level.smooth.inputs:
            jacobian[:, inputs] = self.effects.absorb(level.jacobian[:, inputs])
        jacobian[:, self.indices] -= self.x
        return jacobian

    def jacobian_of_sums(self, at: Evaluation, matrix: Any) -> Array:
        if self.effects:
            return super().jacobian_of_sums(at, matrix)
        jacobian = at.arguments[0].jacobian_of_sums(matrix)
        jacobian[:, self.indices] -= self.sums_of_x(matrix)
        return jacobian

    def backward(self, at: Evaluation, weights: Array, sweep: HessianSweep) -> None:
        # Absorbing is a projection, and so is its own transpose.
        sweep.add(at.arguments[0], self.effects.absorb(weights))


class NonpositiveCost(OutsideDomain):
    """The margins leave some marginal cost at or below zero, where its logarithm is undefined."""


class CostIndex(Smooth):
    """The left side of the cost equation: price less margin, or its logarithm if `is_log`."""

    def __init__(self, margins: Smooth, prices: Array, is_log: bool) -> None:
        super().__init__(margins.size, [margins], linear=not is_log)
        self.prices = prices
        self.is_log = is_log

    def value(self, at: Evaluation) -> Array:
        costs = self.prices - at.arguments[0].value
        if self.is_log and (costs <= 0).any():
            raise NonpositiveCost("marginal cost is not positive", costs <= 0)
        return np.log(costs) if self.is_log else costs

    def jacobian(self, at: Evaluation) -> Array:
        return at.arguments[0].jacobian * self._in_margins(at)[:, None]

    def jacobian_of_sums(self, at: Evaluation, matrix: Any) -> Array:
        return matrix @ at.jacobian if self.is_log else -at.arguments[0].jacobian_of_sums(matrix)

    def backward(self, at: Evaluation, weights: Array, sweep: HessianSweep) -> None:
        if self.is_log:
            # The second derivative of a logarithm is minus the square of the first.
            sweep.hessian -= at.jacobian.T @ (at.jacobian * weights[:, None])
        sweep.add(at.arguments[0], weights * self._in_margins(at))

    def _in_margins(self, at: Evaluation) -> Array:
        """Return the derivative of each output in its own margin."""
        return -1 / (self.prices - at.arguments[0].value) if self.is_log else -np.ones(self.size)
