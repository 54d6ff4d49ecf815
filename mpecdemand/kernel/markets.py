"""All the markets of a demand system, behind long arrays with one row a product."""

from collections.abc import Callable

import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.threads import map_blocks
from mpecdemand.kernel.blocks import Block, Consumers, Nests, make_blocks
from mpecdemand.kernel.choices import Choices, LogitChoices
from mpecdemand.kernel.nested import NestedChoices
from mpecdemand.kernel.paired import PairedLogitChoices, PairedNestedChoices
from mpecdemand.kernel.tastes import Tastes

CACHED_CELLS = 2**25  # Choices past this many cells are computed again when needed, which bounds memory.


def block_choices(block: Block, tastes: Tastes, theta: Array, delta: Array, spread: float = 1.0) -> Choices:
    """The choices in one block, given its stacked mean utilities."""
    kinds = (PairedLogitChoices, PairedNestedChoices) if tastes.pairs else (LogitChoices, NestedChoices)
    kind = kinds[block.nests is not None]
    return kind(block, tastes, theta, delta, spread)


class Markets:
    """Market t has the rows from `starts[t]` to `starts[t + 1]` of the characteristics `x`."""

    def __init__(self, starts: Indices, x: Array, consumers: Consumers, tastes: Tastes, nests: Nests | None) -> None:
        self.starts, self.tastes, self.n_rows = starts, tastes, len(x)
        self.blocks = make_blocks(starts, x, consumers, nests)
        self.limit_cache(1.0)

    def limit_cache(self, fraction: float) -> None:
        """Keep the choices of as many blocks as fit in this fraction of the budget."""
        held = np.cumsum([block.cells + block.rows.size * block.rows.shape[1] for block in self.blocks])
        budget = fraction * CACHED_CELLS / (1 if self.blocks[0].nests is None else 3)
        self.cache, self.n_cached = fraction, int(np.searchsorted(held, budget))
        # A factorisation is far smaller than the choices, unless products outnumber consumers.
        alone = np.cumsum([block.rows.size * block.rows.shape[1] for block in self.blocks])
        self.n_factorised = max(self.n_cached, int(np.searchsorted(alone, budget)))

    def __deepcopy__(self, memo: object) -> "Markets":
        return self

    def choices(self, block: Block, theta: Array, delta: Array) -> Choices:
        return block_choices(block, self.tastes, theta, block.gather(delta))

    def collect(self, function: Callable[[Choices], Array], theta: Array, delta: Array) -> Array:
        """A function that gives (markets, products, ...) for a block's choices, as one long array."""
        return self.stack(map_blocks(lambda block: function(self.choices(block, theta, delta)), self.blocks))

    def stack(self, pieces: list[Array]) -> Array:
        values = np.empty((self.n_rows, *pieces[0].shape[2:]))
        for block, piece in zip(self.blocks, pieces, strict=True):
            block.scatter(piece, values)
        return values

    def shares(self, theta: Array, delta: Array) -> Array:
        return self.collect(lambda choices: choices.shares, theta, delta)

    def delta_jacobian(self, theta: Array, delta: Array) -> Array:
        """How delta must move with theta to hold the shares where they are."""
        return self.collect(lambda c: -c.factorised()(c.theta_jacobian() / c.divisor[..., None]), theta, delta)
