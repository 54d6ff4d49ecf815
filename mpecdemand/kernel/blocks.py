"""Markets of like size, stacked into blocks that fit in cache."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array, Indices, Mask

BLOCK_CELLS = 2**18
MOST_PADDING = 1.4
FREE_CELLS = 2**13  # Padding this small costs less than another pass through Python.


@dataclass(frozen=True)
class Pairs:
    """Values by agent and product. An agent's run from `first[agent]`, in the order of its market's products."""

    terms: Array  # (terms, pairs)
    barriers: Array | None  # The logarithm of availability, which is added to utility.
    first: Indices
    positions: Indices | None = None  # Each product's place in that order, if the products have changed since.


@dataclass(frozen=True)
class Consumers:
    """Market t owns `counts[t]` columns from `starts[t]`. Markets may share their columns."""

    variables: Array  # (variables, consumers)
    weights: Array
    starts: Indices
    counts: Indices
    agents: Indices | None = None  # Each one's row of the agents table.
    pairs: Pairs | None = None


@dataclass(frozen=True)
class Nests:
    """Each product's nest, and the place of its rho among the nesting parameters, as (levels, products).

    The innermost level comes first.
    """

    codes: Indices
    rho_index: Indices


@dataclass(frozen=True)
class Block:
    """Padded products have no characteristics and are never chosen; padded consumers have no weight."""

    markets: Indices
    rows: Indices  # (markets, products): places in the long arrays, with each nest's products together
    present: Mask
    x: Array  # (markets, products, characteristics)
    variables: Array  # (markets, variables, consumers), or one market that stands for all
    weights: Array  # (markets, 1, consumers), likewise
    nests: Nests | None  # (levels, markets, products), with -1 in the padding
    agents: Indices | None = None  # (markets, consumers)
    pairs: Array | None = None  # (markets, terms, products, consumers)
    barriers: Array | None = None  # (markets, products, consumers)

    @property
    def cells(self) -> int:
        return self.rows.size * self.weights.shape[2]

    @cached_property
    def absent(self) -> Array:
        return 1.0 - self.present

    @cached_property
    def total_weight(self) -> Array:
        return self.weights.sum(axis=2)

    def gather(self, values: Array) -> Array:
        """Long values, one row a product, as (markets, products, ...) with zeros in the padding."""
        stacked = values[self.rows]
        stacked[~self.present] = 0
        return stacked

    def scatter(self, stacked: Array, values: Array) -> None:
        """Write (markets, products, ...) into the long array `values`."""
        values[self.rows[self.present]] = stacked[self.present]

    def select(self, chosen: Mask) -> "Block":
        def per_market(values: Array) -> Array:
            return values if len(values) == 1 else values[chosen]

        nests = self.nests and Nests(self.nests.codes[:, chosen], self.nests.rho_index[:, chosen])
        stacked = (self.markets[chosen], self.rows[chosen], self.present[chosen], self.x[chosen])
        extras: list[Any] = [None if own is None else own[chosen] for own in (self.agents, self.pairs, self.barriers)]
        return Block(*stacked, per_market(self.variables), per_market(self.weights), nests, *extras)

    def trimmed(self, n_products: int, n_consumers: int) -> "Block":
        """Without the padding past these counts."""
        j, i = slice(n_products), slice(n_consumers)
        nests = self.nests and Nests(self.nests.codes[..., j], self.nests.rho_index[..., j])
        arrays = self.rows[:, j], self.present[:, j], self.x[:, j], self.variables[..., i], self.weights[..., i]
        by_pair: list[Any] = [None if own is None else own[..., j, i] for own in (self.pairs, self.barriers)]
        return Block(self.markets, *arrays, nests, None if self.agents is None else self.agents[:, i], *by_pair)


def make_blocks(starts: Indices, x: Array, consumers: Consumers, nests: Nests | None) -> list[Block]:
    """Stack the markets, whose rows in `x` run from `starts[t]` to `starts[t + 1]`."""
    sizes = np.diff(starts)
    order = np.arange(len(x))
    if nests is not None:
        order = np.lexsort((*nests.codes, np.repeat(np.arange(len(sizes)), sizes)))
    blocks = []
    for markets in _group_by_size(sizes, consumers.counts, BLOCK_CELLS // (8 if consumers.pairs else 1)):
        places, present = _pad(starts[markets], sizes[markets])
        rows = order[places]
        shared = np.ptp(consumers.starts[markets]) == 0
        owners = markets[:1] if shared else markets
        columns, real = _pad(consumers.starts[owners], consumers.counts[owners])
        variables = np.ascontiguousarray(consumers.variables[:, columns].transpose(1, 0, 2))
        weights = (consumers.weights[columns] * real)[:, None]
        block = Block(markets, rows, present, x[rows] * present[..., None], variables, weights, None)
        if nests is not None:
            codes, rho_index = (np.where(present, values[:, rows], -1) for values in (nests.codes, nests.rho_index))
            block = replace(block, nests=Nests(codes, rho_index))
        if consumers.agents is not None:
            block = replace(block, agents=np.broadcast_to(consumers.agents[columns], (len(markets), columns.shape[1])))
        if (pairs := consumers.pairs) is not None:
            positions = rows - starts[markets, None] if pairs.positions is None else pairs.positions[rows]
            own = pairs.first[block.agents][:, None] + positions[..., None]
            barriers = None if pairs.barriers is None else pairs.barriers[own]
            block = replace(block, pairs=np.moveaxis(pairs.terms[:, own], 0, 1), barriers=barriers)
        blocks.append(block)
    return blocks


def blocks_of(blocks: list[Block], markets: Indices) -> list[Block]:
    chosen = [(block, np.isin(block.markets, markets)) for block in blocks]
    return [block if mask.all() else block.select(mask) for block, mask in chosen if mask.any()]


def _pad(starts: Indices, counts: Indices) -> tuple[Indices, Mask]:
    offsets = np.arange(counts.max())
    real = offsets < counts[:, None]
    return starts[:, None] + offsets * real, real


def _group_by_size(products: Indices, consumers: Indices, most: int) -> list[Indices]:
    order = np.lexsort((consumers, products))
    cuts, members, deepest, real = [], 0, 0, 0
    for place, (width, depth) in enumerate(zip(products[order].tolist(), consumers[order].tolist(), strict=True)):
        members, deepest, real = members + 1, max(deepest, depth), real + width * depth
        padded = members * width * deepest
        if members > 1 and (padded > most or padded > MOST_PADDING * real + FREE_CELLS):
            cuts.append(place)
            members, deepest, real = 1, depth, width * depth
    return np.split(order, cuts)
