"""Multiproduct Bertrand pricing: the first-order conditions and their derivatives."""

from contextlib import suppress

import numpy as np

from mpecdemand.common.arrays import Array, Mask
from mpecdemand.demand.system import Demand
from mpecdemand.kernel.choices import Choices
from mpecdemand.kernel.factorisation import diagonal, solve_once
from mpecdemand.supply.ownership import Ownership


class Conditions:
    """The firms' first-order conditions in one block.

    A seller keeps `retained` of each price, and `rising` is the derivative of its marginal cost in its share.
    """

    def __init__(
        self,
        demand: Demand,
        choices: Choices,
        ownership: Ownership,
        retained: Array | None = None,
        rising: Array | None = None,
    ) -> None:
        self.demand, self.choices, self.ownership, self.block = demand, choices, ownership, choices.block
        self.marginal = demand.marginal(choices, demand.price_effect)
        self.sales, self.slopes = demand.sales(choices, demand.price_effect, self.marginal)
        self.divisor = (self.sales + self.block.absent).clip(1e-300)  # A price may be held where nothing sells.
        self.weights = ownership.matrix(self.block)
        self.retained = np.ones(self.block.rows.shape) if retained is None else retained[self.block.rows]
        self.stakes = self.weights * self.slopes.mT
        self.rising = None if rising is None else self.block.gather(rising)

    def residual(self, margins: Array) -> Array:
        """Each price's marginal profit, divided by its share so that a vanishing product does not look optimal."""
        return (self.sales * self.retained + (self.stakes @ margins[..., None])[..., 0]) / self.divisor

    def margins(self) -> Array:
        scaled = self.stakes / self.divisor[..., None]
        diagonal(scaled)[:] += self.block.absent
        return -solve_once(scaled, self.retained * self.block.present)

    def jacobian(self, margins: Array) -> Array:
        """The derivative of each marginal profit (row) in each price."""
        multipliers = self.weights * margins[:, None]
        effect = self.demand.price_effect
        prices = np.ones(margins.shape) if effect.deflators is None else effect.deflators[self.block.rows]
        of_shares = self._logit_hessian if self.block.nests is None else self._nested_hessian
        hessian, gradient = of_shares(multipliers / prices[:, None])
        if effect.is_curved:
            diagonal(hessian)[:] += (gradient * self.demand.marginal(self.choices, effect, 2)).sum(axis=2)
        if effect.deflators is not None:
            # A quantity is a share over a price, and these are the terms of that division.
            hessian -= (margins / prices)[..., None] * self.slopes + multipliers / prices[:, None] * self.slopes.mT
        if self.rising is not None:
            hessian -= (self.stakes * self.rising[:, None]) @ self.slopes
        return hessian + self.slopes * self.retained[..., None] + self.stakes * self.retained[:, None]

    def _logit_hessian(self, multipliers: Array) -> tuple[Array, Array]:
        """Row k of the Hessian in prices of multipliers[k]'shares, and that sum's gradient in k's utilities."""
        probabilities = self.choices.probabilities
        means, weighted = multipliers @ probabilities, probabilities * self.block.weights
        gradient, responses = weighted * (diagonal(multipliers)[..., None] - means), (probabilities * self.marginal).mT
        hessian = ((weighted * means - gradient) * self.marginal) @ responses
        hessian -= multipliers * ((weighted * self.marginal) @ responses)
        diagonal(hessian)[:] += (gradient * self.marginal**2).sum(axis=2)
        return hessian, gradient

    def _nested_hessian(self, multipliers: Array) -> tuple[Array, Array]:
        """The same with nests, which takes one pass for each firm."""
        hessian, gradient = np.zeros_like(self.slopes), np.zeros_like(self.choices.probabilities)
        markets = np.arange(len(hessian))[:, None]
        for rows in self.ownership.portfolios(self.block):
            own = multipliers[markets[:, 0], rows[:, 0]]
            hessian[markets, rows] = self.choices.delta_hessian(own, self.marginal, rows)
            gradient[markets, rows] = self.choices.utility_gradient(own)[0][markets, rows]
        return hessian, gradient

    def concave(self, margins: Array, free: Mask) -> Mask:
        """Whether each market's firms are all at a local maximum in the prices they set."""
        codes, root = self.ownership.setters(self.block), np.sqrt(self.divisor)
        own = (codes[:, :, None] == codes[:, None]) & free[:, :, None] & free[:, None]
        hessian = np.where(own, self.jacobian(margins), 0) / root[..., None] / root[:, None]
        diagonal(hessian)[:] -= ~free
        sound = np.isfinite(hessian).all(axis=(1, 2))
        with suppress(np.linalg.LinAlgError):  # The quick test, which cannot say which market fails.
            return sound & np.isfinite(np.linalg.cholesky(-hessian)).all(axis=(1, 2))
        return sound & (np.linalg.eigvalsh(np.where(sound[:, None, None], hessian, 0))[:, -1] < 0)
