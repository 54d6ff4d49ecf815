"""Values for each pair of an agent and a product, such as a distance or whether the product is available.

They come from a long table with a row for each pair, or as in PyBLP from numbered columns of the agents table, where
distance0 is the distance to the market's first product.
"""

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError, warn
from mpecdemand.common.limits import require_memory
from mpecdemand.data import formulas
from mpecdemand.data.formulas.columns import Column
from mpecdemand.data.problem.spec import Specification
from mpecdemand.data.tables.cells import label_text, name_key
from mpecdemand.data.tables.table import Table
from mpecdemand.kernel.blocks import Pairs
from mpecdemand.kernel.choices import NEVER_CHOSEN

AVAILABILITY = "availability"
# A rough estimate of memory: reading the pairs makes about a dozen arrays, with eight bytes for each pair in each.
BYTES_PER_PAIR = 100.0
# Keeps the logarithm of a zero availability finite, until it is replaced.
TINY = 1e-300


@dataclass(frozen=True)
class PairTable:
    """Every pair of an agent and a product in the same market, with the values that the user gave for them.

    Pairs run through `agents` in its market order, and for each agent through the market's rows of `products`. An
    agent whose market has no products has no pairs. `long` is the user's pairs table, if there is one.
    """

    products: Table
    agents: Table
    long: Table | None
    spec: Specification

    @cached_property
    def names(self) -> set[str]:
        """The `name_key` of each variable that varies by pair, from the long table or from numbered columns."""
        agent_columns = set(map(name_key, self.agents.headers))
        numbered = {key[:-1] for key in agent_columns if re.fullmatch(r".*\D0", key)}
        in_long: set[str] = set()
        if self.long is not None:
            identifiers = {name_key(name) for name in (self.spec.market, self.spec.product, self.spec.agent)}
            in_long = set(map(name_key, self.long.headers)) - identifiers
        if clashes := in_long & (numbered | agent_columns):
            raise InputError(f"'{min(clashes)}' is in both the agents table and the pairs table. Remove or rename one.")
        # The number in nodes0 counts tastes, and a column such as age0 beside age is no series.
        return in_long | {name for name in numbered - {"nodes"} if not self.agents.has(name)}

    @property
    def stand_in(self) -> Table:
        """The agents with a column of ones for each of `names`, against which a formula that uses those can be read."""
        return replace(self.agents, frame=self.agents.frame.assign(**dict.fromkeys(self.names, 1.0)))

    @cached_property
    def first(self) -> Indices:
        """The index of each agent's first pair, and last the number of pairs."""
        market_sizes = np.append(np.diff(self.products.starts), 0)  # Market -1 has no products.
        return np.append(0, np.cumsum(market_sizes[self._agent_markets]))

    def values(self, name: str) -> Array:
        """Return a variable's value for each pair. It may vary by pair, or be a plain column of the agents."""
        if name_key(name) not in self.names:
            return self.agents.numbers(name)[self._pair_agents]
        if self.long is not None and self.long.has(name):
            return self.long.numbers(name)[self._long_rows]
        return self._numbered_values(name)

    def for_kernel(self, columns: list[Column]) -> Pairs | None:
        """Return some terms and the availability of each pair in the kernel's form, or None if there are neither."""
        if not columns and AVAILABILITY not in self.names:
            return None
        log_availability = self._log_availability() if AVAILABILITY in self.names else None
        for column in columns:
            if column.indicators:
                raise InputError(f"'{column.name}' mixes a category with a pair's column. Use a column of 0 and 1.")
        variables = {name: self.values(name) for column in columns for name in column.variables}
        frame = pd.DataFrame(variables, range(len(self._pair_agents)))
        frame[self.spec.market] = self.agents.markets.values[self._pair_agents]
        table = Table(frame, "pairs", self.spec.market, np.arange(len(frame)))
        return Pairs(formulas.evaluate(columns, table).T, log_availability, self.first)

    @cached_property
    def _agent_markets(self) -> Indices:
        """Each agent's market among those of the products, or -1."""
        return self.products.markets.codes_of(self.agents.markets)

    @cached_property
    def _pair_agents(self) -> Indices:
        """Each pair's row of `agents`."""
        n_pairs = self.first[-1]
        require_memory(BYTES_PER_PAIR * n_pairs, f"{n_pairs:,} pairs of agents and products", "Use fewer agents.")
        return np.repeat(np.arange(len(self.agents)), np.diff(self.first))

    @cached_property
    def _pair_positions(self) -> Indices:
        """The position of each pair's product within its market."""
        return np.arange(len(self._pair_agents)) - self.first[self._pair_agents]

    def _pair_products(self) -> Indices:
        """Return each pair's row of `products`."""
        return self.products.starts[self._agent_markets[self._pair_agents]] + self._pair_positions

    @cached_property
    def _long_rows(self) -> Indices:
        """Each pair's row of the long table, which must have exactly one for it."""
        long = self.long
        assert long is not None
        rows = np.full(len(self._pair_agents), -1)
        markets = self.products.markets.codes_of(long.markets)
        agent = _find_rows(self.agents, self._agent_markets, long, markets, self.spec.agent)
        product = _find_rows(self.products, self.products.markets.codes, long, markets, self.spec.product)
        known = (agent >= 0) & (product >= 0)
        if not known.all():
            warn(f"{(~known).sum():,} rows of the pairs table are not used: their market, agent or product is unknown.")
        pairs = np.where(known, self.first[agent] + product - self.products.starts[markets], -1)
        long.refuse(known & pd.Index(pairs).duplicated(), "A pair is duplicated", "Give each pair one row.")
        rows[pairs[known]] = np.flatnonzero(known)
        self._refuse_missing(np.flatnonzero(rows < 0))
        return rows

    def _refuse_missing(self, missing: Indices) -> None:
        """Raise an error that names the first of the pairs that the long table lacks, if it lacks any."""
        if not len(missing):
            return
        row = self._pair_products()[missing[0]]
        agent = label_text(self.agents.labels(self.spec.agent).values[self._pair_agents[missing[0]]])
        product = label_text(self.products.labels(self.spec.product).values[row])
        raise InputError(
            f"The pairs table has no row for agent {agent} and product {product} in market "
            f"{self.products.markets.values[row]} ({len(missing):,} are missing in all). Give every pair a "
            "row, with availability 0 if that agent cannot buy that product."
        )

    def _numbered_values(self, name: str) -> Array:
        """Return the value for each pair from the agents' columns name0, name1 and so on."""
        values = np.empty(len(self._pair_agents))
        market_sizes = np.diff(self.first)
        for k in range(market_sizes.max()):
            column = f"{name}{k}"
            if not self.agents.has(column):
                raise InputError(
                    f"The agents table has '{name}0' but no '{column}', and a market has {market_sizes.max()} "
                    "products. Give a column for each, and leave those past a market's last product empty."
                )
            has_product = k < market_sizes
            values[self._pair_positions == k] = self.agents.numbers(column, needed=has_product)[has_product]
        return values

    def _log_availability(self) -> Array:
        """Return the logarithm of each pair's availability, which is added to utility, or NEVER_CHOSEN for a zero."""
        availability = self.values(AVAILABILITY)
        out_of_range = (availability < 0) | (availability > 1)
        self.agents.refuse(
            np.bincount(self._pair_agents, out_of_range, len(self.agents)) > 0,
            "An availability is outside [0, 1] for the agent",
            "Use 1 for yes and 0 for no.",
        )
        self.products.refuse(
            np.bincount(self._pair_products(), availability) == 0,
            "No agent can buy the product",
            "No utility can match its share. Correct the availability, or remove the product.",
        )
        return np.where(availability > 0, np.log(availability.clip(TINY)), NEVER_CHOSEN)


def _find_rows(table: Table, table_markets: Indices, long: Table, long_markets: Indices, name: str) -> Indices:
    """Return, for each row of `long`, the row of `table` with the same market and label in column `name`, or -1.

    Both arrays of markets hold codes among the products' markets, with -1 for a market that has no products.
    """
    labels = table.labels(name)
    n_labels = len(labels.levels)
    codes = labels.codes_of(long.labels(name))
    # Rows in an unknown market get distinct keys below -1, which neither clash with each other nor match anything.
    keys = pd.Index(np.where(table_markets < 0, -2 - np.arange(len(table)), table_markets * n_labels + labels.codes))
    table.refuse(np.asarray(keys.duplicated()), f"'{name}' is repeated in its market", "Give each its own label.")
    return keys.get_indexer(np.where((codes < 0) | (long_markets < 0), -1, long_markets * n_labels + codes))
