"""How a survey samples, and the statistics that are taken from it."""

import ast
import copy
from collections.abc import Iterator, Mapping, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array, Indices, Mask
from mpecdemand.common.errors import InputError
from mpecdemand.common.help import with_parameters
from mpecdemand.common.limits import require_memory
from mpecdemand.data.formulas import arithmetic
from mpecdemand.data.formulas.expansion import Polynomial, expand, times
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.surveys.names import Lookup, Names, evaluate, product
from mpecdemand.demand.surveys.statistics import SurveyStatistic, parse_expression
from mpecdemand.demand.system import market_codes
from mpecdemand.kernel.blocks import Block, blocks_of
from mpecdemand.kernel.traced import in_small_blocks

# Checking a statistic of the consumer and the second choice can take arrays over all outcomes, which estimation avoids.
# A block with more outcomes than this (240 MB an array) is not checked, so that a check never stops a feasible fit.
MOST_CHECKED_CELLS = 3e7

# The range of an expression that was not checked is from minus this to this. It is finite so that its width is.
UNCHECKED_LIMIT = 1e300

# The memory that the check takes for each pair of choices, which allows for five arrays of floats.
BYTES_PER_PAIR = 40.0

# This documents the arguments that `Results.survey_statistic` and `Quantities.survey_statistic` share.
described_statistic = with_parameters(
    statistic='A mean, cov or corr, such as "mean(income | inside)".',
    weight='The chance of being sampled, as an expression. "inside" is a survey of buyers.',
    markets="The markets sampled. By default all.",
    outside="The outside good's value of any product column that is not zero for it.",
    remove="A column of groups. The second choice is made without the first choice's whole group.",
)


