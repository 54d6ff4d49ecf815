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
from mpecdemand.data.problem.parameters import read_nests
from mpecdemand.data.problem.problem import Problem
from mpecdemand.data.tables.cells import name_key
from mpecdemand.data.tables.table import Table
from mpecdemand.kernel.blocks import Block, Pairs, blocks_of, make_blocks
from mpecdemand.kernel.choices import Choices
from mpecdemand.kernel.factorisation import diagonal
from mpecdemand.kernel.markets import block_choices

Value = TypeVar("Value")


@dataclass(frozen=True)
class Effect:
    """A column's effect on utility at given values. Index 0 holds the terms, 1 and 2 their derivatives."""

    linear: Array  # (3, rows, linear terms that use the column)
    random: Array  # (3, rows, random terms that use it)
    linear_places: list[int]
    random_places: list[int]
    deflators: Array | None = None  # The prices, if this is their effect and shares are of expenditure.

    @classmethod
    def of(cls, problem: Problem, table: Table, variable: str) -> "Effect":
        table.header(variable)
        groups = problem.linear_columns, problem.taste_model.columns
        places = [[k for k, column in enumerate(group) if name_key(variable) in column.variables] for group in groups]
        used = [[group[k] for k in own] for group, own in zip(groups, places, strict=True)]
        if not any(column.factors for own in used for column in own):
            raise InputError(
                f"Utility does not vary smoothly with '{variable}'. Put it in linear or random as a number."
            )
        linear, random = (formulas.differentiate(own, table, variable) for own in used)
        spent = problem.spec.demand == "expenditure" and name_key(variable) == name_key(problem.spec.price)
        return cls(linear, random, places[0], places[1], table.numbers(variable) if spent else None)

    @property
    def is_curved(self) -> bool:
        return bool(self.linear[2].any() or self.random[2].any())

    @property
    def needs_positive_values(self) -> bool:
        """As for a logarithm, or for a share of expenditure."""
        return self.deflators is not None or self.is_curved

    @cached_property
    def is_uniform(self) -> bool:
        """Whether each term's derivative is the same in every row."""
        return all((own[1] == own[1][:1]).all() for own in (self.linear, self.random))


