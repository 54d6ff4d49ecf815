"""Whose profits the setter of each price cares for."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError, suggestion
from mpecdemand.data.problem.model import MarketModel
from mpecdemand.data.problem.stakes import Stakes
from mpecdemand.data.tables.labels import Labels
from mpecdemand.demand.responses import PairWeights
from mpecdemand.kernel.blocks import Block
from mpecdemand.kernel.generic import same_group

# (firm, other firm) -> the weight that the first puts on the second's profit; or one weight on every rival.
ProfitWeights = Mapping[tuple[object, object], float] | float


class FirmWeight(NamedTuple):
    """The weight that one firm puts on another's profit. Both are given by their codes."""

    firm: int
    other: int
    weight: float


@dataclass(frozen=True)
class Ownership:
    """The weights W[j, k] that the setter of product j's price puts on product k's profit.

    They start as one within a firm, and zero between firms. `firm_weights` replaces them for some pairs of firms, and
    `stakes` for pairs of products. Last, `rival_weight` closes that fraction of the gap between each weight and one.
    """

    firms: Labels
    firm_weights: Sequence[FirmWeight] = ()
    rival_weight: Any = 0.0  # A number, or while it is being estimated a traced array or a Pyomo variable.
    stakes: Stakes | None = None

    @classmethod
    def of(cls, firms: Labels, weights: ProfitWeights | None, earlier: Labels) -> "Ownership":
        """Read a user's weights. They may name the `earlier` firms, which have since merged or are in other markets."""
        if weights is None:
            return cls(firms)
        if isinstance(weights, Mapping | pd.Series):
            read = (_read_firm_weight(pair, weight, firms, earlier) for pair, weight in weights.items())
            return cls(firms, [entry for entry in read if entry is not None])
        if not (isinstance(weights, Real) and 0 <= float(weights) <= 1):
            raise InputError(
                f"ownership must be one weight on rivals in [0, 1], a mapping or a matrix, not {weights!r}."
            )
        return cls(firms, rival_weight=float(weights))

    @classmethod
    def in_model(cls, problem: MarketModel, rival_weight: float, firms: Labels | None = None) -> "Ownership":
        """Return the ownership in the problem's firm column and any ownership columns, perhaps with other `firms`."""
        stakes = problem.stakes
        if firms is None:
            if stakes is None or problem.table.has(problem.spec.firm):
                firms = problem.table.labels(problem.spec.firm)
            else:
                firms = Labels(stakes.firms, pd.RangeIndex(stakes.firms.max() + 1))
        return cls(firms, rival_weight=rival_weight, stakes=stakes)

    @property
    def is_selfish(self) -> bool:
        """Whether each firm cares for its own products' profits alone."""
        return not self.firm_weights and self.stakes is None and not self.rival_weight

    def matrix(self, block: Block) -> Array:
        """Return W as (markets, products, products), with zeros in the padding. `rival_weight` must be a number."""
        matrix = self._without_rival_weight(block)
        if self.rival_weight:
            matrix += self.rival_weight * (1 - matrix)
        return matrix * _both_present(block)

    def pair_weights(self, block: Block) -> PairWeights:
        """Return W in the form that generic code takes, whatever `rival_weight` is."""
        if isinstance(self.rival_weight, Real):
            return PairWeights(self.matrix(block))
        present = _both_present(block)
        fixed = self._without_rival_weight(block) * present
        return PairWeights(fixed, present - fixed, self.rival_weight)

    def setters(self, block: Block) -> Indices:
        """Return (markets, products) codes that are equal for prices that serve one objective, and -1 in the padding.

        A firm is one setter, unless the stakes give its products different weights.
        """
        codes = self.firms.codes[block.rows]
        if self.stakes is not None:
            rows = self.stakes.source[block.rows]
            codes = codes * (len(self.stakes.setters) + 1) + np.where(rows >= 0, self.stakes.setters[rows] + 1, 0)
        return np.where(block.present, codes, -1)

    def portfolios(self, block: Block) -> Iterator[Indices]:
        """Yield the products of each market's first setter, then of its second, and so on.

        Each is (markets, most products), and holds columns of the block. A short row repeats its first product.
        """
        codes = self.setters(block)
        remaining = block.present.copy()
        while remaining.any():
            next_setter = np.take_along_axis(codes, remaining.argmax(axis=1)[:, None], axis=1)
            members = remaining & (codes == next_setter)
            remaining &= ~members
            columns = np.argsort(~members, axis=1, kind="stable")[:, : members.sum(axis=1).max()]
            yield np.where(np.take_along_axis(members, columns, axis=1), columns, columns[:, :1])

    def _without_rival_weight(self, block: Block) -> Array:
        codes = self.firms.codes[block.rows]
        matrix = same_group(codes)
        for firm, other, weight in self.firm_weights:
            matrix[(codes == firm)[:, :, None] & (codes == other)[:, None]] = weight
        stakes = self.stakes
        if stakes is None:
            return matrix
        # A given weight stands, unless the pair has since been merged or parted, or one of them is an entrant.
        rows = stakes.source[block.rows]
        incumbent = rows >= 0
        standing = (matrix == same_group(stakes.firms[rows])) & incumbent[:, :, None] & incumbent[:, None]
        return np.where(standing, stakes.weights[rows[:, :, None], stakes.position[rows][:, None]], matrix)


def _both_present(block: Block) -> np.ndarray:
    return block.present[:, :, None] & block.present[:, None]


def _read_firm_weight(pair: object, weight: object, firms: Labels, earlier: Labels) -> FirmWeight | None:
    """Check one entry of a user's mapping. Return None if the two firms have merged, or either has gone."""
    if not (isinstance(pair, tuple) and len(pair) == 2 and isinstance(weight, Real) and float(weight) >= 0):
        raise InputError("ownership maps (firm, other firm) to a weight of zero or more on the other's profit.")
    firm, other = (int(firms.find([label])[0]) for label in pair)
    for label, code in zip(pair, (firm, other), strict=True):
        if code < 0 and earlier.find([label])[0] < 0:
            raise InputError(f"ownership names firm {label}, which has no products. {suggestion(label, firms.levels)}")
    if firm < 0 or other < 0 or firm == other:
        return None
    return FirmWeight(firm, other, float(weight))
