"""A changed products table: which rows are whose, their qualities and costs, and what in it has no effect."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array, Indices, Mask
from mpecdemand.common.errors import InputError, listing
from mpecdemand.data.problem.effects import Effects
from mpecdemand.data.problem.pairs import AVAILABILITY, PairTable
from mpecdemand.data.problem.shares import refuse_duplicates
from mpecdemand.data.problem.supply import Supply
from mpecdemand.data.tables.alignment import Aligner, match_rows
from mpecdemand.data.tables.cells import name_key
from mpecdemand.data.tables.files import Source
from mpecdemand.data.tables.table import Table
from mpecdemand.demand.system import Demand, market_codes
from mpecdemand.kernel.blocks import Pairs
from mpecdemand.supply.costs import CostCurves, sales_scales
from mpecdemand.supply.scenarios.absorbed import gains_from_moving

# The columns in which a changed table may state what the model otherwise infers.
STATED_COLUMNS = ("xi", "costs", "omega")
# Numbers that agree to this relative tolerance are unchanged, since a trip through a text file can alter last digits.
SAME_NUMBER = 1e-12


@dataclass(frozen=True)
class Change:
    """The products after a change. Those that were there before are incumbents, and the others entrants."""

    before: Demand
    rows: Aligner  # Reads a user's values onto the changed table.
    old_rows: Indices  # Each row's index in the original table, or -1 for an entrant.
    notes: list[str]  # Collects the warnings that reading the change gives rise to.

    @classmethod
    def of(cls, before: Demand, products: Source | None) -> "Change":
        """Match a user's changed table to the original. With None, the products stay as they are."""
        spec = before.problem.spec
        if products is None:
            return cls(before, Aligner(before.table, spec.product), np.arange(len(before.table)), [])
        table = Table.load(products, "changed products", spec.market, spec.identifiers, spec.encoding)
        market_codes(before.table, table.markets.levels)  # Raises if a market is new.
        if table.has(spec.product):
            refuse_duplicates(table, spec.product)
        old_rows = match_rows(before.table, table, spec.product)
        if (old_rows < 0).any() and table.has(spec.price):
            # An entrant's price is only a first guess, so the incumbents' mean will do.
            prices = table.numbers(spec.price, needed=old_rows >= 0)
            table = table.with_columns({spec.price: np.where(np.isnan(prices), before.prices.mean(), prices)})
        return cls(before, Aligner(table, spec.product, before.table, old_rows), old_rows, [])

    @classmethod
    def of_rows(cls, before: Demand, rows: Indices) -> "Change":
        """Keep only these rows, which must be whole markets, and change nothing in them."""
        old = before.table
        table = Table.load(old.frame.iloc[old.order[rows]], old.role, old.market)
        return cls(before, Aligner(table, before.problem.spec.product, old, rows), rows, [])

    @property
    def table(self) -> Table:
        """The changed table."""
        return self.rows.table

    @property
    def is_entrant(self) -> Mask:
        """Whether each row is a product that its market did not have."""
        return self.old_rows < 0

    def demand(self, xi: Any = None, pairs: Source | None = None) -> Demand:
        """Return demand for the changed products. An incumbent keeps its unobserved quality unless one is stated."""
        before = self.before
        problem = before.problem
        if self.rows.original is None and xi is None and pairs is None:
            return before
        stated = self.stated("xi", xi)
        unstated = np.isnan(stated)
        kept = self._carried_shocks(problem.effects, before.xi, unstated)
        self._require_for_entrants(unstated, "xi", "Add a column 'xi'; fit.xi shows the incumbents' on the same scale.")
        if unstated.all():
            self._note_absorbed_tastes()
        return before.with_products(self.table, np.where(unstated, kept, stated), self._pairs(pairs))

    def costs(self, old_costs: Array, given: Any) -> tuple[Array, CostCurves | None]:
        """Return the marginal costs after the change: a constant part by row, and any curves in sales that add to it.

        A stated cost comes first. Otherwise an incumbent keeps its cost, or with a cost function its cost shock.
        """
        supply = self.before.problem.supply
        stated = self.stated("costs", given)
        unstated = np.isnan(stated)
        if supply is None or not (self.rows.original or supply.sales_indices):
            self._require_for_entrants(unstated, "costs", "Add a column 'costs'; fit.costs() shows the incumbents'.")
            return np.where(unstated, old_costs[self.old_rows], stated), None
        old_shares = np.where(self.is_entrant, np.nan, self.before.shares[self.old_rows])
        curves = self._cost_curves(supply, old_costs, unstated).through(stated, old_shares)
        zeros = np.zeros(len(self.table))
        if not supply.sales_indices:
            return np.where(unstated, curves.at(zeros)[0], stated), None
        self.table.refuse(~np.isfinite(curves.level), "A cost is not positive", "The cost function is in logarithms.")
        return zeros, curves

    def stated(self, name: str, given: Any) -> Array:
        """Return the values in the argument `given`, or else in the column `name`. NaN keeps what the row had."""
        values = self._stated_in_column(name)
        if given is None:
            return values
        replacing = self.rows.numbers(given, name, gaps=True)
        if not self.rows.is_labelled(given):
            missing = np.isnan(replacing) & ~self.is_entrant
            self.table.refuse(missing, f"{name} is missing", "Give a number for every incumbent.")
        names_the_column = isinstance(given, str) and name_key(given) == name
        if (np.abs(values - replacing) > 0).any() and not names_the_column:
            self.notes.append(f"The argument {name} takes the place of the changed table's column '{name}'.")
        return np.where(np.isnan(replacing), values, replacing)

    @cached_property
    def altered(self) -> list[str]:
        """The columns in which an incumbent's value is new."""
        original = self.rows.original
        if original is None:
            return []
        names = map(str, self.table.frame.columns.unique())
        return [name for name in names if self._is_altered(name, original)]

    def note_ignored(self, arguments: list[Any]) -> None:
        """Warn of altered columns that nothing reads. Any of the scenario's `arguments` may name a column."""
        problem = self.before.problem
        spec = problem.spec
        read = [spec.market, *spec.identifiers, spec.price, "xi", "costs", *arguments]
        keys = set()
        if problem.supply is not None:
            read.append("omega")
            keys = {key for column in problem.supply.columns for key in column.variables}
        keys |= {name_key(part) for name in read if isinstance(name, str) for part in (name, *name.split(":"))}
        ignored = [name for name in self.altered if name_key(name) not in keys and not problem.uses(name)]
        if ignored:
            self.notes.append(
                f"The changed column {listing(map(repr, ignored))} has no effect: the model does not use it."
            )

    def _is_altered(self, name: str, original: Table) -> bool:
        if not original.has(name):
            return name_key(name) in STATED_COLUMNS
        incumbent = ~self.is_entrant
        new = self.table.raw(name).to_numpy()[self.table.order[incumbent]]
        old = original.raw(name).to_numpy()[original.order[self.old_rows[incumbent]]]
        if new.dtype.kind in "fiub" and old.dtype.kind in "fiub":
            return not np.allclose(new.astype(float), old.astype(float), rtol=SAME_NUMBER, atol=0, equal_nan=True)
        return not np.array_equal(new.astype(str), old.astype(str))

    def _stated_in_column(self, name: str) -> Array:
        """Return the changed table's column `name`, with NaN where it states nothing.

        An incumbent's entry counts only if it is new: the original table may have such a column for other reasons.
        """
        table = self.table
        original = self.rows.original
        nothing = np.full(len(table), np.nan)
        if original is None or not table.has(name):
            return nothing
        if not self.is_entrant.any() and name_key(name) not in map(name_key, self.altered):
            return nothing
        values = table.numbers(name, needed=False)
        if not original.has(name):
            return values
        unchanged = ~self.is_entrant & (values == original.numbers(name, needed=False)[self.old_rows])
        return np.where(unchanged, np.nan, values)

    def _require_for_entrants(self, missing: Mask, name: str, remedy: str) -> None:
        self.table.refuse(missing & self.is_entrant, f"There is an entrant without its {name}", remedy)

    def _carried_shocks(self, effects: Effects, old_shocks: Array, wanted: Mask) -> Array:
        """Return each incumbent's shock with its absorbed effects, which change if it moves to another level."""
        gains, notes = gains_from_moving(effects, old_shocks, self.table, self.old_rows, self.altered, wanted)
        self.notes.extend(notes)
        return old_shocks[self.old_rows] + gains

    def _note_absorbed_tastes(self) -> None:
        """Warn of each altered characteristic whose effect on mean utility is hidden in the absorbed effects."""
        price = name_key(self.before.problem.spec.price)
        for name in self.altered:
            if name_key(name) != price and (note := self.before.absorbed_warning(name)):
                self.notes.append(f"{note} Give its effect on mean utility as xi; md.absorbed_tastes estimates it.")

    def _cost_curves(self, supply: Supply, old_costs: Array, unstated: Mask) -> CostCurves:
        """Return the cost function's curves for the changed products. Those with an `unstated` cost need a shock."""
        before = self.before
        table = self.table
        sizes = before.problem.sizes
        if sizes is not None:
            first_rows = before.table.starts[market_codes(before.table, table.markets.levels)]
            sizes = sizes[first_rows][table.markets.codes]
        omega = self.stated("omega", None)
        remedy = "Add a column 'costs', or 'omega' for the cost function's shock together with any absorbed effects."
        self._require_for_entrants(np.isnan(omega) & unstated, "costs", remedy)
        old_omega = supply.index(old_costs) - supply.x @ before.gamma
        omega = np.where(np.isnan(omega), self._carried_shocks(supply.effects, old_omega, unstated), omega)
        # Sales are an outcome, so the user need not give them. The curves fill these columns in.
        missing = [name for name in sales_scales(supply, sizes) if not table.has(name)]
        with_sales = replace(table, frame=table.frame.assign(**dict.fromkeys(missing, 0.0)))
        return CostCurves.of(supply, before.gamma, with_sales, sizes, omega)

    def _pairs(self, given: Source | None) -> Pairs | None:
        """Return the values by agent and changed product: those `given` in a long table, or else the old ones."""
        problem = self.before.problem
        old = problem.population.pairs
        if old is None or problem.pair_table is None:
            if given is not None:
                raise InputError(
                    "pairs changes availability, or terms by agent and product, but this model has neither."
                )
            return None
        if given is not None:
            return self._read_pairs(given, problem.pair_table)
        remedy = "Give pairs: a long table with a row for each agent and each product after the change."
        self.table.refuse(self.is_entrant, "There is an entrant without its values by agent", remedy)
        original = self.before.table
        return replace(old, positions=self.old_rows - original.starts[original.markets.codes[self.old_rows]])

    def _read_pairs(self, given: Source, old: PairTable) -> Pairs | None:
        spec = self.before.problem.spec
        tastes = self.before.problem.taste_model
        long = Table.load(given, "pairs", spec.market, [spec.agent, spec.product], spec.encoding)
        # The long table takes the place of any numbered columns in the agents' table.
        numbered = [header for header in old.agents.frame if name_key(header).rstrip("0123456789") in old.names]
        agents = replace(old.agents, frame=old.agents.frame.drop(columns=numbered))
        new = PairTable(self.table, agents, long, spec)
        columns = [tastes.demographics[d] for d in tastes.paired]
        needed = {name for column in columns for name in column.variables} | {AVAILABILITY}
        missing = needed & (old.names - new.names)
        if missing:
            raise InputError(f"pairs has no column '{min(missing)}', which the model uses. Give it for every pair.")
        return new.for_kernel(columns)
