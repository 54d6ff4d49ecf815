"""Markets of like size, stacked into blocks that fit in the processor's cache.

A loop over markets would spend its time in Python, and one array for all markets would be too large and mostly
padding. So markets are sorted by size and stacked a few at a time, and each formula is a batched matrix product on one
block.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mpecdemand.common.arrays import Array, Indices, Mask

# The most cells (markets * products * consumers) in a block, which is 2 MB an array. Larger blocks make fewer passes
# through Python, and smaller ones stay in the cache and need less padding. A single market may exceed this.
BLOCK_CELLS = 2**18

# Blocks with terms by consumer and product are smaller by this factor, since they are differentiated on a tape, which
# keeps every intermediate array for every parameter.
PAIRED_BLOCK_DIVISOR = 8

# The largest ratio of a block's cells to its real ones. It trades arithmetic on padding against the number of blocks.
MOST_PADDING = 1.4

# Padding of this many cells is always allowed, since it costs less than another pass through Python.
FREE_CELLS = 2**13


@dataclass(frozen=True)
class Pairs:
    """Values that vary by agent and product, such as distance, with one entry for each pair.

    The entries of an agent start at `first[agent]` and follow the order of the products in that agent's market.
    """

    terms: Array  # (terms, pairs)
    log_availability: Array | None  # (pairs,): the logarithm of availability, which is added to utility
    first: Indices  # (agents,)
    positions: Indices | None = None  # Each product's index in that order, if a counterfactual changed the products.


@dataclass(frozen=True)
class Consumers:
    """The simulated consumers of all markets, one in each column.

    Market t has the `counts[t]` columns from `starts[t]`. Markets that use the same draws share their columns.
    """

    variables: Array  # (variables, consumers): integration nodes, then demographics
    weights: Array  # (consumers,)
    starts: Indices  # (markets,)
    counts: Indices  # (markets,)
    agents: Indices | None = None  # (consumers,): each one's row of the agents table
    pairs: Pairs | None = None


@dataclass(frozen=True)
class Nests:
    """Each product's nest at each level of nesting, with the innermost level first.

    Both arrays are (levels, rows) in the long layout, and (levels, markets, products) in a block.
    """

    codes: Indices  # Products of one market are in the same nest if their codes are equal.
    rho_index: Indices  # The index of the nest's rho among the nesting parameters.


@dataclass(frozen=True)
class Block:
    """The data of several markets, padded to the same numbers of products and consumers.

    Padded products have no characteristics and are never chosen, and padded consumers have no weight. If the markets
    share their consumers, `variables` and `weights` hold one market, which broadcasts over all of them.
    """

    markets: Indices  # (markets,): their indices among all the markets
    rows: Indices  # (markets, products): each product's row in the long arrays, with each nest's products adjacent
    present: Mask  # (markets, products): false in the padding
    x: Array  # (markets, products, characteristics): those with random coefficients
    variables: Array  # (markets or 1, variables, consumers)
    weights: Array  # (markets or 1, 1, consumers)
    nests: Nests | None  # (levels, markets, products), with -1 in the padding
    agents: Indices | None = None  # (markets, consumers): rows of the agents table
    pairs: Array | None = None  # (markets, terms, products, consumers): the terms by consumer and product
    log_availability: Array | None = None  # (markets, products, consumers): the logarithm of availability

    @property
    def cells(self) -> int:
        """The size of one array of (markets, products, consumers)."""
        return self.rows.size * self.weights.shape[2]

    @cached_property
    def absent(self) -> Array:
        """One in the padding and zero elsewhere, as (markets, products). Adding it makes shares safe to divide by."""
        return 1.0 - self.present

    @cached_property
    def total_weight(self) -> Array:
        """The sum of each market's weights, as (markets or 1, 1). It need not be one."""
        return self.weights.sum(axis=2)

    def gather(self, values: Array) -> Array:
        """Return this block's part of a long array, as (markets, products, ...) with zeros in the padding."""
        stacked = values[self.rows]
        stacked[~self.present] = 0
        return stacked

    def scatter(self, stacked: Array, values: Array) -> None:
        """Write `stacked`, which is (markets, products, ...), into this block's rows of the long array `values`."""
        values[self.rows[self.present]] = stacked[self.present]

    def select(self, chosen: Mask) -> "Block":
        """Return a block of those markets for which `chosen` is true, with the same padding."""

        def unless_shared(values: Array) -> Array:
            return values if len(values) == 1 else values[chosen]

        return Block(
            markets=self.markets[chosen],
            rows=self.rows[chosen],
            present=self.present[chosen],
            x=self.x[chosen],
            variables=unless_shared(self.variables),
            weights=unless_shared(self.weights),
            nests=None if self.nests is None else Nests(self.nests.codes[:, chosen], self.nests.rho_index[:, chosen]),
            agents=None if self.agents is None else self.agents[chosen],
            pairs=None if self.pairs is None else self.pairs[chosen],
            log_availability=None if self.log_availability is None else self.log_availability[chosen],
        )

    def trimmed(self, n_products: int, n_consumers: int) -> "Block":
        """Return a view of this block with only the first `n_products` products and `n_consumers` consumers."""
        j = slice(n_products)
        i = slice(n_consumers)
        return Block(
            markets=self.markets,
            rows=self.rows[:, j],
            present=self.present[:, j],
            x=self.x[:, j],
            variables=self.variables[..., i],
            weights=self.weights[..., i],
            nests=None if self.nests is None else Nests(self.nests.codes[..., j], self.nests.rho_index[..., j]),
            agents=None if self.agents is None else self.agents[:, i],
            pairs=None if self.pairs is None else self.pairs[..., j, i],
            log_availability=None if self.log_availability is None else self.log_availability[..., j, i],
        )


