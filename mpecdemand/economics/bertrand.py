"""Multiproduct Bertrand pricing: first-order conditions, the costs they imply, and their derivatives."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from mpecdemand.common.arrays import Array, Indices, Mask
from mpecdemand.common.errors import InputError, NumericalError, listing, suggestion
from mpecdemand.economics.demand import Demand
from mpecdemand.kernel.blocks import Block
from mpecdemand.kernel.choices import Choices
from mpecdemand.kernel.factorisation import diagonal, solve_once
from mpecdemand.tables.table import Labels

# (firm, other firm) -> the weight that the first puts on the second's profit.
ProfitWeights = Mapping[tuple[object, object], float]


@dataclass(frozen=True)
class Ownership:
    firms: Labels
    weights: list[tuple[int, int, float]]

    @classmethod
    def of(cls, firms: Labels, weights: ProfitWeights | None, ignore_absent: bool = False) -> "Ownership":
        entries = []
        for pair, weight in (weights or {}).items():
            if not (isinstance(pair, tuple) and len(pair) == 2 and isinstance(weight, int | float) and weight >= 0):
                raise InputError("ownership maps (firm, other firm) to a weight of zero or more on the other's profit.")
            codes = [int(firms.find([label])[0]) for label in pair]
            if min(codes) < 0 and not ignore_absent:
                absent = pair[codes.index(-1)]
                raise InputError(
                    f"ownership names firm {absent}, which has no products. {suggestion(absent, firms.levels)}"
                )
            if min(codes) >= 0 and codes[0] != codes[1]:
                entries.append((codes[0], codes[1], float(weight)))
        return cls(firms, entries)

    def matrix(self, block: Block) -> Array:
        """Row k holds the weights that the setter of price k puts on each product's profit."""
        codes = self.firms.codes[block.rows]
        matrix = (codes[:, :, None] == codes[:, None]).astype(float)
        for firm, other, weight in self.weights:
            matrix[(codes == firm)[:, :, None] & (codes == other)[:, None]] = weight
        return matrix * (block.present[:, :, None] & block.present[:, None])

    def portfolios(self, block: Block) -> Iterator[Indices]:
        """The products of each market's first firm, then of its second, and so on. Short rows repeat a product."""
        codes = np.where(block.present, self.firms.codes[block.rows], -1)
        left = block.present.copy()
        while left.any():
            own = left & (codes == np.take_along_axis(codes, left.argmax(axis=1)[:, None], axis=1))
            left &= ~own
            places = np.argsort(~own, axis=1, kind="stable")[:, : own.sum(axis=1).max()]
            yield np.where(np.take_along_axis(own, places, axis=1), places, places[:, :1])


