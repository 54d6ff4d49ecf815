"""Whose profits the setter of each price cares for."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError, suggestion
from mpecdemand.data.problem.problem import Problem
from mpecdemand.data.problem.stakes import Stakes
from mpecdemand.data.tables.table import Labels
from mpecdemand.kernel.blocks import Block

# (firm, other firm) -> the weight that the first puts on the second's profit; or one weight on every rival.
ProfitWeights = Mapping[tuple[object, object], float] | float


@dataclass(frozen=True)
class Ownership:
    """`conduct` closes that fraction of the gap between each weight and one."""

    firms: Labels
    weights: list[tuple[int, int, float]]
    conduct: float = 0.0
    stakes: Stakes | None = None

    @classmethod
    def of(cls, firms: Labels, weights: ProfitWeights | None, earlier: Labels) -> "Ownership":
        """`weights` may also name the `earlier` firms, which have since merged or are in other markets."""
        if not isinstance(weights, Mapping | pd.Series | None):
            if not (isinstance(weights, Real) and 0 <= float(weights) <= 1):
                raise InputError(
                    f"ownership must be one weight on rivals in [0, 1], a mapping or a matrix, not {weights!r}."
                )
            return cls(firms, [], float(weights))
        entries = []
        for pair, weight in () if weights is None else weights.items():
            if not (isinstance(pair, tuple) and len(pair) == 2 and isinstance(weight, Real) and float(weight) >= 0):
                raise InputError("ownership maps (firm, other firm) to a weight of zero or more on the other's profit.")
            codes = [int(firms.find([label])[0]) for label in pair]
            for absent in (own for own, code in zip(pair, codes, strict=True) if code < 0 > earlier.find([own])[0]):
                raise InputError(
                    f"ownership names firm {absent}, which has no products. {suggestion(absent, firms.levels)}"
                )
            if min(codes) >= 0 and codes[0] != codes[1]:
                entries.append((codes[0], codes[1], float(weight)))
        return cls(firms, entries)

    @classmethod
    def in_model(cls, problem: Problem, conduct: float, firms: Labels | None = None) -> "Ownership":
        """The problem's own, perhaps with other `firms`."""
        stakes = problem.stakes
        if firms is None and stakes is not None and not problem.table.has(problem.spec.firm):
            firms = Labels(stakes.firms, pd.RangeIndex(stakes.firms.max() + 1))
        return cls(problem.table.labels(problem.spec.firm) if firms is None else firms, [], conduct, stakes)

    def matrix(self, block: Block) -> Array:
        """Row k holds the weights that the setter of price k puts on each product's profit."""
        codes = self.firms.codes[block.rows]
        matrix = (codes[:, :, None] == codes[:, None]).astype(float)
        for firm, other, weight in self.weights:
            matrix[(codes == firm)[:, :, None] & (codes == other)[:, None]] = weight
        if (stakes := self.stakes) is not None:
            # A given weight stands, unless the pair has since been merged or parted.
            rows = stakes.source[block.rows]
            was, known = stakes.firms[rows], rows >= 0
            standing = (matrix == (was[:, :, None] == was[:, None])) & known[:, :, None] & known[:, None]
            matrix = np.where(standing, stakes.weights[rows[:, :, None], stakes.position[rows][:, None]], matrix)
        if self.conduct:
            matrix += self.conduct * (1 - matrix)
        return matrix * (block.present[:, :, None] & block.present[:, None])

    def setters(self, block: Block) -> Indices:
        """Codes that are equal for a market's products whose prices serve one objective, and -1 in the padding."""
        codes = self.firms.codes[block.rows]
        if (stakes := self.stakes) is not None:
            rows = stakes.source[block.rows]
            codes = codes * (len(stakes.setters) + 1) + np.where(rows >= 0, stakes.setters[rows] + 1, 0)
        return np.where(block.present, codes, -1)

    def portfolios(self, block: Block) -> Iterator[Indices]:
        """The products of each market's first setter, then of its second, and so on. Short rows repeat a product."""
        codes, left = self.setters(block), block.present.copy()
        while left.any():
            own = left & (codes == np.take_along_axis(codes, left.argmax(axis=1)[:, None], axis=1))
            left &= ~own
            places = np.argsort(~own, axis=1, kind="stable")[:, : own.sum(axis=1).max()]
            yield np.where(np.take_along_axis(own, places, axis=1), places, places[:, :1])
