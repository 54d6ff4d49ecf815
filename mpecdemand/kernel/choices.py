"""Choice probabilities in a block of markets, with their exact first and second derivatives.

Large arrays are (markets, products, consumers).
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Self

import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.kernel.blocks import Block
from mpecdemand.kernel.factorisation import Solve, diagonal, factorise, factorise_logit
from mpecdemand.kernel.nest_levels import Tier, pick_rows
from mpecdemand.kernel.tastes import Tastes

NEVER_CHOSEN = -1e4
SAFE_UTILITY = 200.0


class Choices(ABC):
    """Consumers' choices at one theta and delta. `spread` scales the random part of utility, for continuation."""

    shares: Array  # (markets, products), zero in the padding
    outside: Array  # (markets, 1)

    def __init__(self, block: Block, tastes: Tastes, theta: Array, delta: Array, spread: float = 1.0) -> None:
        self.block, self.tastes, self.theta, self.delta, self.spread = block, tastes, theta, delta, spread
        self.coefficients = tastes.coefficients(theta, block.variables)

    @property
    @abstractmethod
    def probabilities(self) -> Array: ...

    @property
    @abstractmethod
    def surplus(self) -> Array:
        """Each consumer's expected utility, as (markets, 1, consumers)."""

    @property
    def tiers(self) -> list[Tier]:
        """The levels of nesting from the innermost out. The last is the whole market."""
        return [Tier(self.probabilities)]

    @abstractmethod
    def theta_jacobian(self) -> Array:
        """Shares in theta, as (markets, products, parameters)."""

    @abstractmethod
    def theta_hessian(self, multipliers: Array) -> tuple[Array, Array]:
        """The Hessian of multipliers'shares in delta and theta, and its part in theta summed over markets."""

    @abstractmethod
    def hessian_along(self, multipliers: Array, directions: Array) -> Array:
        """Its Hessian in theta when delta moves with theta by `directions`, (markets, products, parameters)."""

    @cached_property
    def slopes(self) -> Array:
        return self.tastes.slopes(self.coefficients, self.block.variables)

    @property
    def divisor(self) -> Array:
        """The shares, with ones in the padding."""
        return self.shares + self.block.absent

    def moved(self, delta: Array) -> Self:
        return type(self)(self.block, self.tastes, self.theta, delta, self.spread)

    def shifted(self, step: Array) -> Self:
        """The choices after a modest step in delta. These ones must not be used again."""
        return self.moved(self.delta + step)

    def jacobian(self, marginal: Array | None = None) -> Array:
        """Shares (rows) in mean utilities (columns), or in a characteristic with these marginal utilities."""
        weighted = self.probabilities * (self.block.weights if marginal is None else self.block.weights * marginal)
        tiers = self.tiers
        jacobian = -tiers[0].confine(tiers[0].within @ weighted.mT)
        for tier in tiers[1:]:
            jacobian -= tier.confine(tier.within @ weighted.mT)
        diagonal(jacobian)[:] += (weighted.sum(axis=2, keepdims=True) / tiers[0].scale)[..., 0]
        return jacobian

    def utility_gradient(self, multipliers: Array) -> tuple[Array, list[Array]]:
        """c, the gradient of multipliers'shares in each consumer's utilities.

        Also, for each tier, the gradient of the multipliers' mean in the nest, divided by the probabilities within it.
        """
        tiers = self.tiers
        carried, advantages = multipliers[..., None] / tiers[0].scale, []
        for tier in tiers:
            mean = tier.mean(multipliers)
            advantages.append(carried - mean / tier.scale)
            if tier is not tiers[-1]:
                carried = carried - tier.strength * mean
        gradient = advantages[-1] * self.probabilities
        gradient *= self.block.weights
        return gradient, advantages

    def delta_hessian(self, multipliers: Array, marginal: Array | None = None, rows: Indices | None = None) -> Array:
        """The Hessian of multipliers'shares in delta, or in a characteristic that utility is linear in.

        `rows`, as (markets, some products), limits the work to those rows.
        """
        gradient, advantages = self.utility_gradient(multipliers)
        marginal = np.ones(1) if marginal is None else marginal
        left = gradient * marginal, self.probabilities * self.block.weights * marginal
        own = (left[0] * marginal).sum(axis=2, keepdims=True) / self.tiers[0].scale
        hessian = pick_rows(np.broadcast_to(np.eye(own.shape[1]), (len(own), *[own.shape[1]] * 2)), rows) * own.mT
        for tier, advantage in zip(self.tiers, advantages, strict=True):
            right = tier.within * marginal
            outer = pick_rows(left[0], rows) @ right.mT + pick_rows(left[1], rows) @ (right * advantage).mT
            hessian -= tier.confine(outer, rows)
        return hessian

    def log_jacobian(self) -> Array:
        """Log shares in delta, with the identity in the padding."""
        jacobian = self.jacobian() / self.divisor[..., None]
        diagonal(jacobian)[:] += self.block.absent
        return jacobian

    def factorised(self, damping: Array | None = None) -> Solve:
        """The log Jacobian, with each market's `damping` added to its diagonal."""
        jacobian = self.log_jacobian()
        if damping is not None:
            diagonal(jacobian)[:] += damping
        return factorise(jacobian)

    def utilities(self) -> Array:
        # Delta rides along as one more characteristic, which saves a pass over the large array.
        delta = np.where(self.block.present, self.delta, NEVER_CHOSEN)
        x = np.concatenate([self.block.x * self.spread, delta[..., None]], axis=2)
        utilities = x @ np.concatenate([self.coefficients, np.ones_like(self.block.weights)], axis=1)
        for p, term in self.tastes.pair_terms(self.block.x, self.block.pairs):
            utilities += self.spread * self.theta[p] * term
        if self.block.barriers is not None:
            utilities += self.block.barriers
        return utilities


