"""The nested mixed logit. Shares and their derivatives in delta take any number of levels; those in theta take one."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.kernel.blocks import Block
from mpecdemand.kernel.choices import Choices
from mpecdemand.kernel.nest_levels import Nest, Tier
from mpecdemand.kernel.tastes import Tastes


@dataclass(frozen=True)
class _Tangent:
    """What a unit change in one parameter does."""

    rho: Array | float
    utility: Array  # A change in rho acts as a change in utility of the log probability within the nest.
    log_within: Array
    log_probability: Array


class NestedChoices(Choices):
    def __init__(self, block: Block, tastes: Tastes, theta: Array, delta: Array, spread: float = 1.0) -> None:
        super().__init__(block, tastes, theta, delta, spread)
        assert block.nests is not None
        self._rho_index = block.nests.rho_index
        scales = [*(1 - np.append(theta[tastes.n_tastes :], 0.0)[self._rho_index[..., None]]), np.ones(1)]
        self._nests: list[Nest] = []
        value, log_within = self.utilities(), np.zeros(1)
        for codes, scale, outer_scale in zip(block.nests.codes, scales, scales[1:], strict=False):
            nest = Nest(codes, scale, outer_scale)
            log_within = value / scale + log_within
            largest = nest.reduce(log_within, np.maximum)
            log_within -= largest
            exponentials = np.exp(log_within)
            total = nest.reduce(exponentials)
            nest.within, log_total = exponentials / total, np.log(total)
            log_within -= log_total
            value = scale * (log_total + largest)
            self._nests.append(nest)
        self._log_within = log_within
        offset = np.maximum(value.max(axis=1, keepdims=True), 0)
        exponentials = np.exp(value - offset) * self._nests[-1].within
        denominators = np.exp(-offset) + exponentials.sum(axis=1, keepdims=True)
        self._probabilities = exponentials / denominators
        self._surplus = np.log(denominators) + offset
        self.shares = (self._probabilities @ block.weights.mT)[..., 0]
        self.outside = (block.weights * np.exp(-self._surplus)).sum(axis=2)

    @property
    def probabilities(self) -> Array:
        return self._probabilities

    @property
    def surplus(self) -> Array:
        return self._surplus

    @property
    def tiers(self) -> list[Tier]:
        return [*self._nests, Tier(self.probabilities)]

    def _tangents(self, directions: Array | None = None) -> Iterator[_Tangent]:
        (nest,) = self._nests
        for p in range(self.tastes.n_theta):
            rho: Array | float = 0.0
            if p < self.tastes.n_tastes:
                utility = self.block.x[..., self.tastes.characteristic[p], None] * self.slopes[:, p, None]
            else:
                rho = self._uses_rho(p)
                utility = rho * self._log_within
            if directions is not None:
                utility += directions[..., p, None]
            nest_mean = nest.reduce(nest.within * utility)
            log_within = (utility - nest_mean) / nest.scale
            mean = (self.probabilities * utility).sum(axis=1, keepdims=True)
            yield _Tangent(rho, utility, log_within, log_within + nest_mean - mean)

    def _uses_rho(self, p: int) -> Array:
        return (self._rho_index[0, ..., None] == p - self.tastes.n_tastes).astype(float)

    def theta_jacobian(self) -> Array:
        weights = self.block.weights.mT
        return np.concatenate([(self.probabilities * t.log_probability) @ weights for t in self._tangents()], axis=2)

    def theta_hessian(self, multipliers: Array, directions: Array | None = None) -> tuple[Array, Array]:
        (nest,) = self._nests
        tastes, x, n = self.tastes, self.block.x, self.tastes.n_tastes
        gradient, (advantage, _) = self.utility_gradient(multipliers)
        weighted = self.probabilities * self.block.weights
        cross = np.empty((*self.shares.shape, tastes.n_theta))
        hessian = np.zeros((tastes.n_theta, tastes.n_theta))
        hessian[:n, :n] = tastes.curvature(x.mT @ gradient, self.slopes, self.block.variables)
        for q, tangent in enumerate(self._tangents(directions)):
            in_nest = (nest.scale - 1) * nest.reduce(nest.within * advantage * tangent.log_within)
            change = gradient * tangent.log_probability + weighted * (in_nest + advantage * tangent.rho / nest.scale)
            change -= self.probabilities * (gradient * tangent.utility).sum(axis=1, keepdims=True)
            cross[..., q] = change.sum(axis=2)
            hessian[:n, q] += ((x.mT @ change)[:, tastes.characteristic] * self.slopes).sum(axis=(0, 2))
            in_rho = (tangent.log_within * gradient + self._log_within * change).sum(axis=2, keepdims=True)
            hessian[n:, q] = [(self._uses_rho(p) * in_rho).sum() for p in range(n, tastes.n_theta)]
        return cross, hessian

    def hessian_along(self, multipliers: Array, directions: Array) -> Array:
        cross, hessian = self.theta_hessian(multipliers, directions)
        return hessian + (directions.mT @ cross).sum(axis=0)
