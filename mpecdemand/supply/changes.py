"""A changed products table: which rows are whose, their qualities and costs, and what in it has no effect."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError, listing
from mpecdemand.data.problem.effects import Effects
from mpecdemand.data.problem.pairs import AVAILABILITY, PairTable
from mpecdemand.data.problem.shares import refuse_duplicates
from mpecdemand.data.tables.alignment import Aligner, match_rows
from mpecdemand.data.tables.cells import name_key
from mpecdemand.data.tables.table import Source, Table
from mpecdemand.demand.system import Demand, market_codes
from mpecdemand.kernel.blocks import Pairs
from mpecdemand.supply.costs import CostCurves, sales_scales


@dataclass(frozen=True)
class Change:
    """Row r of `rows.table` was row `places[r]` before, or is an entrant at -1. `notes` collects warnings."""

    before: Demand
    rows: Aligner
    places: Indices
    notes: list[str]

    @classmethod
    def of(cls, before: Demand, products: Source | None) -> "Change":
        spec = before.problem.spec
        if products is None:
            return cls(before, Aligner(before.table, spec.product), np.arange(len(before.table)), [])
        table = Table.load(products, "changed products", spec.market, spec.identifiers, spec.encoding)
        market_codes(before.table, table.markets.levels)
        if table.has(spec.product):
            refuse_duplicates(table, spec.product)
        places = match_rows(before.table, table, spec.product)
        if (places < 0).any() and table.has(spec.price):
            # An entrant's price is only a first guess, so its rivals' mean will do.
            prices = table.numbers(spec.price, needed=places >= 0)
            table = table.with_columns({spec.price: np.where(np.isnan(prices), before.prices.mean(), prices)})
        return cls(before, Aligner(table, spec.product, before.table, places), places, [])

    @classmethod
    def of_rows(cls, before: Demand, rows: Indices) -> "Change":
        """Some whole markets, as they are."""
        old = before.table
        table = Table.load(old.frame.iloc[old.order[rows]], old.role, old.market)
        return cls(before, Aligner(table, before.problem.spec.product, old, rows), rows, [])

    @property
    def table(self) -> Table:
        return self.rows.table

    def demand(self, xi: Any, pairs: Source | None) -> Demand:
        before, problem = self.before, self.before.problem
        if self.rows.original is None and xi is None and pairs is None:
            return before
        stated = self.stated("xi", xi)
        kept = before.xi[self.places] + self._moved_effects(problem.effects, before.xi, np.isnan(stated))
        self._require(np.isnan(stated), "xi", "Add a column 'xi'; fit.xi shows the incumbents' on the same scale.")
        for name in self.altered if np.isnan(stated).all() else ():
            if name_key(name) != name_key(problem.spec.price) and (note := before.absorbed_warning(name)):
                self.notes.append(f"{note} Give its effect on mean utility as xi; md.absorbed_tastes estimates it.")
        return before.with_products(self.table, np.where(np.isnan(stated), kept, stated), self._pairs(pairs))

    def costs(self, old: Array, given: Any) -> tuple[Array, CostCurves | None]:
        """A constant part, and any curves in sales. With a cost function, each incumbent keeps its cost shock."""
        before, table, places, stated = self.before, self.table, self.places, self.stated("costs", given)
        problem, supply = before.problem, before.problem.supply
        if supply is None or not (self.rows.original or supply.sales_places):
            self._require(np.isnan(stated), "costs", "Add a column 'costs'; fit.costs() shows the incumbents'.")
            return np.where(np.isnan(stated), old[places], stated), None
        sizes, omega = problem.sizes, self.stated("omega", None)
        if sizes is not None:
            sizes = sizes[before.table.starts[market_codes(before.table, table.markets.levels)]][table.markets.codes]
        remedy = "Add a column 'costs', or 'omega' for the cost function's shock together with any absorbed effects."
        self._require(np.isnan(omega) & np.isnan(stated), "costs", remedy)
        own = supply.index(old) - supply.x @ before.gamma
        omega = np.where(
            np.isnan(omega), own[places] + self._moved_effects(supply.effects, own, np.isnan(stated)), omega
        )
        missing = [name for name in sales_scales(supply, sizes) if not table.has(name)]
        whole = replace(table, frame=table.frame.assign(**dict.fromkeys(missing, 0.0)))
        curves = CostCurves.of(supply, before.gamma, whole, sizes, omega)
        curves = curves.through(stated, np.where(places < 0, np.nan, before.shares[places]))
        if not supply.sales_places:
            return np.where(np.isnan(stated), curves.at(np.zeros(len(table)))[0], stated), None
        table.refuse(~np.isfinite(curves.level), "A cost is not positive", "The cost function is in logarithms.")
        return np.zeros(len(table)), curves

    def stated(self, name: str, given: Any) -> Array:
        """From the argument, or else from the column `name`. NaN means that the row keeps what it had.

        An incumbent's entry counts only if it is new: the original table may have such a column for other reasons.
        """
        table, original, entrant = self.table, self.rows.original, self.places < 0
        values = np.full(len(table), np.nan)
        if (
            original is not None
            and table.has(name)
            and (entrant.any() or name_key(name) in map(name_key, self.altered))
        ):
            values = table.numbers(name, needed=False)
            if original.has(name):
                values[~entrant & (values == original.numbers(name, needed=False)[self.places])] = np.nan
        if given is not None:
            replacing = self.rows.numbers(given, name, gaps=True)
            if not self.rows.is_labelled(given):
                table.refuse(np.isnan(replacing) & ~entrant, f"{name} is missing", "Give a number for every incumbent.")
            if (np.abs(values - replacing) > 0).any() and not (isinstance(given, str) and name_key(given) == name):
                self.notes.append(f"The argument {name} takes the place of the changed table's column '{name}'.")
            values = np.where(np.isnan(replacing), values, replacing)
        return values

    @cached_property
    def altered(self) -> list[str]:
        """The columns in which an incumbent's value is new."""
        table, original, old = self.table, self.rows.original, self.places >= 0
        altered = []
        for name in (str(header) for header in table.frame.columns.unique()) if original else ():
            assert original is not None
            if not original.has(name):
                altered += [name] * (name_key(name) in ("xi", "costs", "omega"))
                continue
            now, then = (
                table.raw(name).to_numpy()[table.order[old]],
                original.raw(name).to_numpy()[original.order[self.places[old]]],
            )
            if now.dtype.kind in "fiub" and then.dtype.kind in "fiub":
                altered += [name] * (
                    not np.allclose(now.astype(float), then.astype(float), rtol=1e-12, atol=0, equal_nan=True)
                )
            else:
                altered += [name] * (not np.array_equal(now.astype(str), then.astype(str)))
        return altered

    def note_ignored(self, named: list[Any]) -> None:
        """`named` holds the scenario's arguments, any of which may name a column."""
        problem, spec, supply = self.before.problem, self.before.problem.spec, self.before.problem.supply
        read = [spec.market, *spec.identifiers, "xi", "costs", *["omega"] * bool(supply), spec.price]
        keys = {name_key(name) for own in (*read, *named) if isinstance(own, str) for name in (own, *own.split(":"))}
        keys |= {key for column in (supply.columns if supply else ()) for key in column.variables}
        if ignored := [name for name in self.altered if name_key(name) not in keys and not problem.uses(name)]:
            self.notes.append(
                f"The changed column {listing(map(repr, ignored))} has no effect: the model does not use it."
            )

    def _require(self, missing: np.ndarray, name: str, remedy: str) -> None:
        self.table.refuse(missing & (self.places < 0), f"There is an entrant without its {name}", remedy)

    def _moved_effects(self, effects: Effects, totals: Array, wanted: np.ndarray) -> Array:
        """What each incumbent gains by moving to another level of an absorbed column."""
        table, gain, altered = self.table, np.zeros(len(self.table)), set(map(name_key, self.altered))
        moved = [name for name in effects.dimensions if altered & set(map(name_key, (name, *name.split(":"))))]
        if not moved:
            return gain
        known = np.isfinite(totals)
        dummies = [
            sparse.eye_array(len(own.levels), format="csr")[own.codes[known]] for own in effects.dimensions.values()
        ]
        fitted = lsmr(sparse.hstack(dummies), totals[known], atol=1e-14, btol=1e-14, maxiter=10_000)[0]
        levels = dict(
            zip(effects.dimensions, np.split(fitted, np.cumsum([own.shape[1] for own in dummies])), strict=False)
        )
        for name in moved:
            old, new = effects.dimensions[name], table.labels(name)
            codes, was = old.find(new.levels)[new.codes], old.codes[self.places]
            moving = wanted & (self.places >= 0) & (codes != was)
            # Levels in separate groups of another absorbed column cannot be compared.
            for other in (own for key, own in effects.dimensions.items() if key != name):
                groups = effects.groups(old, other)
                codes = np.where(groups[codes] == groups[was], codes, -1)
            if (lost := moving & (codes < 0)).any():
                self.notes.append(
                    f"{lost.sum():,} product(s) moved to a level of '{name}' whose absorbed effect is not known beside "
                    "their old one's, so they keep the old. Give xi or costs to change it."
                )
            gain += np.where(moving & ~lost, levels[name][codes] - levels[name][was], 0)
        return gain

    def _pairs(self, given: Source | None) -> Pairs | None:
        before, table, places = self.before, self.table, self.places
        problem, old, spec = before.problem, before.problem.population.pairs, before.problem.spec
        if old is None or problem.pair_table is None:
            if given is not None:
                raise InputError(
                    "pairs changes availability, or terms by agent and product, but this model has neither."
                )
            return None
        if given is None:
            remedy = "Give pairs: a long table with a row for each agent and each product after the change."
            table.refuse(places < 0, "There is an entrant without its values by agent", remedy)
            return replace(old, positions=places - before.table.starts[before.table.markets.codes[places]])
        long, agents = (
            Table.load(given, "pairs", spec.market, [spec.agent, spec.product], spec.encoding),
            problem.pair_table.agents,
        )
        # The long table takes the place of any numbered columns.
        numbered = [h for h in agents.frame if name_key(h).rstrip("0123456789") in problem.pair_table.names]
        own = PairTable(table, replace(agents, frame=agents.frame.drop(columns=numbered)), long, spec)
        columns = [problem.taste_model.demographics[d] for d in problem.taste_model.paired]
        needed = {name for column in columns for name in column.variables} | {AVAILABILITY}
        for name in sorted(needed & problem.pair_table.names - own.names):
            raise InputError(f"pairs has no column '{name}', which the model uses. Give it for every pair.")
        return own.for_kernel(columns)
