"""Derivatives of the first-order conditions in the price's betas, theta and kappa, with the shares inverted."""

import operator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.threads import map_blocks
from mpecdemand.demand.responses import View, traced_view
from mpecdemand.demand.system import Effect
from mpecdemand.kernel.blocks import Block
from mpecdemand.kernel.choices import LogitChoices
from mpecdemand.kernel.implicit import MeanUtilities
from mpecdemand.kernel.sums import Groups, LogitSums
from mpecdemand.kernel.tape import Traced
from mpecdemand.kernel.traced import Trace, in_small_blocks
from mpecdemand.supply.conditions import margin_effects, transposed_effects
from mpecdemand.supply.ownership import Ownership


@dataclass(frozen=True)
class Point:
    """`kappa` holds the conduct if it is estimated, and is otherwise empty."""

    beta: Array
    theta: Array
    kappa: Array

    @property
    def size(self) -> int:
        return len(self.beta) + len(self.theta) + len(self.kappa)

    @property
    def theta_places(self) -> slice:
        return slice(len(self.beta), len(self.beta) + len(self.theta))


class TracedDerivatives:
    """For any demand, by tracing every probability. Arrays have a row for each product."""

    def __init__(self, utilities: MeanUtilities, effect: Effect, ownership: Ownership) -> None:
        self.utilities, self.effect, self.ownership, self.markets = utilities, effect, ownership, utilities.markets

    def slopes(self, at: Point, margins: Array) -> Array:
        """Of A margins, with the margins constant."""
        return self._forward(at, margin_effects, margins)

    def transposed_slopes(self, at: Point, multipliers: Array) -> Array:
        """Of A'multipliers."""
        return self._forward(at, transposed_effects, multipliers)

    def curvature(self, at: Point, multipliers: Array, margins: Array, moves: Array) -> Array:
        """The Hessian of multipliers'A margins, when the margins are linear in the parameters with slopes `moves`."""
        self.utilities.jacobian(at.theta)
        pulled = np.zeros(len(margins))

        def in_block(block: Block) -> Array:
            trace, view, kappa = self._view(at, block)
            own = _leaf(trace, block, margins, moves)
            result = margin_effects(view, self.ownership.matrix(block), kappa, own, operator.matmul)
            hessian = trace.tape.run_backward(result, block.gather(multipliers)[..., None])
            assert trace.delta.adjoint is not None
            block.scatter(trace.delta.adjoint[..., 0], pulled)
            return hessian

        hessian = np.sum(map_blocks(in_block, in_small_blocks(self.markets.blocks, at.size)), axis=0)
        if len(at.theta):
            hessian[at.theta_places, at.theta_places] += self.utilities.hessian(at.theta, pulled)
        return hessian

    def _trace(self, at: Point) -> tuple[Trace, Traced | None]:
        trace = Trace(self.markets.tastes, at.beta, at.theta, True, at.kappa)
        return trace, trace.pick(np.full((1, 1, 1), at.size - 1)) if len(at.kappa) else None

    def _view(self, at: Point, block: Block) -> tuple[Trace, View, Traced | None]:
        (trace, kappa), utilities = self._trace(at), self.utilities
        shares, delta, directions = utilities.shares, utilities(at.theta), utilities.jacobian(at.theta)
        return trace, traced_view(trace, block, self.effect, shares, shares, delta, directions), kappa

    def _forward(self, at: Point, formula: Any, values: Array) -> Array:
        self.utilities.jacobian(at.theta)
        slopes = np.empty((len(values), at.size))

        def in_block(block: Block) -> None:
            trace, view, kappa = self._view(at, block)
            result = formula(
                view, self.ownership.matrix(block), kappa, block.gather(values)[..., None], operator.matmul
            )
            block.scatter(np.moveaxis(result.tangent[..., 0], 0, -1), slopes)
            trace.tape.steps.clear()

        map_blocks(in_block, in_small_blocks(self.markets.blocks, at.size))
        return slopes


@dataclass(frozen=True)
class Firms:
    """A block's price setters: the weights that each puts on profits, its products, and each product's setter."""

    stakes: Groups
    members: Groups
    everyone: Groups
    of_product: Indices

    @classmethod
    def of(cls, ownership: Ownership, block: Block) -> "Firms":
        codes, markets = ownership.setters(block), np.arange(len(block.rows))[:, None]
        firsts = np.stack([rows[:, 0] for rows in ownership.portfolios(block)], axis=1)
        which = (codes[:, None] == codes[markets, firsts][..., None]).argmax(axis=1)
        members = (which[:, None] == np.arange(firsts.shape[1])[:, None]) & block.present[:, None]
        weights = ownership.matrix(block)[markets, firsts] * members.any(axis=2, keepdims=True)
        groups = Groups.of(weights), Groups.of(1.0 * members), Groups.of(1.0 * block.present[:, None])
        return cls(*groups, (which + firsts.shape[1] * markets).ravel())


