"""Price responses written once, for traced arrays (grey boxes) and for arrays of Pyomo expressions alike."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.demand.system import Effect
from mpecdemand.kernel.blocks import Block
from mpecdemand.kernel.tastes import Tastes
from mpecdemand.kernel.traced import Trace, together


@dataclass(frozen=True)
class View:
    """A block's choices as functions of the parameters. Shares are data, since the share equations hold them."""

    block: Block
    shares: Array  # (markets, products, 1), with ones in the padding
    prices: Array
    marginal: Any
    probabilities: Any
    within: Any = None
    scale: Any = None
    deflated: bool = False  # Whether a quantity is the share over the price.
    outer: Any = None  # With two levels of nests: the shares within the outer one, and its scale.

    @cached_property
    def weighted(self) -> Any:
        return self.probabilities * (self.marginal * self.block.weights)

    @property
    def identity(self) -> Array:
        return np.eye(self.shares.shape[1])[None]

    def _tiers(self) -> list[tuple[int, Any, Any]]:
        """Each level of nests, with the probabilities within it and its strength."""
        if self.outer is None:
            return [] if self.within is None else [(0, self.within, 1.0 / self.scale - 1.0)]
        within, scale = self.outer
        return [(0, self.within, 1.0 / self.scale - 1.0 / scale), (1, within, 1.0 / scale - 1.0)]

    def own_slopes(self) -> Any:
        response = 1.0 - self.probabilities
        for _, within, strength in self._tiers():
            response = response + strength * (1.0 - within)
        slopes = (self.weighted * response).sum(axis=-1, keepdims=True)
        return slopes - self.shares * (self.block.present[..., None] / self.prices) if self.deflated else slopes

    def slopes(self) -> Any:
        """Shares (rows) in prices (columns). If `deflated`, they are the quantities' slopes times the row's price."""
        cross = self.probabilities @ self.weighted.mT
        for level, within, strength in self._tiers():
            cross = cross + (within @ self.weighted.mT) * strength * together(self.block, level)
        return self.own_slopes() * self.identity - cross * (1 - self.identity)

    def own_elasticities(self) -> Any:
        return self.own_slopes() * (self.prices / self.shares)

    def elasticities(self) -> Any:
        return self.slopes() * (self.prices.mT / self.shares)

    @property
    def _per_share(self) -> Array | float:
        return 1 / self.prices if self.deflated else 1.0

    def market_elasticity(self) -> Any:
        total = (self.shares * (self._per_share * self.block.present[..., None])).sum(axis=-2, keepdims=True)
        return ((self.slopes() @ self.prices) * self._per_share).sum(axis=-2, keepdims=True) / total

    def diversion_ratios(self) -> Any:
        slopes, own = (
            self.slopes() * self._per_share,
            (self.own_slopes() * self._per_share).mT - self.block.absent[:, None],
        )
        return (slopes.sum(axis=-2, keepdims=True) * self.identity - slopes * (1 - self.identity)) / own

    def markup_system(self, ownership: Array) -> Any:
        """The matrix that takes markups, (price - cost) / price, to minus one at a Bertrand equilibrium."""
        prices = self.prices if self.deflated else self.prices.mT
        return self.slopes().mT * (ownership * prices / self.shares) + self.identity * self.block.absent[..., None]


def marginal_utility(block: Block, effect: Effect, beta: Any, coefficients: Any, tastes: Tastes, taste: Any) -> Any:
    """`beta` holds the linear terms that use the price, as (1, terms, 1), and `coefficients` all the random ones.

    `taste` gives an element of theta by its place.
    """
    slopes = np.zeros(block.x.shape)
    slopes[..., effect.random_places] = effect.random[1][block.rows]
    marginal = effect.linear[1][block.rows] @ beta
    for p, term in tastes.pair_terms(slopes, block.pairs):
        marginal = marginal + term * taste(p) if tastes.characteristic[p] in effect.random_places else marginal
    return marginal + slopes @ coefficients if effect.random_places else marginal


def traced_view(
    trace: Trace, block: Block, effect: Effect, shares: Array, prices: Array, delta: Array, directions: Array | None
) -> View:
    chosen = trace.choices(block, block.gather(delta), None if directions is None else block.gather(directions))
    data = (block.gather(shares) + block.absent)[..., None], prices[block.rows][..., None]
    marginal = marginal_utility(block, effect, trace.beta, chosen.coefficients, trace.tastes, trace.taste)
    return View(block, *data, marginal, chosen.probabilities, chosen.within, chosen.scale, effect.deflators is not None)


def closed_view(trace: Trace, block: Block, effect: Effect, shares: Array, prices: Array) -> View:
    """Where all consumers are alike, the probabilities are the shares, and nothing needs inverting."""
    own, levels = block.gather(shares)[..., None], []
    for level in range(0 if block.nests is None else len(block.nests.codes)):
        within = own / (together(block, level) @ own + block.absent[..., None])
        levels.append((within, trace.scale(block, level)))
    marginal = effect.linear[1][block.rows] @ trace.beta
    alike = replace(block, weights=np.ones((1, 1, 1)))
    data, (within, scale) = (
        (own + block.absent[..., None], prices[block.rows][..., None]),
        levels[0] if levels else (None, None),
    )
    return View(
        alike, *data, marginal, own, within, scale, effect.deflators is not None, levels[1] if levels[1:] else None
    )
