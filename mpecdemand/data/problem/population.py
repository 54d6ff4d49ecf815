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

MOST_GRID_NODES, LEAST_FINER_DRAWS = 6000, 256
FEWER = "Use fewer nodes or agents; a few hundred sobol draws usually serve. Or give mpec split_markets."


@dataclass(frozen=True)
class Population:
    """Without an agents table, each market has one agent with no demographics.

    `nodes`, if given, are the agents' own or a saved fit's draws. Otherwise `rule` makes them on first use, which
    FRAC never needs.
    """

    demographics: Array  # (variables, agents), then a row of ones if a lognormal coefficient needs it
    weights: Array
    agent_counts: Indices
    repeats: Indices  # Nodes for each agent, by market.
    n_nodes: int
    rule: Rule | None
    nodes: Array | None
    shared: bool  # Whether all markets have the same consumers.
    description: str
    agent_rows: Indices | None = None  # In the agents table, if it is used.
    pairs: Pairs | None = None
    whole: tuple[Indices, slice] | None = None  # For a part: every market's count of consumers, and which it has.

    @property
    def counts(self) -> Indices:
        return self.agent_counts * self.repeats

    @property
    def draws(self) -> Array | None:
        """The rule's draws, if they have been made or loaded."""
        if self.rule is None or not self.rule.drawn:
            return None
        return self.consumers.variables[: self.n_nodes] if "consumers" in vars(self) else self.nodes

    @property
    def has_negative_weights(self) -> bool:
        return bool(
            (self.weights < 0).any() or (self.rule is not None and self.rule.has_negative_weights(self.n_nodes))
        )

    def finer_rule(self) -> Rule:
        """A rule with several times the nodes for each agent. Other kinds give way to Sobol points."""
        assert self.rule is not None
        rule, each = self.rule, int(self.repeats.max())
        if rule.name == "gauss_hermite":
            step = rule.size + 1 if self.n_nodes < 3 else 2 * (rule.size // 4 + 1)
            finer = replace(rule, size=rule.size + step + ((rule.size + step) % 2 == 0))
            if finer.size <= MOST_HERMITE_NODES and finer.count(self.n_nodes) <= MOST_GRID_NODES:
                return finer
        size = 2 ** math.ceil(math.log2(max(3 * each, LEAST_FINER_DRAWS / self.agent_counts.max())))
        # As many draws as agents would be paired with them, one each.
        return Rule("sobol", size * (2 if (self.agent_counts == size).all() else 1), seed=rule.seed + 1)

    def resampled(self, rule: Rule, markets: Indices) -> "Population":
        """The agents of some markets, each with the nodes of another rule."""
        kept = np.repeat(np.isin(np.arange(len(self.agent_counts)), markets), self.agent_counts)
        repeats = np.full(len(markets), rule.size if rule.drawn else len(rule.grid(self.n_nodes)[1]))
        shared, agents = self.shared and not rule.drawn, (self.demographics[:, kept], self.weights[kept])
        rows = None if self.agent_rows is None else self.agent_rows[kept]
        return Population(
            *agents, self.agent_counts[markets], repeats, self.n_nodes, rule, None, shared, str(rule), rows, self.pairs
        )

    def part(self, first: int, last: int) -> "Population":
        """A run of the markets. Any `pairs` are still the whole's."""
        agents, nodes = (slice(own[:first].sum(), own[:last].sum()) for own in (self.agent_counts, self.counts))
        return replace(
            self,
            demographics=self.demographics[:, agents],
            weights=self.weights[agents],
            agent_counts=self.agent_counts[first:last],
            repeats=self.repeats[first:last],
            nodes=None if self.nodes is None else self.nodes[:, nodes],
            agent_rows=None if self.agent_rows is None else self.agent_rows[agents],
            whole=(self.counts, slice(first, last)),
        )

    def market_sums(self, values: Array | float) -> Array:
        """The weighted sum in each market of one value for each agent."""
        return np.add.reduceat(values * self.weights, np.cumsum(self.agent_counts) - self.agent_counts)

    def market_means(self, values: Array) -> Array:
        return self.market_sums(values) / self.market_sums(1.0)

    @cached_property
    def consumers(self) -> Consumers:
        """Their variables are the nodes, and then the rows of `demographics`."""
        rule, counts, agents = self.rule, self.counts, slice(1 if self.shared else None)
        stored = 3 * 8 * (self.n_nodes + len(self.demographics) + 1) * float(counts[agents].sum())
        require_memory(stored, f"Up to {counts.max():,} consumers in each of {len(counts):,} markets", FEWER)
        each = np.repeat(self.repeats, self.agent_counts)[agents]
        weights, nodes = np.repeat(self.weights[agents] / each, each), self.nodes
        if rule is not None and not rule.drawn:
            points, masses = rule.grid(self.n_nodes)
            nodes, weights = np.tile(points, len(each)), np.outer(self.weights[agents], masses).ravel()
        elif rule is not None and nodes is None:
            every, own = self.whole or (counts, quadrature.EVERY)
            nodes = quadrature.draws(rule.name, self.n_nodes, every, rule.seed, rule.burn, rule.scramble, own)
        variables = np.repeat(self.demographics[:, agents], each, axis=1)
        if nodes is not None:
            variables = np.vstack([nodes, variables]) if len(variables) else nodes
        starts = np.zeros_like(counts) if self.shared else np.cumsum(counts) - counts
        rows = None if self.agent_rows is None else np.repeat(self.agent_rows, each)
        return Consumers(variables, weights, starts, counts, rows, self.pairs)
