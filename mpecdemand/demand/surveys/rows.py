"""A survey's own data, and the observed statistics that come from it."""

from collections.abc import Mapping
from functools import cache

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError
from mpecdemand.data.tables.cells import label_text, name_key
from mpecdemand.data.tables.table import Table
from mpecdemand.demand.surveys.design import SurveyDesign
from mpecdemand.demand.surveys.names import Lookup, Names, evaluate, product
from mpecdemand.demand.surveys.statistics import SECOND

# The columns that hold a respondent's choices, and the label in them that means the outside good.
CHOICE = "choice"
SECOND_CHOICE = "second_choice"
OUTSIDE = "outside"


class SurveyRows:
    """A row for each respondent, with a market, demographics, a choice and perhaps a second choice.

    `table` holds the rows, sorted by market, and every array here follows that order. `markets` holds each row's index
    among the problem's markets, all of which `design` must sample. `name` is the survey's, for messages.
    """

    def __init__(self, data: pd.DataFrame, design: SurveyDesign, name: str) -> None:
        self.problem = problem = design.problem
        self.table = Table.load(data, f"{name} survey's", problem.spec.market)
        self.markets = problem.table.markets.find(self.table.markets.levels)[self.table.markets.codes]
        self.table.refuse(
            ~np.isin(self.markets, design.markets),
            "The market is not among those sampled",
            "Remove the row, or add its market to the products and to the survey's markets.",
        )

    def chosen(self, column: str) -> Indices:
        """Return the problem's row of each respondent's product in `column`, or -1 for the outside good."""
        products = self.problem.table
        product_column = self.problem.spec.product
        labels = products.labels(product_column)
        remedy = f"Give a product, or '{OUTSIDE}' for the outside good."

        codes, levels = pd.factorize(self.table.raw(column))
        codes = codes[self.table.order]
        self.table.refuse(codes < 0, f"Column '{column}' has no value", remedy)

        is_outside = np.array([label_text(level).casefold() == OUTSIDE for level in levels])[codes]
        rows = products.find_rows(product_column, self.markets, labels.find(list(levels))[codes])
        self.table.refuse((rows < 0) & ~is_outside, f"Column '{column}' names no product of its market", remedy)
        return rows

    def values(self, design: SurveyDesign, scores: Mapping[str, Array]) -> Array:
        """Return the design's statistics in these rows, as (statistics,). Each expectation is a plain mean over them.

        `scores` holds each respondent's value of any score that the statistics use.
        """

        @cache
        def lookup(name: str) -> Array:
            return scores[name] if name in scores else self._column(design.names, name)

        self._require_possible(design, lookup)
        values = []
        for statistic in design.statistics:
            parts = [product(evaluate(tree, lookup) for tree in factors) for factors in statistic.parts]
            with np.errstate(all="ignore"):
                value = statistic.of([np.mean(part) for part in parts])
            if not np.isfinite(value):
                raise InputError(
                    f"'{statistic.text}' has no value in the survey's rows: its condition never holds, or it "
                    "does not vary."
                )
            values.append(value)
        return np.array(values)

    def _column(self, names: Names, name: str) -> Array:
        """Return each respondent's value of a name.

        What varies by consumer must be in the rows, where a pair's value for the second choice has the prefix
        "second_". A product's value is looked up from the choice.
        """
        column = name.removeprefix(SECOND)
        if name_key(column) == name_key(self.table.market):
            return self.table.numbers(column)
        axes = names.axes(name)
        if "i" in axes:
            return self.table.numbers(f"second_{column}" if "k" in axes else column)
        by_product = np.append(names.column(name), names.outside(name))  # The outside good's -1 picks the last.
        return by_product[self.chosen(SECOND_CHOICE if "k" in axes else CHOICE)]

    def _require_possible(self, design: SurveyDesign, lookup: Lookup) -> None:
        """Refuse a row that the design could never have drawn."""
        self.table.refuse(
            np.broadcast_to(evaluate(design.weight, lookup) <= 0, len(self.table)),
            "The survey's weight gives no chance of sampling what is",
            "Correct the weight or the row.",
        )
        if any("k" in design.axes(each.condition, design.weight, *each.arguments) for each in design.statistics):
            groups = np.append(design.groups, -1)  # The outside good is a group by itself.
            self.table.refuse(
                groups[self.chosen(CHOICE)] == groups[self.chosen(SECOND_CHOICE)],
                "The second choice was removed with the first",
                "Correct the row, or remove.",
            )