class SurveyDesign:
    """Who a survey samples, and which statistics it reports. It holds no observed values.

    The survey draws an outcome, of consumer i choosing j and then k in one of its `markets`, with a probability
    proportional to w[i] * P(j, k | i) * weight, where w is the integration weight. Each statistic is a function of a
    few expectations under that distribution. The arguments are a survey's keys of the same names, except `names`,
    which replaces the usual `Names` when the statistics include scores.

    Attributes
    ----------
    markets
        The indices of the sampled markets, in order.
    groups
        A code for each of the problem's rows. A second choice is made without the products that share the first's code.
    weight, sampling
        The sampling weight, as a syntax tree and multiplied out as a polynomial.
    parts
        The distinct polynomials whose expectations the statistics need. They do not include the sampling weight.
    part_indices
        For each statistic, the indices in `parts` of its own `SurveyStatistic.parts`.
    """

    def __init__(
        self,
        problem: Problem,
        statistics: Sequence[SurveyStatistic],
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
        self.problem = problem
        self.statistics = list(statistics)
        self.outside = dict(outside or {})
        self.names = names or Names(problem, self.outside)
        self.weight = parse_expression(str(weight))
        self.markets = _sampled_markets(problem, markets)
        self.groups = _removed_groups(problem, remove)
        self.sampling = expand(self.weight, self.names.axes)
        self.parts, self.part_indices = _distinct_parts(self.statistics, self.names)

    @classmethod
    def of_statistic(
        cls,
        problem: Problem,
        text: str,
        weight: str,
        markets: Any,
        outside: Mapping[str, float] | None,
        remove: str | None,
    ) -> "SurveyDesign":
        """Return the design of one statistic, and refuse it if it is not defined where the survey samples."""
        design = cls(problem, [SurveyStatistic.parse(text)], weight, markets, outside, remove)
        design.require_sampled(design.ranges())
        return design

    def __deepcopy__(self, memo: object) -> "SurveyDesign":
        """Let copies of a model share the design, which never changes and holds the whole problem."""
        return self

    def cut(self, first: int, last: int, rows: slice) -> "SurveyDesign":
        """Return the design of the markets from `first` up to `last`, whose products are the problem's `rows`.

        It is for sending to a cluster's worker, so it leaves the problem behind, and is unusable until `on` is called.
        """
        design: Any = copy.copy(self)
        design.markets = self.markets[(first <= self.markets) & (self.markets < last)] - first
        design.groups = self.groups[rows]
        design.problem = None
        design.names = None
        return design

    def on(self, part: Problem) -> "SurveyDesign":
        """Return a usable copy of a design from `cut`, given the problem that holds just its markets."""
        design = copy.copy(self)
        design.problem = part
        design.names = Names(part, self.outside)
        return design

    def axes(self, *trees: ast.expr) -> set[str]:
        """Return the letters of the axes along which any of these expressions varies."""
        return {axis for tree in trees for name in arithmetic.names_in(tree) for axis in self.names.axes(name)}

    def blocks(self, blocks: list[Block], n_parameters: int) -> list[Block]:
        """Return the sampled markets of `blocks`, in blocks small enough for a tape with this many parameters."""
        return in_small_blocks(blocks_of(blocks, self.markets), n_parameters)

    def ranges(self) -> Array:
        """Return the least and greatest value of each statistic's arguments, over the outcomes that it is taken on.

        The shape is (statistics, 2 arguments, 2 ends). A range runs from infinity to minus infinity if there is no such
        outcome, or no such argument. A negative weight or condition, or a value that is not finite, is refused.
        """
        ranges = np.full((len(self.statistics), 2, 2), [np.inf, -np.inf])
        for block in self.blocks(self.problem.markets.blocks, 1):
            lookup = cache(partial(self.names.on, block))
            for m, statistic in enumerate(self.statistics):
                for a, values in enumerate(self._sampled_values(block, lookup, statistic)):
                    ranges[m, a, 0] = min(ranges[m, a, 0], values.min(initial=np.inf))
                    ranges[m, a, 1] = max(ranges[m, a, 1], values.max(initial=-np.inf))
        return ranges

    def require_sampled(self, ranges: Array) -> None:
        """Refuse a statistic whose condition no sampled outcome meets, given the result of `ranges`."""
        for statistic, (least, greatest) in zip(self.statistics, ranges[:, 0], strict=True):
            if least > greatest:
                raise InputError(
                    f"The condition of '{statistic.text}' never holds where the survey samples. Check it, and the "
                    "survey's weight and markets."
                )

    def _sampled_values(self, block: Block, lookup: Lookup, statistic: SurveyStatistic) -> Iterator[Array]:
        """Yield each argument's values, flattened, on the block's sampled outcomes that meet the condition."""
        axes = self.axes(self.weight, statistic.condition, *statistic.arguments)
        n_products = block.rows.shape[1]
        if {"i", "k"} <= axes and block.cells * n_products > MOST_CHECKED_CELLS:
            for _ in statistic.arguments:
                yield np.array([-UNCHECKED_LIMIT, UNCHECKED_LIMIT])
            return
        n_pairs = block.rows.size * n_products if "k" in axes else 0
        require_memory(BYTES_PER_PAIR * n_pairs, "Second choices", "Use fewer products.")

        weight = product(evaluate(tree, lookup) for tree in (self.weight, statistic.condition))
        weight = np.where(self._possible(block, axes), weight, 0.0)
        if not (np.isfinite(weight) & (weight >= 0)).all():
            raise InputError(
                f"The condition of '{statistic.text}', or the survey's weight, is negative or not finite somewhere."
            )
        for tree in statistic.arguments:
            values, sampled = np.broadcast_arrays(evaluate(tree, lookup), weight > 0)
            values = values[sampled]
            if not np.isfinite(values).all():
                raise InputError(
                    f"'{statistic.text}' is not finite for some choices. If that is the outside good, add '| inside', "
                    "or give it a value with outside."
                )
            yield values

    def _possible(self, block: Block, axes: set[str]) -> Mask:
        """Return which outcomes can occur, as (markets, first choices, second choices, consumers).

        Padding cannot, and nor can a second choice from the first's group. The last two axes have length one unless
        they are among `axes`.
        """
        present = np.pad(block.present, ((0, 0), (1, 0)), constant_values=True)  # The outside good is always there.
        possible = present[:, :, None, None]
        if "i" in axes:
            possible = possible & (block.weights != 0)[:, None]
        if "k" in axes:
            groups = np.pad(self.groups[block.rows], ((0, 0), (1, 0)), constant_values=-1)
            other_group = groups[:, :, None] != groups[:, None]
            possible = possible & (present[:, None] & other_group)[..., None]
        return possible


def _sampled_markets(problem: Problem, markets: Any) -> Indices:
    """Return the sorted indices of the markets that the user named: one label, a list of them, or None for all."""
    table = problem.table
    if markets is None:
        return np.arange(len(table.markets.levels))
    indices = np.unique(market_codes(table, list(markets) if np.ndim(markets) else [markets]))
    if len(indices) == 0:
        raise InputError("A survey's markets is empty. Name at least one, or leave it out for all.")
    return indices


def _removed_groups(problem: Problem, remove: str | None) -> Indices:
    """Return each row's group from the column `remove`, or else a group for each row by itself."""
    table = problem.table
    groups = np.arange(len(table)) if remove is None else table.labels(remove).within(table.markets.codes)
    if problem.nests is not None:
        # The nested logit's formula for second choices holds only for a group that lies inside one nest.
        nests = problem.nests.codes[0]
        _, first_rows = np.unique(groups, return_index=True)
        table.refuse(
            nests != nests[first_rows][groups],
            f"A group of '{remove}' has products in two nests",
            "Remove groups that lie within a nest.",
        )
    return groups


def _distinct_parts(statistics: list[SurveyStatistic], names: Names) -> tuple[list[Polynomial], list[list[int]]]:
    """Multiply out the statistics' parts. Return the distinct polynomials, and each statistic's indices among them.

    Statistics often share a part, such as their condition, whose expectation is then computed only once.
    """
    distinct: dict[frozenset[Any], Polynomial] = {}
    indices = []
    for statistic in statistics:
        keys = []
        for factors in statistic.parts:
            polynomial = times(*(expand(tree, names.axes) for tree in factors))
            keys.append(frozenset(polynomial.items()))
            distinct[keys[-1]] = polynomial
        indices.append([list(distinct).index(key) for key in keys])
    return list(distinct.values()), indices