class Conditions:
    """The firms' first-order conditions in one block. A seller keeps `retained` of each price."""

    def __init__(self, demand: Demand, choices: Choices, ownership: Ownership, retained: Array | None = None) -> None:
        self.demand, self.choices, self.ownership, self.block = demand, choices, ownership, choices.block
        self.marginal = demand.marginal(choices, demand.price_effect)
        self.slopes = choices.jacobian(self.marginal)
        self.weights = ownership.matrix(self.block)
        self.retained = np.ones(self.block.rows.shape) if retained is None else retained[self.block.rows]
        self.stakes = self.weights * self.slopes.mT

    def residual(self, margins: Array) -> Array:
        """Each price's marginal profit, divided by its share so that a vanishing product does not look optimal."""
        return (self.choices.shares * self.retained + (self.stakes @ margins[..., None])[..., 0]) / self.choices.divisor

    def margins(self) -> Array:
        scaled = self.stakes / self.choices.divisor[..., None]
        diagonal(scaled)[:] += self.block.absent
        return -solve_once(scaled, self.retained * self.block.present)

    def jacobian(self, margins: Array) -> Array:
        """The derivative of each marginal profit (row) in each price."""
        multipliers = self.weights * margins[:, None]
        hessian, gradient = (self._logit_hessian if self.block.nests is None else self._nested_hessian)(multipliers)
        effect = self.demand.price_effect
        if effect.linear[2].any() or effect.random[2].any():
            diagonal(hessian)[:] += (gradient * self.demand.marginal(self.choices, effect, 2)).sum(axis=2)
        return hessian + self.slopes * self.retained[..., None] + self.stakes * self.retained[:, None]

    def _logit_hessian(self, multipliers: Array) -> tuple[Array, Array]:
        """Row k of the Hessian in prices of multipliers[k]'shares, and that sum's gradient in k's utilities."""
        probabilities = self.choices.probabilities
        means, weighted = multipliers @ probabilities, probabilities * self.block.weights
        gradient, responses = weighted * (diagonal(multipliers)[..., None] - means), (probabilities * self.marginal).mT
        hessian = ((weighted * means - gradient) * self.marginal) @ responses
        hessian -= multipliers * ((weighted * self.marginal) @ responses)
        diagonal(hessian)[:] += (gradient * self.marginal**2).sum(axis=2)
        return hessian, gradient

    def _nested_hessian(self, multipliers: Array) -> tuple[Array, Array]:
        """The same with nests, which takes one pass for each firm."""
        hessian, gradient = np.zeros_like(self.slopes), np.zeros_like(self.choices.probabilities)
        markets = np.arange(len(hessian))[:, None]
        for rows in self.ownership.portfolios(self.block):
            own = multipliers[markets[:, 0], rows[:, 0]]
            hessian[markets, rows] = self.choices.delta_hessian(own, self.marginal, rows)
            gradient[markets, rows] = self.choices.utility_gradient(own)[0][markets, rows]
        return hessian, gradient

    def concave(self, margins: Array, free: Mask) -> Mask:
        """Whether each market's firms are all at a local maximum in the prices they set."""
        codes, root = self.ownership.firms.codes[self.block.rows], np.sqrt(self.choices.divisor)
        own = (codes[:, :, None] == codes[:, None]) & free[:, :, None] & free[:, None]
        hessian = self.jacobian(margins) * own / root[..., None] / root[:, None]
        diagonal(hessian)[:] -= ~free
        sound = np.isfinite(hessian).all(axis=(1, 2))
        return sound & (np.linalg.eigvalsh(np.where(sound[:, None, None], hessian, 0))[:, -1] < 0)


def implied_costs(demand: Demand, ownership: Ownership) -> Array:
    margins = demand.by_row(lambda choices: Conditions(demand, choices, ownership).margins())
    if not np.isfinite(margins).all():
        markets = demand.table.markets.values[~np.isfinite(margins)].unique()
        raise NumericalError(f"No costs rationalise the prices of market {listing(markets)}: demand there is flat.")
    return demand.prices - margins


def pass_through(demand: Demand, ownership: Ownership, market: int) -> tuple[Indices, Array]:
    """The market's rows, and the response of each equilibrium price (row) to each cost."""

    def in_block(choices: Choices) -> tuple[Indices, Array]:
        conditions = Conditions(demand, choices, ownership)
        rows = choices.block.rows[0, choices.block.present[0]]
        kept, shares = np.ix_(*[np.argsort(rows)] * 2), choices.divisor[0, :, None]
        jacobian = conditions.jacobian(conditions.margins())[0]
        return np.sort(rows), np.linalg.solve((jacobian / shares)[kept], (conditions.stakes[0] / shares)[kept])

    return demand.map(in_block, demand.blocks_of(np.array([market])))[0]


def pricing_pressure(demand: Demand, before: Ownership, after: Ownership) -> Array:
    """The margins on sales diverted to newly owned products, for each sale lost."""

    def in_block(choices: Choices) -> Array:
        conditions = Conditions(demand, choices, before)
        gained = (after.matrix(choices.block) - conditions.weights) * conditions.slopes.mT
        return -(gained @ conditions.margins()[..., None])[..., 0] / diagonal(conditions.slopes)

    return demand.by_row(in_block)