@dataclass(frozen=True)
class Demand:
    """`table` holds the products, whose markets are among the problem's; `delta` is their mean utility."""

    problem: Problem
    beta: Array
    theta: Array
    delta: Array
    table: Table
    blocks: list[Block]
    gamma: Array
    conduct: float

    @classmethod
    def fitted(cls, problem: Problem, values: Array, delta: Array) -> "Demand":
        beta, theta = values[: problem.n_beta], values[problem.theta]
        supply = values[problem.places("gamma")], problem.conduct_at(values)
        return cls(problem, beta, theta, delta, problem.table, problem.markets.blocks, *supply)

    def with_products(self, table: Table, xi: Array, pairs: Pairs | None = None) -> "Demand":
        """Other products, with `xi` for all of mean utility that the linear terms leave out.

        Unless they are the problem's own rows, any values by agent and product must come as `pairs`.
        """
        problem, consumers = self.problem, self.problem.population.consumers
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
        table = self.table.with_columns({self.problem.spec.price: prices})
        old, new = self.price_effect, Effect.of(self.problem, table, self.problem.spec.price)
        delta = self.delta + (new.linear[0] - old.linear[0]) @ self.beta[new.linear_places]
        blocks = self.blocks
        if new.random_places:
            blocks = [replace(block, x=block.x.copy()) for block in blocks]
            for block in blocks:
                block.x[..., new.random_places] = block.gather(new.random[0])
        demand = replace(self, delta=delta, table=table, blocks=blocks)
        vars(demand)["price_effect"] = new
        return demand

    @cached_property
    def prices(self) -> Array:
        return self.table.numbers(self.problem.spec.price)

    @cached_property
    def price_effect(self) -> Effect:
        return Effect.of(self.problem, self.table, self.problem.spec.price)

    @cached_property
    def shares(self) -> Array:
        return self.by_row(lambda choices: choices.shares)

    @property
    def quantities(self) -> Array:
        """Units sold, for each potential consumer or for each unit of the budget."""
        return self.shares / self.prices if self.problem.spec.demand == "expenditure" else self.shares

    def sales(self, choices: Choices, effect: Effect, marginal: Array) -> tuple[Array, Array]:
        """A block's quantities, and their slopes (rows) in the effect's column."""
        slopes = choices.jacobian(marginal)
        if self.problem.spec.demand != "expenditure":
            return choices.shares, slopes
        prices = self.prices[choices.block.rows]
        if effect.deflators is not None:
            diagonal(slopes)[:] -= choices.shares / prices
        return choices.shares / prices, slopes / prices[..., None]

    def absorbed_warning(self, variable: str) -> str | None:
        """If the absorbed effects hide the mean taste for a column."""
        problem, tastes = self.problem, self.problem.taste_model
        if not problem.effects or not problem.table.has(variable) or problem.table.is_categorical(variable):
            return None
        modelled = (*problem.linear_columns, *(c for c, sign in zip(tastes.columns, tastes.signs, strict=True) if sign))
        if not problem.uses(variable) or any(column.variables == {name_key(variable)} for column in modelled):
            return None
        values = problem.table.numbers(variable)
        if np.linalg.norm(problem.effects.absorb(values)) > 1e-8 * np.linalg.norm(values):
            return None
        return (
            f"The mean taste for '{variable}' is inside the absorbed effects of {listing(problem.effects.dimensions)}."
        )

    @property
    def xi(self) -> Array:
        """Mean utility less the linear terms: the error, with any absorbed effects and factors."""
        return self.delta - formulas.evaluate(self.problem.linear_columns, self.table) @ self.beta

    def marginal(self, choices: Choices, effect: Effect, order: int = 1) -> Array:
        """Utility's derivative in the effect's column, as (markets, products, consumers or 1)."""
        block = choices.block
        marginal = (effect.linear[order][block.rows] @ self.beta[effect.linear_places])[..., None]
        if effect.random_places:
            marginal = marginal + effect.random[order][block.rows] @ choices.coefficients[:, effect.random_places]
        if choices.tastes.pairs:
            slopes = np.zeros(block.x.shape)
            slopes[..., effect.random_places] = effect.random[order][block.rows]
            for p, term in choices.tastes.pair_terms(slopes, block.pairs):
                marginal = marginal + self.theta[p] * term
        return marginal

    def thin_marginal(self, choices: Choices, effect: Effect) -> Array:
        """With one row for a market, where every product has the same."""
        if not effect.is_uniform or choices.tastes.pairs:
            return self.marginal(choices, effect)
        linear = effect.linear[1, 0] @ self.beta[effect.linear_places]
        return (linear + effect.random[1, 0] @ choices.coefficients[:, effect.random_places])[:, None]

    def map(self, function: Callable[[Choices], Value], blocks: Sequence[Block] | None = None) -> list[Value]:
        def in_block(block: Block) -> Value:
            return function(block_choices(block, self.problem.tastes, self.theta, block.gather(self.delta)))

        return map_blocks(in_block, self.blocks if blocks is None else blocks)

    def choices(self, market: Indices | None = None) -> Choices:
        """In the one market that there is, or that is named."""
        (choices,) = self.map(lambda choices: choices, None if market is None else self.blocks_of(market))
        return choices

    def by_row(self, function: Callable[[Choices], Array]) -> Array:
        values = np.empty(len(self.table))
        for block, piece in zip(self.blocks, self.map(function), strict=True):
            block.scatter(piece, values)
        return values

    def by_market(self, function: Callable[[Choices], Array]) -> Array:
        values = np.empty(len(self.table.markets.levels))
        values[np.concatenate([block.markets for block in self.blocks])] = np.concatenate(self.map(function))
        return values

    def blocks_of(self, markets: Indices) -> list[Block]:
        return blocks_of(self.blocks, markets)


def market_codes(table: Table, labels: Sequence[object]) -> Indices:
    codes = table.markets.find(labels)
    for missing in np.flatnonzero(codes < 0).tolist():
        raise InputError(f"There is no market {labels[missing]}. {suggestion(labels[missing], table.markets.levels)}")
    return codes
