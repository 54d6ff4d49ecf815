"""Choice probabilities on a tape, so that any function of them has exact derivatives in theta."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.kernel.blocks import Block
from mpecdemand.kernel.choices import NEVER_CHOSEN
from mpecdemand.kernel.nest_levels import Nest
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


def together(block: Block, level: int = 0) -> Array:
    """Which pairs of products share a nest."""
    assert block.nests is not None
    return (block.nests.codes[level, :, :, None] == block.nests.codes[level, :, None]).astype(float)


@dataclass(frozen=True)
class Chosen:
    """A block's choices, as traced arrays or as arrays of Pyomo expressions. `scale` is 1 - rho."""

    block: Block
    coefficients: Any
    probabilities: Any
    within: Any = None
    scale: Any = None


class Trace:
    """The leaves of one block's tape. The parameters are some betas, theta, and any `extra`."""

    def __init__(self, tastes: Tastes, beta: Array, theta: Array, differentiate: bool, extra: Any = ()) -> None:
        self.tastes, self._values = tastes, np.concatenate([beta, theta, extra])
        self._n_beta = len(beta)
        self._identity = np.eye(len(self._values))[: len(self._values) * differentiate]
        self.tape = Tape(len(self._identity))
        self.beta = self.pick(np.arange(len(beta))[None, :, None])

    def pick(self, places: np.ndarray) -> Traced:
        """An array of parameters by their places, with zero at place -1."""
        present, values = places >= 0, np.append(self._values, 0.0)
        return Traced(self.tape, values[places], np.pad(self._identity, ((0, 0), (0, 1)))[:, places] * present)

    def taste(self, p: int) -> Traced:
        return self.pick(np.full((1, 1, 1), self._n_beta + p))

    def scale(self, block: Block, level: int = 0) -> Traced:
        assert block.nests is not None
        index = block.nests.rho_index[level, ..., None]
        return 1.0 - self.pick(np.where(index < 0, -1, self._n_beta + self.tastes.n_tastes + index))

    def coefficients(self, block: Block) -> Traced:
        places, signs = np.full((1, len(self.tastes.signs), block.variables.shape[1]), -1), self.tastes.signs[:, None]
        places[0, self.tastes.characteristic, self.tastes.variable] = self._n_beta + np.arange(self.tastes.n_tastes)
        index = self.pick(places) @ block.variables
        return index * (signs == 0) + (index * (signs != 0)).exp() * signs if signs.any() else index

    def choices(self, block: Block, delta: Array, directions: Array | None) -> Chosen:
        """`delta` is stacked, as are its slopes in theta, which may be None for zero. It becomes the leaf `delta`."""
        tangent = np.zeros((len(self._identity), *block.rows.shape, 1))
        if len(tangent) and directions is not None:
            tangent[self._n_beta : self._n_beta + self.tastes.n_theta, ..., 0] = np.moveaxis(directions, -1, 0)
        self.delta = Traced(self.tape, (delta + NEVER_CHOSEN * block.absent)[..., None], tangent)
        coefficients, within, scale = self.coefficients(block), None, None
        value = block.x @ coefficients + self.delta
        for p, term in self.tastes.pair_terms(block.x, block.pairs):
            value = value + self.taste(p) * term
        if block.barriers is not None:
            value = value + block.barriers
        if block.nests is not None:
            scale = self.scale(block)
            scaled = value / scale
            largest = Nest(block.nests.codes[0], scale.value, np.ones(1)).reduce(scaled.value, np.maximum)
            exponentials = (scaled - largest).exp()
            total = together(block) @ exponentials
            within, value = exponentials / total, scale * (total.log() + largest)
        offset = np.maximum(value.value.max(axis=1, keepdims=True), 0)
        odds = (value - offset).exp() if within is None else (value - offset).exp() * within
        return Chosen(block, coefficients, odds / (odds.sum(axis=-2) + np.exp(-offset)), within, scale)
