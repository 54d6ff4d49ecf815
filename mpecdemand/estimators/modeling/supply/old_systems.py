"""A block's first-order conditions as linear systems in the margins: one for each market, or one for each firm."""

from dataclasses import dataclass

import numpy as np

from mpecdemand.common.arrays import Array, Indices, Mask
from mpecdemand.common.errors import NumericalError
from mpecdemand.kernel.blocks import Block
from mpecdemand.kernel.choices import Choices
from mpecdemand.kernel.factorisation import diagonal

GROWTH = 2.5  # Firms are stacked with those up to this many times their size.


@dataclass(frozen=True)
class Systems:
    """A piece has some systems' products, as places in the flattened block; which are real; and their inverses."""

    pieces: list[tuple[Indices, Mask, Array]]
    diagonal: Array

    @classmethod
    def of(cls, block: Block, pieces: list[tuple[Indices, Mask, Array]]) -> "Systems":
        own = -np.ones(block.rows.size)
        for places, real, matrices in pieces:
            own[places[real]] = diagonal(matrices)[real]
        try:
            return cls([(places, real, np.linalg.inv(m)) for places, real, m in pieces], own.reshape(block.rows.shape))
        except np.linalg.LinAlgError:
            raise NumericalError("No margins meet the first-order conditions at these parameters.") from None

    @classmethod
    def by_market(cls, block: Block, matrices: Array) -> "Systems":
        return cls.of(block, [(np.arange(block.rows.size).reshape(block.rows.shape), block.present, matrices)])

    @classmethod
    def by_firm(cls, choices: Choices, marginal: Array, firms: list[tuple[Indices, Mask]]) -> "Systems":
        """In the mixed logit, where each firm cares for its own profit alone. Rows are divided by the shares."""
        width, pieces = choices.probabilities.shape[2], []
        probabilities = choices.probabilities.reshape(-1, width)
        weighted = (choices.probabilities * (marginal * choices.block.weights)).reshape(-1, width)
        for places, real in firms:
            own, shares = weighted[places], choices.shares.ravel()[places]
            matrices = own @ probabilities[places].mT
            diagonal(matrices)[:] -= own.sum(axis=2)
            matrices *= (real / -shares)[..., None] * real[:, None]
            diagonal(matrices)[:] -= ~real
            pieces.append((places, real, matrices))
        return cls.of(choices.block, pieces)

    def solve(self, sides: Array, transposed: bool = False) -> Array:
        flat = sides.reshape(-1, sides.shape[2])
        solved = np.zeros_like(flat)
        for places, real, inverses in self.pieces:
            solved[places[real]] = ((inverses.mT if transposed else inverses) @ flat[places])[real]
        return solved.reshape(sides.shape)


def stacked_firms(setters: Indices) -> list[tuple[Indices, Mask]]:
    """Firms of like size together, as their products' places in the flattened block. Short rows repeat a product."""
    places = np.flatnonzero(setters >= 0)
    firms = places // setters.shape[1] * (setters.max() + 1) + setters.ravel()[places]
    places, sizes = places[np.argsort(firms, kind="stable")], np.unique(firms, return_counts=True)[1]
    firsts, classes, stacks = np.cumsum(sizes) - sizes, np.floor(np.log(sizes) / np.log(GROWTH)), []
    for own in (classes == kind for kind in np.unique(classes)):
        real = np.arange(sizes[own].max()) < sizes[own, None]
        stacks.append((places[firsts[own, None] + np.arange(real.shape[1]) * real], real))
    return stacks
