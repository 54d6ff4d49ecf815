"""Price responses written once, for traced arrays (grey boxes) and for arrays of Pyomo expressions alike."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.economics.demand import Effect
from mpecdemand.kernel.blocks import Block
from mpecdemand.kernel.choices import NEVER_CHOSEN
from mpecdemand.kernel.tape import Tape, Traced
from mpecdemand.kernel.tastes import Tastes

TRACED_CELLS = 2**17  # Cells times parameters in one pass, since a tape keeps every intermediate array.


def in_small_blocks(blocks: list[Block], n_parameters: int) -> list[Block]:
    pieces = []
    for block in blocks:
        count = len(block.markets)
        groups = np.arange(count) // max(1, TRACED_CELLS * count // (block.cells * max(n_parameters, 1)))
        pieces += [block.select(groups == group) for group in range(groups[-1] + 1)]
    return pieces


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


def together(block: Block) -> Array:
    assert block.nests is not None
    return (block.nests.codes[0, :, :, None] == block.nests.codes[0, :, None]).astype(float)


def marginal_utility(block: Block, effect: Effect, beta: Any, coefficients: Any) -> Any:
    """`beta` holds the linear terms that use the price, as (1, terms, 1); `coefficients` all the random ones."""
    slopes = np.zeros(block.x.shape)
    slopes[..., effect.random_places] = effect.random[1][block.rows]
    marginal = effect.linear[1][block.rows] @ beta
    return marginal + slopes @ coefficients if effect.random_places else marginal


class Trace:
    """The leaves of one block's tape. The parameters are the price's betas, theta, and any `extra`."""

    def __init__(self, tastes: Tastes, beta: Array, theta: Array, differentiate: bool, extra: Any = ()) -> None:
        self.tastes, self._values = tastes, np.concatenate([beta, theta, extra])
        self._n_beta = len(beta)
        self._identity = np.eye(len(self._values))[: len(self._values) * differentiate]
        self.tape = Tape(len(self._identity))
        self.beta = self.pick(np.arange(len(beta))[None, :, None])

    def pick(self, places: np.ndarray) -> Traced:
        """An array of parameters by their places, with zero at place -1."""
        present = places >= 0
        return Traced(self.tape, self._values[places] * present, self._identity[:, places] * present)

    def loadings(self, n_variables: int) -> Traced:
        places = np.full((1, len(self.tastes.signs), n_variables), -1)
        places[0, self.tastes.characteristic, self.tastes.variable] = self._n_beta + np.arange(self.tastes.n_tastes)
        return self.pick(places)

    def coefficients(self, block: Block) -> Traced:
        coefficients, signs = self.loadings(block.variables.shape[1]) @ block.variables, self.tastes.signs[:, None]
        return (
            coefficients * (signs == 0) + (coefficients * (signs != 0)).exp() * signs if signs.any() else coefficients
        )

    def view(self, block: Block, effect: Effect, shares: Array, prices: Array, delta: Array, directions: Array) -> View:
        tangent = np.zeros((len(self._identity), *block.rows.shape, 1))
        if len(tangent):
            tangent[self._n_beta : self._n_beta + self.tastes.n_theta, ..., 0] = np.moveaxis(
                block.gather(directions), -1, 0
            )
        self.delta = Traced(self.tape, (block.gather(delta) + NEVER_CHOSEN * block.absent)[..., None], tangent)
        coefficients = self.coefficients(block)
        value, within, scale = block.x @ coefficients + self.delta, None, None
        if block.nests is not None:
            index = block.nests.rho_index[0, ..., None]
            scale = 1.0 - self.pick(np.where(index < 0, -1, self._n_beta + self.tastes.n_tastes + index))
            scaled, mates = value / scale, together(block)
            largest = np.stack(
                [np.where(mates[:, j, :, None] > 0, scaled.value, -np.inf).max(axis=1) for j in range(len(mates[0]))], 1
            )
            exponentials = (scaled - largest).exp()
            total = mates @ exponentials
            within, value = exponentials / total, scale * (total.log() + largest)
        offset = np.maximum(value.value.max(axis=1, keepdims=True), 0)
        odds = (value - offset).exp() if within is None else (value - offset).exp() * within
        probabilities = odds / (odds.sum(axis=-2) + np.exp(-offset))
        data = (block.gather(shares) + block.absent)[..., None], prices[block.rows][..., None]
        return View(
            block, *data, marginal_utility(block, effect, self.beta, coefficients), probabilities, within, scale
        )
