"""How a survey samples, and the statistics that are taken from it."""

import ast
import copy
from collections.abc import Iterator, Mapping, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError
from mpecdemand.common.help import with_parameters
from mpecdemand.common.limits import require_memory
from mpecdemand.data.formulas import arithmetic
from mpecdemand.data.formulas.expansion import Polynomial, expand, times
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.surveys.names import Names, evaluate, product
from mpecdemand.demand.surveys.statistics import Statistic, parse_expression
from mpecdemand.demand.system import market_codes
from mpecdemand.kernel.blocks import Block, blocks_of
from mpecdemand.kernel.traced import in_small_blocks

MOST_CHECKED_CELLS = 3e7

described_statistic = with_parameters(
    statistic='A mean, cov or corr, such as "mean(income | inside)".',
    weight='The chance of being sampled, as an expression. "inside" is a survey of buyers.',
    markets="The markets sampled. By default all.",
    outside="The outside good's value of any product column that is not zero for it.",
    remove="A column of groups. The second choice is made without the first choice's whole group.",
)


class Design:
    def __init__(
        self,
        problem: Problem,
        statistics: Sequence[Statistic],
        weight: str | float = "1",
        markets: Any = None,
        outside: Mapping[str, float] | None = None,
        remove: str | None = None,
        names: Names | None = None,
    ) -> None:
        if len(problem.spec.nest) > 1:
            raise InputError("Surveys take one level of nests. Give nest one column.")
        if not isinstance(outside, Mapping | None) or not isinstance(remove, str | None):
            raise InputError("In a survey, outside maps columns to numbers, and remove names one column.")
        self.problem, self.statistics, table = problem, list(statistics), problem.table
        self.outside = dict(outside or {})
        self.names, self.weight = names or Names(problem, self.outside), parse_expression(str(weight))
        self.markets: Indices = np.arange(len(table.markets.levels))
        if markets is not None:
            self.markets = np.unique(market_codes(table, list(markets) if np.ndim(markets) else [markets]))
        if not len(self.markets):
            raise InputError("A survey's markets is empty. Name at least one, or leave it out for all.")
        self.groups: Indices = (
            np.arange(len(table)) if remove is None else table.labels(remove).within(table.markets.codes)
        )
        if problem.nests is not None:
            nests = problem.nests.codes[0]
            spanning = nests != nests[np.unique(self.groups, return_index=True)[1]][self.groups]
            table.refuse(
                spanning, f"A group of '{remove}' has products in two nests", "Remove groups that lie within a nest."
            )
        self.sampling = expand(self.weight, self.names.axes)
        keyed: dict[Any, Polynomial] = {}
        self.places: list[list[int]] = []  # Of each statistic's parts.
        for statistic in self.statistics:
            own = [times(*(expand(tree, self.names.axes) for tree in part)) for part in statistic.parts]
            keyed |= {frozenset(polynomial.items()): polynomial for polynomial in own}
            self.places.append([list(keyed).index(frozenset(polynomial.items())) for polynomial in own])
        self.parts = list(keyed.values())

    @classmethod
    def of_statistic(
        cls,
        problem: Problem,
        text: str,
        weight: str,
        markets: Any,
        outside: Mapping[str, float] | None,
        remove: str | None,
    ) -> "Design":
        """The design of one statistic, which is refused if it is not defined where the survey samples."""
        design = cls(problem, [Statistic.parse(text)], weight, markets, outside, remove)
        design.require_sampled(design.ranges())
        return design

    def __deepcopy__(self, memo: object) -> "Design":
        return self

    def cut(self, first: int, last: int, rows: slice) -> "Design":
        """For a run of the markets. It has no problem until `on` gives it that run's."""
        design: Any = copy.copy(self)
        design.markets = self.markets[(first <= self.markets) & (self.markets < last)] - first
        design.groups, design.problem, design.names = self.groups[rows], None, None
        return design

    def on(self, part: Problem) -> "Design":
        self.problem, self.names = part, Names(part, self.outside)
        return self

    def axes(self, *trees: ast.expr) -> set[str]:
        return {axis for tree in trees for name in arithmetic.names_in(tree) for axis in self.names.axes(name)}

    def blocks(self, blocks: list[Block], n_parameters: int) -> list[Block]:
        return in_small_blocks(blocks_of(blocks, self.markets), n_parameters)

    def possible(self, block: Block, axes: set[str]) -> np.ndarray:
        """Which choices can be made, along these axes."""
        present = np.pad(block.present, ((0, 0), (1, 0)), constant_values=True)
        possible = present[:, :, None, None] & ((block.weights != 0)[:, None] if "i" in axes else True)
        if "k" in axes:
            groups = np.pad(self.groups[block.rows], ((0, 0), (1, 0)), constant_values=-1)
            possible = possible & (present[:, None] & (groups[:, :, None] != groups[:, None]))[..., None]
        return possible

    def ranges(self) -> Array:
        """The least and greatest of each statistic's expressions where it is taken, as (statistics, 2, 2)."""
        ranges = np.full((len(self.statistics), 2, 2), [np.inf, -np.inf])
        for block in self.blocks(self.problem.markets.blocks, 1):
            lookup = cache(partial(self.names.on, block))
            for own, statistic in zip(ranges, self.statistics, strict=True):
                for ends, values in zip(own, self._sampled(block, lookup, statistic), strict=False):
                    ends[:] = min(ends[0], values.min(initial=np.inf)), max(ends[1], values.max(initial=-np.inf))
        return ranges

    def require_sampled(self, ranges: Array) -> None:
        for own, statistic in zip(ranges, self.statistics, strict=True):
            if own[0, 0] > own[0, 1]:
                raise InputError(
                    f"The condition of '{statistic.text}' never holds where the survey samples. Check it, and the "
                    "survey's weight and markets."
                )

    def _sampled(self, block: Block, lookup: Any, statistic: Statistic) -> Iterator[Array]:
        axes = self.axes(self.weight, statistic.condition, *statistic.arguments)
        if {"i", "k"} <= axes and block.cells * block.rows.shape[1] > MOST_CHECKED_CELLS:
            yield from [np.array([-1e300, 1e300])] * 2
            return
        require_memory(
            40.0 * block.rows.size * block.rows.shape[1] * ("k" in axes), "Second choices", "Use fewer products."
        )
        weight = product(evaluate(tree, lookup) for tree in (self.weight, statistic.condition))
        weight = np.where(self.possible(block, axes), weight, 0.0)
        if not (np.isfinite(weight) & (weight >= 0)).all():
            raise InputError(
                f"The condition of '{statistic.text}', or the survey's weight, is negative or not finite somewhere."
            )
        for tree in statistic.arguments:
            values, taken = np.broadcast_arrays(evaluate(tree, lookup), weight > 0)
            if not np.isfinite(values := values[taken]).all():
                raise InputError(
                    f"'{statistic.text}' is not finite for some choices. If that is the outside good, add '| inside', "
                    "or give it a value with outside."
                )
            yield values
