"""The simulated consumers of each market: its agents, each with one or more integration nodes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.kernel import quadrature
from mpecdemand.kernel.blocks import Consumers
from mpecdemand.problem.integration import Rule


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

    @property
    def counts(self) -> Indices:
        return self.agent_counts * self.repeats

    @property
    def draws(self) -> Array | None:
        """The rule's draws, if they have been made or loaded."""
        if self.rule is None or not self.rule.drawn:
            return None
        return self.consumers.variables[: self.n_nodes] if "consumers" in vars(self) else self.nodes

    def market_sums(self, values: Array | float) -> Array:
        """The weighted sum in each market of one value for each agent."""
        return np.add.reduceat(values * self.weights, np.cumsum(self.agent_counts) - self.agent_counts)

    def market_means(self, values: Array) -> Array:
        return self.market_sums(values) / self.market_sums(1.0)

    @cached_property
    def consumers(self) -> Consumers:
        """Their variables are the nodes, and then the rows of `demographics`."""
        rule, counts, agents = self.rule, self.counts, slice(1 if self.shared else None)
        each = np.repeat(self.repeats, self.agent_counts)[agents]
        weights, nodes = np.repeat(self.weights[agents] / each, each), self.nodes
        if rule is not None and not rule.drawn:
            points, masses = rule.grid(self.n_nodes)
            nodes, weights = np.tile(points, len(each)), np.outer(self.weights[agents], masses).ravel()
        elif rule is not None and nodes is None:
            nodes = quadrature.draws(rule.name, self.n_nodes, counts, rule.seed, rule.burn, rule.scramble)
        variables = np.repeat(self.demographics[:, agents], each, axis=1)
        if nodes is not None:
            variables = np.vstack([nodes, variables]) if len(variables) else nodes
        return Consumers(
            variables, weights, np.zeros_like(counts) if self.shared else np.cumsum(counts) - counts, counts
        )
