"""Choice probabilities on a tape, so that any function of them has exact derivatives in the parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.kernel.blocks import Block
from mpecdemand.kernel.choices import NEVER_CHOSEN
from mpecdemand.kernel.generic import Level, choose, same_group, utilities_of
from mpecdemand.kernel.tape import Tape, Traced
from mpecdemand.kernel.tastes import Tastes

# The most products times consumers times parameters in one pass. A tape keeps every intermediate array with all its
# tangents, and this holds each to a megabyte. Fewer would save memory, at the cost of more passes through Python.
TRACED_CELLS = 2**17


def in_small_blocks(blocks: list[Block], n_parameters: int) -> list[Block]:
    """Split the blocks by market into pieces small enough to trace. A piece has at least one market."""
    pieces = []
    for block in blocks:
        n_markets = len(block.markets)
        markets_per_piece = max(1, TRACED_CELLS * n_markets // (block.cells * max(n_parameters, 1)))
        piece_of_market = np.arange(n_markets) // markets_per_piece
        pieces += [block.select(piece_of_market == piece) for piece in range(piece_of_market[-1] + 1)]
    return pieces


def together(block: Block, level: int = 0) -> Array:
    """Return a (markets, products, products) array that is one for the pairs that share a nest at this level."""
    assert block.nests is not None
    return same_group(block.nests.codes[level])


@dataclass(frozen=True)
class Chosen:
    """A block's choices with at most one level of nests, as traced arrays or as arrays of Pyomo expressions."""

    block: Block
    coefficients: Any  # (markets, characteristics, consumers)
    probabilities: Any  # (markets, products, consumers)
    within: Any = None  # The probabilities given the nest, if there are nests.
    scale: Any = None  # One less the nesting parameter, as (markets, products, 1).

    @classmethod
    def of(cls, block: Block, coefficients: Any, levels: Sequence[Level]) -> "Chosen":
        """Collect the levels that `choose` returns."""
        if len(levels) == 1:
            return cls(block, coefficients, levels[0].within)
        nest, market = levels
        return cls(block, coefficients, market.within, nest.within, nest.scale)

    @property
    def nests(self) -> tuple[Level, ...]:
        """The levels of nests, as a `View` takes them."""
        if self.block.nests is None:
            return ()
        return (Level(self.block.nests.codes[0], self.scale, self.within),)


class Trace:
    """One block's tape, with the parameters as its leaves.

    The parameters are some of the betas, then theta, then any `extra`. Unless `differentiate` is true, the traced
    arrays carry values alone. `beta` holds the betas as a traced (1, betas, 1) array.
    """

    def __init__(self, tastes: Tastes, beta: Array, theta: Array, differentiate: bool, extra: Any = ()) -> None:
        self.tastes = tastes
        self._n_beta = len(beta)
        # The last entry is a constant zero, which index -1 picks.
        self._values = np.concatenate([beta, theta, extra, [0.0]])
        n_directions = len(self._values) - 1 if differentiate else 0
        self._tangents = np.eye(n_directions, len(self._values))
        self.tape = Tape(n_directions)
        self.beta = self.pick(np.arange(len(beta))[None, :, None])

    def pick(self, indices: np.ndarray) -> Traced:
        """Return the parameters at a three-dimensional array of indices, with zero wherever the index is -1."""
        return Traced(self.tape, self._values[indices], self._tangents[:, indices])

    def taste(self, p: int) -> Traced:
        """Return theta[p], as (1, 1, 1)."""
        return self.pick(np.full((1, 1, 1), self._n_beta + p))

    def scale(self, block: Block, level: int = 0) -> Traced:
        """Return one less each product's nesting parameter at this level, as (markets, products, 1)."""
        assert block.nests is not None
        rho_index = block.nests.rho_index[level, ..., None]
        return 1.0 - self.pick(np.where(rho_index < 0, -1, self._n_beta + self.tastes.n_tastes + rho_index))

    def coefficients(self, block: Block) -> Traced:
        """Return the random coefficients of `Tastes.coefficients`, as (markets, characteristics, consumers)."""
        tastes = self.tastes
        indices = tastes.loadings(self._n_beta + np.arange(tastes.n_tastes), block.variables.shape[1], empty=-1)
        index = self.pick(indices[None]) @ block.variables
        if not tastes.signs.any():
            return index
        signs = tastes.signs[:, None]
        return index * (signs == 0) + (index * (signs != 0)).exp() * signs

    def weights(self, block: Block) -> Any:
        """Return the consumers' weights of `Tastes.weights`, as (markets, 1, consumers)."""
        return self.tastes.weights(block.weights, self.taste)

    def choices(self, block: Block, delta: Array, directions: Array | None) -> Chosen:
        """Trace the block's choices at the (markets, products) mean utilities `delta`.

        `directions` is the Jacobian of delta in theta, as (markets, products, theta), or None if delta is held. The
        mean utilities become the leaf `self.delta`, so that a backward pass leaves their adjoint there.
        """
        n_directions = len(self._tangents)
        tangent = np.zeros((n_directions, *block.rows.shape, 1))
        if n_directions and directions is not None:
            tangent[self._n_beta : self._n_beta + self.tastes.n_theta, ..., 0] = np.moveaxis(directions, -1, 0)
        self.delta = Traced(self.tape, (delta + NEVER_CHOSEN * block.absent)[..., None], tangent)
        coefficients = self.coefficients(block)
        utilities = utilities_of(block, self.tastes, self.delta, coefficients, self.taste)
        scales = [] if block.nests is None else [self.scale(block)]
        return Chosen.of(block, coefficients, choose(block, utilities, scales))
