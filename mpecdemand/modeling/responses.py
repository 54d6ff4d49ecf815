"""Price responses written once, for traced arrays (grey boxes) and for arrays of Pyomo expressions alike."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.economics.demand import Effect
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

    @cached_property
    def weighted(self) -> Any:
        return self.probabilities * (self.marginal * self.block.weights)

    @property
    def identity(self) -> Array:
        return np.eye(self.shares.shape[1])[None]

    def own_slopes(self) -> Any:
        response = 1.0 - self.probabilities
        if self.within is not None:
            response = response + (1.0 / self.scale - 1.0) * (1.0 - self.within)
        return (self.weighted * response).sum(axis=-1, keepdims=True)

    def slopes(self) -> Any:
        """Shares (rows) in prices (columns)."""
        cross = self.probabilities @ self.weighted.mT
        if self.within is not None:
            cross = cross + (self.within @ self.weighted.mT) * (1.0 / self.scale - 1.0) * together(self.block)
        return self.own_slopes() * self.identity - cross * (1 - self.identity)

    def own_elasticities(self) -> Any:
        return self.own_slopes() * (self.prices / self.shares)

    def elasticities(self) -> Any:
        return self.slopes() * (self.prices.mT / self.shares)

    def diversion_ratios(self) -> Any:
        slopes, own = self.slopes(), self.own_slopes().mT - self.block.absent[:, None]
        return (slopes.sum(axis=-2, keepdims=True) * self.identity - slopes * (1 - self.identity)) / own

    def markup_system(self, ownership: Array) -> Any:
        """The matrix that takes markups, (price - cost) / price, to minus one at a Bertrand equilibrium."""
        return (
            self.slopes().mT * (ownership * self.prices.mT / self.shares) + self.identity * self.block.absent[..., None]
        )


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
    return View(block, *data, marginal, chosen.probabilities, chosen.within, chosen.scale)