class LogitDerivatives(TracedDerivatives):
    """Without nests, each consumer's part of the conditions is made of sums by firm, which is far less work."""

    def __init__(self, utilities: MeanUtilities, effect: Effect, ownership: Ownership) -> None:
        super().__init__(utilities, effect, ownership)
        self._firms = [Firms.of(ownership, block) for block in self.markets.blocks]
        # The price coefficient is a sum of (a column) * (a consumer's coefficient), and most columns are the same.
        columns, kinds = np.hstack([effect.linear[1], effect.random[1]]).T, []
        for column in columns:
            kinds.append(next(k for k, earlier in enumerate(columns) if np.array_equal(column, earlier)))
        self._columns, chosen = columns[np.unique(kinds)], (np.unique(kinds)[:, None] == kinds).astype(float)
        self._linear, self._random = (
            chosen[:, : len(effect.linear_places)],
            np.zeros((len(chosen), len(self.markets.tastes.signs))),
        )
        self._random[:, effect.random_places] = chosen[:, len(effect.linear_places) :]

    def _pieces(self, at: Point, b: int) -> tuple[Trace, Traced | None, LogitSums, list[tuple[Array, Traced]]]:
        (trace, kappa), choices = self._trace(at), self.utilities.choices(b)
        assert isinstance(choices, LogitChoices)
        block, coefficients = choices.block, trace.coefficients(choices.block)
        terms = [
            (
                block.gather(column),
                (linear[None, None] @ trace.beta + random[None, None] @ coefficients) * block.weights,
            )
            for column, linear, random in zip(self._columns, self._linear, self._random, strict=True)
        ]
        return trace, kappa, LogitSums(trace.tape, at.theta_places, choices, self.utilities.directions(b)), terms

    def _lost(self, sums: LogitSums, b: int, kappa: Traced | None, factors: Array, scale: Traced | None) -> Traced:
        """The margin that each setter expects from each consumer."""
        own = sums.over(self._firms[b].stakes, factors, scale)
        return own if kappa is None else own + (sums.over(self._firms[b].everyone, factors, scale) - own) * kappa

    def slopes(self, at: Point, margins: Array) -> Array:
        self.utilities.jacobian(at.theta)

        def in_block(b: int) -> Array:
            trace, kappa, sums, terms = self._pieces(at, b)
            block, probabilities = sums.choices.block, sums.choices.probabilities
            own = block.gather(margins)
            lost, setter, width = (
                self._lost(sums, b, kappa, own, None),
                self._firms[b].of_product,
                probabilities.shape[2],
            )
            kept = own[..., None] - lost.value.reshape(-1, width)[setter].reshape(probabilities.shape)
            kept *= probabilities
            marginal: Any = sum(_thin(column, block) * weight.value for column, weight in terms)
            slopes, weighted = sums.by_product(kept * marginal), (probabilities * marginal).reshape(-1, width)
            for column, weight in terms:
                slopes += column[..., None] * (kept @ np.moveaxis(weight.tangent[:, :, 0], 0, -1))
            for p, moved in enumerate(lost.tangent):
                slopes[..., p] -= np.vecdot(weighted, moved.reshape(-1, width)[setter]).reshape(own.shape)
            trace.tape.steps.clear()
            return slopes

        return self.markets.stack(map_blocks(in_block, range(len(self._firms))))

    def curvature(self, at: Point, multipliers: Array, margins: Array, moves: Array) -> Array:
        self.utilities.jacobian(at.theta)

        def in_block(b: int) -> Array:
            trace, kappa, sums, terms = self._pieces(at, b)
            block, firms = sums.choices.block, self._firms[b]
            own, weights = _leaf(trace, block, margins, moves), block.gather(multipliers)
            lost = self._lost(sums, b, kappa, 1 - block.absent, own)
            total: Any = sum(
                (
                    sums.over(firms.everyone, weights * column, own)
                    - sums.over(firms.members, weights * column).dot(lost)
                )
                * weight
                for column, weight in terms
            )
            return sums.run_backward(total, np.ones((1, 1, 1)), self.utilities, b)

        return np.sum(map_blocks(in_block, range(len(self._firms))), axis=0)


def _thin(column: Array, block: Block) -> Array:
    """With one value for a market, where its products all have the same."""
    return (column[:, :1] if (column == column[:, :1] * block.present).all() else column)[..., None]


def _leaf(trace: Trace, block: Block, margins: Array, moves: Array) -> Traced:
    return Traced(trace.tape, block.gather(margins)[..., None], np.moveaxis(block.gather(moves), -1, 0)[..., None])
