"""The balanced panel that LS-MD needs, and the aggregation that makes one."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mpecdemand.arrays import Array, Indices
from mpecdemand.data.problem import Problem
from mpecdemand.data.table import Labels, Source, Table
from mpecdemand.errors import InputError, listing, warn


def balanced_rows(problem: Problem, needer: str) -> Indices:
    """The row of each (product, market) cell."""
    table = problem.table
    products, markets = table.labels(problem.spec.product), table.markets
    rows = np.full((len(products.levels), len(markets.levels)), -1)
    rows[products.codes, markets.codes] = np.arange(len(table))
    if len(missing := np.argwhere(rows < 0)):
        cells = ", ".join(f"product {products.levels[j]} in market {markets.levels[t]}" for j, t in missing[:5])
        raise InputError(
            f"{needer} needs a balanced panel, with every product in every market, but {len(missing):,} of "
            f"{rows.size:,} cells are missing: {cells}{', ...' if len(missing) > 5 else ''}. Keep the products that are "
            "always on sale, or merge products into groups with mpecdemand.aggregate."
        )
    return rows


class Panel:
    """Lays long arrays out as matrices, taller than wide, with additive product and market effects removed."""

    def __init__(self, problem: Problem) -> None:
        rows = balanced_rows(problem, "lsmd")
        self.n_products, self.n_markets = rows.shape
        self.transposed = self.n_products < self.n_markets
        self.rows = rows.T if self.transposed else rows
        self.demeaned_axes: set[int] = set()
        self.other_effects: dict[str, Labels] = {}
        for name, labels in problem.effects.dimensions.items():
            codes = labels.codes[self.rows]
            axes = [a for a in (-1, -2) if len(labels.levels) == codes.shape[-3 - a] and not np.ptp(codes, axis=a).any()]
            if axes:
                self.demeaned_axes.add(axes[0])
            else:
                self.other_effects[name] = labels

    @property
    def has_product_effects(self) -> bool:
        return (-2 if self.transposed else -1) in self.demeaned_axes

    def fold(self, columns: Array) -> Array:
        """From (rows, k) to a stack of k matrices."""
        matrices = columns.T[:, self.rows]
        for axis in self.demeaned_axes:
            matrices -= matrices.mean(axis=axis, keepdims=True)
        return matrices

    def unfold(self, matrices: Array) -> Array:
        columns = np.empty((self.rows.size, len(matrices)))
        columns.T[:, self.rows] = matrices
        return columns

    def upright(self, matrices: Array) -> Array:
        """With products in the rows and markets in the columns."""
        return matrices.mT if self.transposed else matrices


def aggregate(
    products: Source,
    by: str | Sequence[str],
    *,
    market: str = "market_ids",
    product: str = "product_ids",
    share: str = "shares",
    sums: Sequence[str] = (),
) -> pd.DataFrame:
    """Merge each market's products into the groups `by`, which become the new `product` column.

    Shares (or quantities) and the columns in `sums` are added. A column that never varies within a group and market
    is kept, other numbers become sales-weighted means, and other text is left out with a warning.
    """
    names = [by] if isinstance(by, str) else list(by)
    table = Table.load(products, "products", market, [product, *names])
    groups = table.markets.codes
    for name in names:
        groups = table.labels(name).within(groups)
    firsts, sales = np.unique(groups, return_index=True)[1], table.numbers(share)
    totals = np.bincount(groups, sales)
    table.refuse(totals[groups] <= 0, "A group sold nothing, so it has no sales-weighted mean,", "Use coarser groups.")
    labels = [table.labels(name).values[firsts].astype(str) for name in names]
    columns = {market: table.markets.values[firsts], product: [" ".join(parts) for parts in zip(*labels, strict=True)]}
    added, dropped = {table.header(name) for name in (share, *sums)}, []
    for header in table.frame.columns.difference([table.header(market), product], sort=False):
        column = table.frame[header].iloc[table.order]
        if header in added:
            columns[header] = np.bincount(groups, table.numbers(header))
        elif (column.groupby(groups).nunique(dropna=False) == 1).all():
            columns[header] = column.iloc[firsts].array
        elif pd.api.types.is_numeric_dtype(column) and not str(header).endswith("_ids"):
            columns[header] = np.bincount(groups, sales * table.numbers(header)) / totals
        else:
            dropped.append(header)
    if dropped:
        warn(f"These columns are labels that vary within a group, and are left out: {listing(dropped, 20)}.")
    return pd.DataFrame(columns)