class LogitChoices(Choices):
    """The mixed logit. Utilities are exponentiated once, and a step in delta only rescales the products."""

    def __init__(self, block: Block, tastes: Tastes, theta: Array, delta: Array, spread: float = 1.0) -> None:
        super().__init__(block, tastes, theta, delta, spread)
        # Overflow is rare, and the denominators show it without another pass over the utilities.
        with np.errstate(over="ignore", invalid="ignore"):
            self._exponentiate(self.utilities(), 0.0)
        if not self._denominators.max() < np.exp(SAFE_UTILITY):
            utilities = self.utilities()
            offset = np.maximum(utilities.max(axis=1, keepdims=True), 0)
            self._exponentiate(utilities - offset, offset)

    def _exponentiate(self, utilities: Array, offset: Array | float) -> None:
        self._exponentials, self._offset = np.exp(utilities, out=utilities), offset
        self._outside_exponential = np.exp(-offset)
        self._rescale(np.ones_like(self.delta))

    def _rescale(self, scale: Array) -> None:
        self._scale = scale
        self._denominators = scale[:, None] @ self._exponentials
        self._denominators += self._outside_exponential
        weights = self.block.weights / self._denominators
        self.shares = scale * (self._exponentials @ weights.mT)[..., 0]
        self.outside = (weights * self._outside_exponential).sum(axis=2)
        self._probabilities: Array | None = None

    def shifted(self, step: Array) -> Self:
        self.delta = self.delta + step
        self._rescale(self._scale * np.exp(step))
        return self

    @property
    def probabilities(self) -> Array:
        if self._probabilities is None:
            probabilities = self._exponentials
            if (self._scale != 1).any():
                probabilities *= self._scale[..., None]
            probabilities *= 1 / self._denominators
            # The probabilities serve as well as the exponentials, and one array is half the memory.
            self._offset = self.surplus
            self._outside_exponential = self._outside_exponential / self._denominators
            self._scale, self._denominators = np.ones_like(self._scale), np.ones_like(self._denominators)
            self._probabilities = probabilities
        return self._probabilities

    @property
    def surplus(self) -> Array:
        return np.log(self._denominators) + self._offset

    def factorised(self, damping: Array | None = None) -> Solve:
        stiffness = self.divisor if damping is None else self.divisor * (1 + damping)
        solve = factorise_logit(self.probabilities, self.block.weights, stiffness)
        return solve if damping is None else lambda sides: solve(sides) / (1 + damping[..., None])

    @cached_property
    def _x(self) -> Array:
        """Each parameter's characteristic, as (markets, products, parameters)."""
        return self.block.x[..., self.tastes.characteristic]

    def _along_theta(self, sums: Array) -> Array:
        """From sums over products of each characteristic, to sums of utility's derivative in each parameter."""
        along = sums[:, self.tastes.characteristic]
        along *= self.slopes
        return along

    def theta_jacobian(self) -> Array:
        means = self._along_theta(self.block.x.mT @ self.probabilities)
        means *= self.block.weights
        return self._x * (self.probabilities @ (self.slopes * self.block.weights).mT) - self.probabilities @ means.mT

    def share_gradient(self, multipliers: Array) -> Array:
        """`utility_gradient` in two passes: the weighted advantages are a product of two thin matrices."""
        weights, means = self.block.weights, multipliers[:, None] @ self.probabilities
        thin = np.concatenate([np.broadcast_to(weights, means.shape), -weights * means], axis=1)
        gradient = np.stack([multipliers, np.ones_like(multipliers)], axis=2) @ thin
        gradient *= self.probabilities
        return gradient

    def _theta_terms(self, gradient: Array) -> tuple[Array, Array, Array]:
        """One consumer's Hessian in utilities is diag(c) - cP' - Pc'.

        This gives the first term in theta, and P' and c' times utility's derivatives in theta.
        """
        x, slopes, characteristic = self.block.x, self.slopes, self.tastes.characteristic
        in_coefficients = x.mT @ gradient
        hessian = self.tastes.curvature(in_coefficients, slopes, self.block.variables)
        # Each pair of characteristics is summed over the products once.
        left, right = np.tril_indices(x.shape[2])
        pairs = np.empty((x.shape[2],) * 2, dtype=int)
        pairs[left, right] = pairs[right, left] = np.arange(len(left))
        sums = (x[..., left] * x[..., right]).mT @ gradient
        for k in range(x.shape[2]):
            own = characteristic == k
            hessian[own] += (slopes[:, own] @ (sums[:, pairs[k, characteristic]] * slopes).mT).sum(axis=0)
        return hessian, self._along_theta(x.mT @ self.probabilities), self._along_theta(in_coefficients)

    def theta_hessian(self, multipliers: Array) -> tuple[Array, Array]:
        gradient = self.share_gradient(multipliers)
        hessian, means, totals = self._theta_terms(gradient)
        cross = self._x * (gradient @ self.slopes.mT) - gradient @ means.mT - self.probabilities @ totals.mT
        outer = (totals @ means.mT).sum(axis=0)
        return cross, hessian - outer - outer.T

    def hessian_along(self, multipliers: Array, directions: Array) -> Array:
        return self.curvature_along(self.share_gradient(multipliers), directions)

    def mean_moves(self, directions: Array) -> Array:
        """Each consumer's expected move in utility, as (markets, parameters, consumers)."""
        return self._along_theta(self.block.x.mT @ self.probabilities) + directions.mT @ self.probabilities

    def curvature_along(self, gradient: Array, directions: Array) -> Array:
        """`hessian_along` for any sum of probabilities, given its gradient in the utilities."""
        hessian, means, totals = self._theta_terms(gradient)
        means += directions.mT @ self.probabilities
        totals += directions.mT @ gradient
        pull = self._x * (gradient @ self.slopes.mT) + 0.5 * directions * gradient.sum(axis=2, keepdims=True)
        half = (directions.mT @ pull - totals @ means.mT).sum(axis=0)
        return hessian + half + half.T
