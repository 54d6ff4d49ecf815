"""Values for each pair of an agent and a product: from a long table, or from numbered columns of the agents table."""

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError, warn
from mpecdemand.common.limits import require_memory
from mpecdemand.data import formulas
from mpecdemand.data.formulas.terms import Column
from mpecdemand.data.problem.spec import Specification
from mpecdemand.data.tables.cells import label_text, name_key
from mpecdemand.data.tables.table import Table
from mpecdemand.kernel.blocks import Pairs
from mpecdemand.kernel.choices import NEVER_CHOSEN

AVAILABILITY = "availability"


@dataclass(frozen=True)
class PairTable:
    """Pairs run through the agents table in its market order, and for each agent through its market's products."""

    products: Table
    agents: Table
    long: Table | None
    spec: Specification

    @cached_property
    def names(self) -> set[str]:
        """By `name_key`."""
        numbered = {key[:-1] for key in map(name_key, self.agents.headers) if re.fullmatch(r".*\D0", key)}
        keys = {name_key(name) for name in (self.spec.market, self.spec.product, self.spec.agent)}
        own = set() if self.long is None else set(map(name_key, self.long.headers)) - keys
        for name in own & (numbered | set(map(name_key, self.agents.headers))):
            raise InputError(f"'{name}' is in both the agents table and the pairs table. Remove or rename one.")
        return own | {name for name in numbered - {"nodes"} if not self.agents.has(name)}

    @property
    def stand_in(self) -> Table:
        """The agents, with a column of ones for each name, for reading formulas."""
        return replace(self.agents, frame=self.agents.frame.assign(**dict.fromkeys(self.names, 1.0)))

    @cached_property
    def _markets(self) -> Indices:
        """Each agent's market among the products', or -1."""
        return self.products.markets.find(self.agents.markets.levels)[self.agents.markets.codes]

    @cached_property
    def first(self) -> Indices:
        """Each agent's first pair, and last the number of pairs."""
        return np.append(0, np.cumsum(np.append(np.diff(self.products.starts), 0)[self._markets]))

    @cached_property
    def _owners(self) -> tuple[Indices, Indices]:
        """Each pair's agent, and its product's position in the market."""
        require_memory(100.0 * self.first[-1], f"{self.first[-1]:,} pairs of agents and products", "Use fewer agents.")
        agents = np.repeat(np.arange(len(self.agents)), np.diff(self.first))
        return agents, np.arange(len(agents)) - self.first[agents]

    @cached_property
    def _long_rows(self) -> Indices:
        """Each pair's row of the long table."""
        long, spec, (agents, positions) = self.long, self.spec, self._owners
        assert long is not None
        markets = self.products.markets.find(long.markets.levels)[long.markets.codes]
        agent, product = (
            _find(table, name, own, long, markets)
            for table, name, own in (
                (self.agents, spec.agent, self._markets),
                (self.products, spec.product, self.products.markets.codes),
            )
        )
        known = (agent >= 0) & (product >= 0)
        if not known.all():
            warn(f"{(~known).sum():,} rows of the pairs table are not used: their market, agent or product is unknown.")
        places = np.where(known, self.first[agent] + product - self.products.starts[markets], -1)
        long.refuse(known & pd.Index(places).duplicated(), "A pair is duplicated", "Give each pair one row.")
        rows = np.full(len(agents), -1)
        rows[places[known]] = np.flatnonzero(known)
        for pair in np.flatnonzero(rows < 0)[:1]:
            row = self.products.starts[self._markets[agents[pair]]] + positions[pair]
            who = label_text(self.agents.labels(spec.agent).values[agents[pair]])
            raise InputError(
                f"The pairs table has no row for agent {who} "
                f"and product {label_text(self.products.labels(spec.product).values[row])} in market "
                f"{self.products.markets.values[row]} ({(rows < 0).sum():,} are missing in all). Give every pair a "
                "row, with availability 0 if that agent cannot buy that product."
            )
        return rows

    def values(self, name: str) -> Array:
        """A column of the pairs or of the agents, for each pair."""
        agents, positions = self._owners
        if name_key(name) not in self.names:
            return self.agents.numbers(name)[agents]
        if self.long is not None and self.long.has(name):
            return self.long.numbers(name)[self._long_rows]
        values, sizes = np.empty(len(agents)), np.diff(self.first)
        for k in range(sizes.max()):
            if not self.agents.has(column := f"{name}{k}"):
                raise InputError(
                    f"The agents table has '{name}0' but no '{column}', and a market has {sizes.max()} products. Give "
                    "a column for each, and leave those past a market's last product empty."
                )
            values[positions == k] = self.agents.numbers(column, needed=k < sizes)[k < sizes]
        return values

    def for_kernel(self, columns: list[Column]) -> Pairs | None:
        if not columns and AVAILABILITY not in self.names:
            return None
        barriers, agents = None, self._owners[0]
        if AVAILABILITY in self.names:
            chances = self.values(AVAILABILITY)
            bad = np.bincount(agents, (chances < 0) | (chances > 1), len(self.agents)) > 0
            self.agents.refuse(bad, "An availability is outside [0, 1] for the agent", "Use 1 for yes and 0 for no.")
            rows = self.products.starts[self._markets[agents]] + self._owners[1]
            remedy = "No utility can match its share. Correct the availability, or remove the product."
            self.products.refuse(np.bincount(rows, chances) == 0, "No agent can buy the product", remedy)
            barriers = np.where(chances > 0, np.log(chances.clip(1e-300)), NEVER_CHOSEN)
        for column in columns:
            if column.indicators:
                raise InputError(f"'{column.name}' mixes a category with a pair's column. Use a column of 0 and 1.")
        frame = pd.DataFrame(
            {name: self.values(name) for column in columns for name in column.variables}, range(len(agents))
        )
        frame[self.spec.market] = self.agents.markets.values[agents]
        terms = formulas.evaluate(columns, Table(frame, "pairs", self.spec.market, np.arange(len(frame)))).T
        return Pairs(terms, barriers, self.first)


def _find(table: Table, name: str, own_markets: Indices, long: Table, markets: Indices) -> Indices:
    """For each row of the long table, the row of `table` with its market and its label in the column `name`."""
    ours, theirs = table.labels(name), long.labels(name)
    keys = pd.Index(np.where(own_markets < 0, -2 - np.arange(len(table)), own_markets * len(ours.levels) + ours.codes))
    table.refuse(np.asarray(keys.duplicated()), f"'{name}' is repeated in its market", "Give each its own label.")
    codes = ours.find(theirs.levels)[theirs.codes]
    return keys.get_indexer(np.where((codes < 0) | (markets < 0), -1, markets * len(ours.levels) + codes))
