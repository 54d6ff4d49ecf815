"""A demand system at known parameters, which can be moved to other prices or other products."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError, listing, suggestion
from mpecdemand.common.threads import map_blocks
from mpecdemand.data import formulas
from mpecdemand.data.problem.nests import read_nests
from mpecdemand.data.problem.problem import Problem
from mpecdemand.data.tables.cells import name_key
from mpecdemand.data.tables.table import Table
from mpecdemand.demand.effects import Effect, marginal_utility
from mpecdemand.demand.fast_view import FastView
from mpecdemand.kernel.blocks import Block, Pairs, blocks_of, make_blocks
from mpecdemand.kernel.choices import Choices
from mpecdemand.kernel.markets import block_choices

Value = TypeVar("Value")

# A column counts as absorbed if the effects leave less than this fraction of its length. That is far above rounding
# error, and far below any variation that could identify a coefficient.
ABSORBED_FRACTION = 1e-8


@dataclass(frozen=True)
class Demand:
    """Consumers' choices among some products, at known parameters.

    It answers three questions. What do consumers choose? See `shares`, and `map` for the choices block by block.
    Which mean utilities give the observed shares? Those are `delta`, from `kernel/mean_utilities.py`. How do choices
    respond to a column? See `view`. Long arrays have an entry for each row of `table`.
    """

    problem: Problem
    beta: Array
    theta: Array
    delta: Array
    table: Table  # The products, whose markets are among the problem's.
    blocks: list[Block]  # The same products, stacked for the kernel.
    # The supply side's estimates, which demand only carries along. Each is empty if the problem has none.
    gamma: Array  # The cost function's coefficients.
    kappa: Array  # The parameters of conduct.

    @classmethod
    def fitted(cls, problem: Problem, values: Array, delta: Array) -> "Demand":
        """Return demand for the problem's own products, given all its parameters' `values` and the mean utilities."""
        return cls(
            problem,
            beta=values[: problem.n_beta],
            theta=values[problem.theta],
            delta=delta,
            table=problem.table,
            blocks=problem.markets.blocks,
            gamma=values[problem.indices_of("gamma")],
            kappa=values[problem.indices_of("kappa")],
        )

    def with_products(self, table: Table, xi: Array, pairs: Pairs | None = None) -> "Demand":
        """Return the same consumers' demand for other products.

        `xi` is all of mean utility that the linear terms leave out. Unless the products are the problem's own rows,
        any values by agent and product must come as `pairs`.
        """
        problem = self.problem
        consumers = problem.population.consumers
        markets = market_codes(problem.table, table.markets.levels)
        consumers = replace(
            consumers,
            starts=consumers.starts[markets],
            counts=consumers.counts[markets],
            pairs=pairs or consumers.pairs,
        )
        nests, _ = read_nests(table, problem.spec, problem.rho_labels)
        blocks = make_blocks(table.starts, formulas.evaluate(problem.taste_model.columns, table), consumers, nests)
        delta = formulas.evaluate(problem.linear_columns, table) @ self.beta + xi
        return replace(self, delta=delta, table=table, blocks=blocks)

    def with_prices(self, prices: Array) -> "Demand":
        """Return demand for the same products at other prices. Only the terms that use the price are evaluated."""
        table = self.table.with_columns({self.problem.spec.price: prices})
        effect = Effect.of(self.problem, table, self.problem.spec.price)
        delta = self.delta + (effect.linear[0] - self.price_effect.linear[0]) @ self.beta[effect.linear_indices]
        blocks = self.blocks
        if effect.random_indices:
            blocks = [replace(block, x=block.x.copy()) for block in blocks]
            for block in blocks:
                block.x[..., effect.random_indices] = block.gather(effect.random[0])
        demand = replace(self, delta=delta, table=table, blocks=blocks)
        # Fill the two cached properties, since a search for an equilibrium comes here in every round.
        vars(demand).update(price_effect=effect, prices=effect.values)
        return demand

    @cached_property
    def prices(self) -> Array:
        """Each product's price."""
        return self.table.numbers(self.problem.spec.price)

    @cached_property
    def price_effect(self) -> Effect:
        """The terms of utility that use the price, with their derivatives in it."""
        return self.effect(self.problem.spec.price)

    @cached_property
    def shares(self) -> Array:
        """Each product's share of the potential consumers, or of their budget."""
        return self.by_row(lambda choices: choices.shares)

    @property
    def is_of_expenditure(self) -> bool:
        """Whether the shares are of expenditure, so that a quantity is the share over the price."""
        return self.problem.spec.demand == "expenditure"

    @property
    def quantities(self) -> Array:
        """Units sold, for each potential consumer or for each unit of the budget."""
        return self.shares / self.prices if self.is_of_expenditure else self.shares

    @property
    def xi(self) -> Array:
        """Mean utility less the linear terms: the error, with any absorbed effects and factors."""
        return self.delta - formulas.evaluate(self.problem.linear_columns, self.table) @ self.beta

    def effect(self, variable: str) -> Effect:
        """Return the terms of utility that use the column `variable`, with their derivatives in it."""
        return Effect.of(self.problem, self.table, variable)

    def weights(self, choices: Choices) -> Array:
        """Return the weights of a block's consumers, as (markets or 1, 1, consumers)."""
        return choices.tastes.weights(choices.block.weights, self.theta.item)

    def marginal_utility(self, choices: Choices, effect: Effect) -> Array:
        """Return utility's derivative in the effect's column, as (markets, products or 1, consumers or 1)."""
        beta = self.beta[None, effect.linear_indices, None]
        return marginal_utility(choices.block, effect, beta, choices.coefficients, choices.tastes, self.theta.item)

    def view(self, choices: Choices, effect: Effect | None = None) -> FastView:
        """Return the responses of a block's choices to the price, or to the column of another `effect`."""
        effect = effect or self.price_effect
        # Another column need be told from the price only if quantities depend on the price directly.
        deflators = self.prices if self.is_of_expenditure and not effect.deflates else None
        return FastView.of(choices, effect, self.beta[effect.linear_indices], deflators)

    def map(self, function: Callable[[Choices], Value], blocks: Sequence[Block] | None = None) -> list[Value]:
        """Apply `function` to the choices in each of `blocks`, which are by default all, and list the results."""

        def in_block(block: Block) -> Value:
            return function(block_choices(block, self.problem.tastes, self.theta, block.gather(self.delta)))

        return map_blocks(in_block, self.blocks if blocks is None else blocks)

    def choices(self, market: Indices | None = None) -> Choices:
        """Return the choices in the market whose code is the one entry of `market`, or else in the only market."""
        (choices,) = self.map(lambda choices: choices, None if market is None else self.blocks_of(market))
        return choices

    def by_row(self, function: Callable[[Choices], Array]) -> Array:
        """Collect a function that gives (markets, products) for a block's choices, as one entry for each row."""
        values = np.empty(len(self.table))
        for block, piece in zip(self.blocks, self.map(function), strict=True):
            block.scatter(piece, values)
        return values

    def by_market(self, function: Callable[[Choices], Array]) -> Array:
        """Collect a function that gives (markets,) for a block's choices, as one entry for each market."""
        values = np.empty(len(self.table.markets.levels))
        values[np.concatenate([block.markets for block in self.blocks])] = np.concatenate(self.map(function))
        return values

    def blocks_of(self, markets: Indices) -> list[Block]:
        """Return blocks that hold the markets with these codes, and no others."""
        return blocks_of(self.blocks, markets)

    def absorbed_warning(self, variable: str) -> str | None:
        """Return a warning if the absorbed effects hide the mean taste for a column, and otherwise None."""
        problem = self.problem
        if not problem.effects or not problem.table.has(variable) or problem.table.is_categorical(variable):
            return None
        tastes = problem.taste_model
        lognormal = [column for column, sign in zip(tastes.columns, tastes.signs, strict=True) if sign]
        has_mean = any(column.variables == {name_key(variable)} for column in (*problem.linear_columns, *lognormal))
        if has_mean or not problem.uses(variable):
            return None
        values = problem.table.numbers(variable)
        if np.linalg.norm(problem.effects.absorb(values)) > ABSORBED_FRACTION * np.linalg.norm(values):
            return None
        return (
            f"The mean taste for '{variable}' is inside the absorbed effects of {listing(problem.effects.dimensions)}."
        )


def market_codes(table: Table, labels: Sequence[object]) -> Indices:
    """Return the table's code for each market label, or raise an `InputError` that names the first unknown one."""
    codes = table.markets.find(labels)
    if (codes < 0).any():
        unknown = labels[int(np.argmax(codes < 0))]
        raise InputError(f"There is no market {unknown}. {suggestion(unknown, table.markets.levels)}")
    return codes