def make_blocks(starts: Indices, x: Array, consumers: Consumers, nests: Nests | None) -> list[Block]:
    """Stack all the markets into blocks, with the smallest markets first.

    `x` is the long array of characteristics, in which market t has the rows from `starts[t]` to `starts[t + 1]`.
    """
    sizes = np.diff(starts)
    order = np.arange(len(x))
    if nests is not None:
        # Sums over a nest are sums over adjacent products, so sort by market, then outer nest, then inner nest.
        order = np.lexsort((*nests.codes, np.repeat(np.arange(len(sizes)), sizes)))
    most_cells = BLOCK_CELLS if consumers.pairs is None else BLOCK_CELLS // PAIRED_BLOCK_DIVISOR

    blocks = []
    for markets in _group_by_size(sizes, consumers.counts, most_cells):
        indices, present = _padded_ranges(starts[markets], sizes[markets])
        rows = order[indices]
        variables, weights, agents = _stack_consumers(consumers, markets)
        block = Block(markets, rows, present, x[rows] * present[..., None], variables, weights, None, agents)
        if nests is not None:
            codes = np.where(present, nests.codes[:, rows], -1)
            rho_index = np.where(present, nests.rho_index[:, rows], -1)
            block = replace(block, nests=Nests(codes, rho_index))
        if consumers.pairs is not None:
            block = _with_pairs(block, consumers.pairs, starts)
        blocks.append(block)
    return blocks


def blocks_of(blocks: list[Block], markets: Indices) -> list[Block]:
    """Return the blocks cut down to these markets, leaving out any block that has none of them."""
    kept = []
    for block in blocks:
        chosen = np.isin(block.markets, markets)
        if chosen.any():
            kept.append(block if chosen.all() else block.select(chosen))
    return kept


def _stack_consumers(consumers: Consumers, markets: Indices) -> tuple[Array, Array, Indices | None]:
    """Return the `variables`, `weights` and `agents` of a block of these markets."""
    shared = np.ptp(consumers.starts[markets]) == 0
    owners = markets[:1] if shared else markets
    columns, real = _padded_ranges(consumers.starts[owners], consumers.counts[owners])
    variables = np.ascontiguousarray(consumers.variables[:, columns].transpose(1, 0, 2))
    weights = (consumers.weights[columns] * real)[:, None]
    if consumers.agents is None:
        return variables, weights, None
    return variables, weights, np.broadcast_to(consumers.agents[columns], (len(markets), columns.shape[1]))


def _with_pairs(block: Block, pairs: Pairs, starts: Indices) -> Block:
    """Return the block with its terms by consumer and product, and its availability, filled in."""
    positions = block.rows - starts[block.markets, None] if pairs.positions is None else pairs.positions[block.rows]
    entries = pairs.first[block.agents][:, None] + positions[..., None]  # (markets, products, consumers)
    log_availability = None if pairs.log_availability is None else pairs.log_availability[entries]
    return replace(block, pairs=np.moveaxis(pairs.terms[:, entries], 0, 1), log_availability=log_availability)


def _padded_ranges(starts: Indices, counts: Indices) -> tuple[Indices, Mask]:
    """Return a row of `counts[t]` indices from each `starts[t]`, and a mask that is false in the rows' padding.

    The padding repeats the row's first index, so that every index is valid.
    """
    offsets = np.arange(counts.max())
    real = offsets < counts[:, None]
    return starts[:, None] + offsets * real, real


def _group_by_size(products: Indices, consumers: Indices, most_cells: int) -> list[Indices]:
    """Return the markets of each block, given every market's numbers of products and consumers.

    Markets join a block in order of size, until the next would make it too large or pad it too much.
    """
    order = np.lexsort((consumers, products))
    sizes = zip(products[order].tolist(), consumers[order].tolist(), strict=True)
    cuts = []
    n_markets = most_consumers = real_cells = 0
    for position, (n_products, n_consumers) in enumerate(sizes):
        n_markets += 1
        most_consumers = max(most_consumers, n_consumers)
        real_cells += n_products * n_consumers
        cells = n_markets * n_products * most_consumers  # The latest market has the most products.
        if n_markets > 1 and (cells > most_cells or cells > MOST_PADDING * real_cells + FREE_CELLS):
            cuts.append(position)
            n_markets = 1
            most_consumers = n_consumers
            real_cells = n_products * n_consumers
    return np.split(order, cuts)
