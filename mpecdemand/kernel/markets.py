"""All the markets of a demand system. Callers pass long arrays, with a row for each product, and never see a block."""

from collections.abc import Callable

import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.threads import map_blocks
from mpecdemand.kernel.blocks import Block, Consumers, Nests, make_blocks
from mpecdemand.kernel.choices import Choices, LogitChoices
from mpecdemand.kernel.nested import NestedChoices
from mpecdemand.kernel.paired import PairedLogitChoices, PairedNestedChoices
from mpecdemand.kernel.tastes import Tastes

# The budget, in numbers, for choices and factorisations that are kept between calls: 256 MB. Those of further blocks
# are computed again when they are needed, which trades time for a bound on memory.
CACHED_CELLS = 2**25

# Nested choices keep three large arrays where the logit keeps one: the probabilities, those within the nest, and the
# logarithms of the latter.
NESTED_ARRAYS = 3


def block_choices(block: Block, tastes: Tastes, theta: Array, delta: Array, spread: float = 1.0) -> Choices:
    """Return the kind of `Choices` that suits the model, for one block and its stacked delta of (markets, products)."""
    kind: Callable[..., Choices]
    if block.nests is None:
        kind = PairedLogitChoices if tastes.pairs else LogitChoices
    else:
        kind = PairedNestedChoices if tastes.pairs else NestedChoices
    return kind(block, tastes, theta, delta, spread)


class Markets:
    """The blocks of all the markets, with the tastes that turn theta into coefficients.

    `x` is the long array of the characteristics that have random coefficients, in which market t has the rows from
    `starts[t]` to `starts[t + 1]`. This object holds data, and no results. It tells those who do hold results how much
    to keep: the choices of the first `n_cached` blocks, and the factorisations of the first `n_factorised`.
    """

    def __init__(self, starts: Indices, x: Array, consumers: Consumers, tastes: Tastes, nests: Nests | None) -> None:
        self.starts = starts
        self.tastes = tastes
        self.n_rows = len(x)
        self.blocks = make_blocks(starts, x, consumers, nests)
        self.limit_cache(1.0)

    def limit_cache(self, fraction: float) -> None:
        """Set `n_cached` and `n_factorised` to the numbers of blocks that fit in this fraction of the budget.

        The fraction is below one where several sets of markets share one process, as on a cluster's worker.
        """
        budget = fraction * CACHED_CELLS / (1 if self.blocks[0].nests is None else NESTED_ARRAYS)
        choice_sizes = np.array([block.cells for block in self.blocks])
        factor_sizes = np.array([block.rows.size * block.rows.shape[1] for block in self.blocks])
        self.cache_fraction = fraction
        self.n_cached = int(np.searchsorted(np.cumsum(choice_sizes + factor_sizes), budget))
        # A factorisation is far smaller than the choices, unless products outnumber consumers, so more of them fit.
        self.n_factorised = max(self.n_cached, int(np.searchsorted(np.cumsum(factor_sizes), budget)))

    def __deepcopy__(self, memo: object) -> "Markets":
        """Let copies of a model share the markets, whose arrays are large and never change."""
        return self

    def choices(self, block: Block, theta: Array, delta: Array) -> Choices:
        """Return the choices in one block, given the long array `delta` of all the markets."""
        return block_choices(block, self.tastes, theta, block.gather(delta))

    def collect(self, function: Callable[[Choices], Array], theta: Array, delta: Array) -> Array:
        """Apply `function` to each block's choices, and join its results of (markets, products, ...) as (rows, ...)."""
        return self.stack(map_blocks(lambda block: function(self.choices(block, theta, delta)), self.blocks))

    def stack(self, pieces: list[Array]) -> Array:
        """Join one array of (markets, products, ...) for each block into a long array of (rows, ...)."""
        values = np.empty((self.n_rows, *pieces[0].shape[2:]))
        for block, piece in zip(self.blocks, pieces, strict=True):
            block.scatter(piece, values)
        return values

    def shares(self, theta: Array, delta: Array) -> Array:
        """Return the model's share of each product, as (rows,)."""
        return self.collect(lambda choices: choices.shares, theta, delta)

    def delta_jacobian(self, theta: Array, delta: Array) -> Array:
        """Return how delta must move with theta to hold the shares where they are, as (rows, parameters).

        By the implicit function theorem it is -(d log s / d delta)^-1 (d log s / d theta) in each market.
        """

        def in_block(choices: Choices) -> Array:
            solve = choices.factorised()
            return -solve(choices.theta_jacobian() / choices.divisor[..., None])

        return self.collect(in_block, theta, delta)
