"""The simulated consumers of each market: its agents, each with one or more integration nodes."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.limits import require_memory
from mpecdemand.data.problem.integration import MOST_HERMITE_NODES, Rule
from mpecdemand.kernel import quadrature
from mpecdemand.kernel.blocks import Consumers, Pairs

# The next three numbers size the finer rule against which a fit's integration is checked. They are judgements: a
# larger rule shows the error more surely, and makes the check slower.
# Past this many nodes a finer Gauss-Hermite grid gives way to Sobol draws.
MOST_GRID_NODES = 6000
# Finer draws are at least this many times as numerous as the present nodes.
FINER_FACTOR = 3
# They also number at least this many in the market with the most agents, however coarse the present rule is.
LEAST_FINER_DRAWS = 256

# An estimate of memory for each number that a consumer has: eight bytes, with room for the copies that are made while
# consumers are built and stacked into blocks.
BYTES_PER_VALUE = 3 * 8


@dataclass(frozen=True)
class Population:
    """A recipe for the consumers of every market.

    An *agent* is a row of the agents table, with demographics and a weight. Without that table each market has one
    agent with no demographics. A *consumer* is an agent at one node of the unobserved tastes. The consumers are made
    only on first use, since they can be large and FRAC never needs them.

    Attributes
    ----------
    demographics
        The agents' demographics as (variables, agents), followed by a row of ones if any coefficient is lognormal.
        Agents run through the markets in order.
    weights
        Each agent's weight.
    agent_counts
        The number of agents in each market.
    repeats
        For each market, the number of nodes that each of its agents gets.
    n_nodes
        The dimension of a node, which is the number of unobserved tastes.
    rule
        The rule that makes the nodes. It is None if they come with the agents, or if no taste is unobserved.
    nodes
        The nodes as (n_nodes, consumers), if they come with the agents or from a saved fit, and otherwise None.
    shared
        Whether all markets have the same consumers, which are then stored once.
    description
        How the nodes are made, in words for the summary.
    agent_rows
        Each agent's row in the agents table, or None if that table is not used.
    pairs
        The values by agent and product, or None.
    whole
        For a run of a problem's markets, the number of consumers in every market of the problem, and the slice of the
        markets that the run has. With those it can make the very draws that it has in the whole.
    """

    demographics: Array
    weights: Array
    agent_counts: Indices
    repeats: Indices
    n_nodes: int
    rule: Rule | None
    nodes: Array | None
    shared: bool
    description: str
    agent_rows: Indices | None = None
    pairs: Pairs | None = None
    whole: tuple[Indices, slice] | None = None

    @property
    def counts(self) -> Indices:
        """The number of consumers in each market."""
        return self.agent_counts * self.repeats

    @property
    def draws(self) -> Array | None:
        """The draws that a saved fit should keep, as (n_nodes, consumers), or None.

        They are those of a drawn rule, once they have been made or loaded. They are not made just to be saved: a FRAC
        fit does not depend on them, and a fit on a cluster may have more than one machine can hold.
        """
        if self.rule is None or not self.rule.drawn:
            return None
        is_made = "consumers" in vars(self)
        return self.consumers.variables[: self.n_nodes] if is_made else self.nodes

    @property
    def has_negative_weights(self) -> bool:
        """Whether any consumer's weight is negative, because of the agents' weights or the rule's."""
        if (self.weights < 0).any():
            return True
        return self.rule is not None and self.rule.has_negative_weights(self.n_nodes)

    def finer_rule(self) -> Rule:
        """Return a rule with several times the nodes for each agent.

        A Gauss-Hermite grid is refined for as long as it stays small. Any other rule gives way to Sobol draws.
        """
        rule = self.rule
        assert rule is not None
        if rule.name == "gauss_hermite":
            finer = replace(rule, size=_finer_hermite_size(rule.size, self.n_nodes))
            if finer.size <= MOST_HERMITE_NODES and finer.count(self.n_nodes) <= MOST_GRID_NODES:
                return finer
        least = max(FINER_FACTOR * int(self.repeats.max()), LEAST_FINER_DRAWS / self.agent_counts.max())
        size = 2 ** math.ceil(math.log2(least))
        if (self.agent_counts == size).all():
            size *= 2  # As many draws as agents would be paired with them, one each.
        # Another seed keeps the new draws from repeating the old ones, whose error they are to reveal.
        return Rule("sobol", size, seed=rule.seed + 1)

    def resampled(self, rule: Rule, markets: Indices) -> "Population":
        """Return the agents of some markets, given in increasing order, each with all the nodes of another rule."""
        is_chosen = np.isin(np.arange(len(self.agent_counts)), markets)
        kept = np.repeat(is_chosen, self.agent_counts)
        return Population(
            demographics=self.demographics[:, kept],
            weights=self.weights[kept],
            agent_counts=self.agent_counts[markets],
            repeats=np.full(len(markets), rule.exact_count(self.n_nodes)),
            n_nodes=self.n_nodes,
            rule=rule,
            nodes=None,
            shared=self.shared and not rule.drawn,
            description=str(rule),
            agent_rows=None if self.agent_rows is None else self.agent_rows[kept],
            pairs=self.pairs,
        )

    def part(self, first: int, last: int) -> "Population":
        """Return the markets from `first` up to `last`. Its `agent_rows` and `pairs` still refer to the whole."""
        counts = self.counts
        agents = slice(self.agent_counts[:first].sum(), self.agent_counts[:last].sum())
        consumers = slice(counts[:first].sum(), counts[:last].sum())
        return replace(
            self,
            demographics=self.demographics[:, agents],
            weights=self.weights[agents],
            agent_counts=self.agent_counts[first:last],
            repeats=self.repeats[first:last],
            nodes=None if self.nodes is None else self.nodes[:, consumers],
            agent_rows=None if self.agent_rows is None else self.agent_rows[agents],
            whole=(counts, slice(first, last)),
        )

    def market_sums(self, values: Array | float) -> Array:
        """Return the weighted sum in each market of a value for each agent."""
        return np.add.reduceat(values * self.weights, np.cumsum(self.agent_counts) - self.agent_counts)

    def market_means(self, values: Array) -> Array:
        """Return the weighted mean in each market of a value for each agent."""
        return self.market_sums(values) / self.market_sums(1.0)

    @cached_property
    def consumers(self) -> Consumers:
        """The consumers in the kernel's form. Their variables are the nodes, and then the rows of `demographics`."""
        counts = self.counts
        # If markets share their consumers, then each has one agent, and only the first market's is stored.
        stored = slice(1 if self.shared else None)
        values_each = self.n_nodes + len(self.demographics) + 1
        require_memory(
            BYTES_PER_VALUE * values_each * float(counts[stored].sum()),
            f"Up to {counts.max():,} consumers in each of {len(counts):,} markets",
            "Use fewer nodes or agents; a few hundred sobol draws usually serve. Or give mpec split_markets.",
        )
        repeats = np.repeat(self.repeats, self.agent_counts)[stored]
        nodes, weights = self._nodes_and_weights(self.weights[stored], repeats)
        variables = np.repeat(self.demographics[:, stored], repeats, axis=1)
        if nodes is not None:
            variables = np.vstack([nodes, variables]) if len(variables) else nodes
        starts = np.zeros_like(counts) if self.shared else np.cumsum(counts) - counts
        rows = None if self.agent_rows is None else np.repeat(self.agent_rows, repeats)
        return Consumers(variables, weights, starts, counts, rows, self.pairs)

    def _nodes_and_weights(self, agent_weights: Array, repeats: Indices) -> tuple[Array | None, Array]:
        """Return the consumers' nodes, if they have any, and their weights. Agent i has `repeats[i]` consumers."""
        rule = self.rule
        if rule is not None and not rule.drawn:
            grid, grid_weights = rule.grid(self.n_nodes)
            return np.tile(grid, len(repeats)), np.outer(agent_weights, grid_weights).ravel()
        nodes = self.nodes
        if rule is not None and nodes is None:
            counts, wanted = self.whole or (self.counts, quadrature.EVERY)
            nodes = quadrature.draws(rule.name, self.n_nodes, counts, rule.seed, rule.burn, rule.scramble, wanted)
        return nodes, np.repeat(agent_weights / repeats, repeats)


def _finer_hermite_size(size: int, dimensions: int) -> int:
    """Return the next size of a Gauss-Hermite rule, which is odd so that the rule has a node at zero.

    The size doubles in one or two dimensions. In more it grows by about half, which already triples the nodes.
    """
    finer = 2 * size + 1 if dimensions < 3 else size + 2 * (size // 4 + 1)
    return finer if finer % 2 else finer + 1
