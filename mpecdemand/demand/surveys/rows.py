"""A survey's own rows: a market, demographics, a choice and perhaps a second choice."""

from functools import cache

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError
from mpecdemand.data.tables.cells import label_text, name_key
from mpecdemand.data.tables.table import Table
from mpecdemand.demand.surveys.design import Design
from mpecdemand.demand.surveys.names import evaluate, product
from mpecdemand.demand.surveys.statistics import SECOND

CHOICE, SECOND_CHOICE, OUTSIDE = "choice", "second_choice", "outside"


class Rows:
    def __init__(self, data: pd.DataFrame, design: Design, name: str) -> None:
        problem = design.problem
        self.design, self.table = design, Table.load(data, f"{name} survey's", problem.spec.market)
        self.markets = problem.table.markets.find(self.table.markets.levels)[self.table.markets.codes]
        remedy = "Remove the row, or add its market to the products and to the survey's markets."
        self.table.refuse(~np.isin(self.markets, design.markets), "The market is not among those sampled", remedy)

    def chosen(self, column: str) -> Indices:
        """Each row's product among the problem's rows, or -1 for the outside good."""
        products = self.design.problem.table
        labels, (codes, levels) = (
            products.labels(self.design.problem.spec.product),
            pd.factorize(self.table.raw(column)),
        )
        remedy = f"Give a product, or '{OUTSIDE}' for the outside good."
        self.table.refuse(codes[self.table.order] < 0, f"Column '{column}' has no value", remedy)
        texts = np.array([label_text(level).casefold() for level in levels])
        found, outside = (own[codes[self.table.order]] for own in (labels.find(list(levels)), texts == OUTSIDE))
        rows = products.find_rows(self.design.problem.spec.product, self.markets, found)
        self.table.refuse((rows < 0) & ~outside, f"Column '{column}' names no product of its market", remedy)
        return rows

    def lookup(self, name: str) -> Array:
        names, bare = self.design.names, name.removeprefix(SECOND)
        if name_key(bare) == name_key(self.table.market):
            return self.table.numbers(bare)
        if "i" in (axes := names.axes(name)):
            return self.table.numbers(f"second_{bare}" if "k" in axes else bare)
        return np.append(names.column(name), names.outside(name))[self.chosen(SECOND_CHOICE if "k" in axes else CHOICE)]

    def values(self, extra: dict[str, Array]) -> Array:
        """The design's statistics. `extra` holds columns that the rows do not."""
        design, table, values = self.design, self.table, []
        lookup = cache(lambda name: extra[name] if name in extra else self.lookup(name))
        never = np.broadcast_to(evaluate(design.weight, lookup) <= 0, len(table))
        table.refuse(never, "The survey's weight gives no chance of sampling what is", "Correct the weight or the row.")
        if any("k" in design.axes(s.condition, design.weight, *s.arguments) for s in design.statistics):
            first, second = (np.append(design.groups, -1)[self.chosen(column)] for column in (CHOICE, SECOND_CHOICE))
            table.refuse(first == second, "The second choice was removed with the first", "Correct the row, or remove.")
        for statistic in design.statistics:
            parts = [product(evaluate(tree, lookup) for tree in part) for part in statistic.parts]
            with np.errstate(all="ignore"):
                values.append(statistic.of([np.mean(part) for part in parts]))
            if not np.isfinite(values[-1]):
                raise InputError(
                    f"'{statistic.text}' has no value in the survey's rows: its condition never holds, or it "
                    "does not vary."
                )
        return np.array(values)
