"""Balanced panels: checking for one, and the aggregation that makes one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Indices
from mpecdemand.common.errors import InputError, listing, warn
from mpecdemand.data.problem.problem import Problem
from mpecdemand.data.tables.table import Source, Table

# A message lists at most this many of each kind, so that it stays readable.
MISSING_CELLS_SHOWN = 5
DROPPED_COLUMNS_SHOWN = 20


def balanced_rows(problem: Problem, needer: str) -> Indices:
    """Return the row of each product in each market, as (products, markets).

    An unbalanced panel is refused, with a message that names `needer` as what needs a balanced one.
    """
    table = problem.table
    products = table.labels(problem.spec.product)
    markets = table.markets
    rows = np.full((len(products.levels), len(markets.levels)), -1)
    rows[products.codes, markets.codes] = np.arange(len(table))
    missing = np.argwhere(rows < 0)
    if len(missing):
        cells = [
            f"product {products.levels[j]} in market {markets.levels[t]}" for j, t in missing[:MISSING_CELLS_SHOWN]
        ]
        if len(missing) > MISSING_CELLS_SHOWN:
            cells.append("...")
        raise InputError(
            f"{needer} needs a balanced panel, with every product in every market, but {len(missing):,} of "
            f"{rows.size:,} cells are missing: {', '.join(cells)}. Keep the products that are always on sale, or "
            "merge products into groups with mpecdemand.aggregate."
        )
    return rows


def aggregate(
    products: Source,
    by: str | Sequence[str],
    *,
    market: str = "market_ids",
    product: str = "product_ids",
    share: str = "shares",
    sums: Sequence[str] = (),
) -> pd.DataFrame:
    """Merge each market's products into groups, as for a balanced panel.

    A column that never varies within a group and market is kept, other numbers become sales-weighted means, and other
    text is left out with a warning.

    Parameters
    ----------
    products
        A data frame or a path.
    by
        The column or columns that define the groups.
    market
        The column that names the market.
    product
        The column that is to name the groups.
    share
        The column of shares or quantities, which are added and serve as weights.
    sums
        Other columns to add.
    """
    names = [by] if isinstance(by, str) else list(by)
    table = Table.load(products, "products", market, [product, *names])
    groups = table.markets.codes
    for name in names:
        groups = table.labels(name).within(groups)
    first_rows = np.unique(groups, return_index=True)[1]
    sales = table.numbers(share)
    totals = np.bincount(groups, sales)
    table.refuse(totals[groups] <= 0, "A group sold nothing, so it has no sales-weighted mean,", "Use coarser groups.")

    labels = [table.labels(name).values[first_rows].astype(str) for name in names]
    columns: dict[Any, Any] = {
        market: table.markets.values[first_rows],
        product: [" ".join(parts) for parts in zip(*labels, strict=True)],
    }
    summed = {table.header(name) for name in (share, *sums)}
    dropped = []
    for header in table.frame.columns.difference([table.header(market), product], sort=False):
        column = table.frame[header].iloc[table.order]
        if header in summed:
            columns[header] = np.bincount(groups, table.numbers(header))
        elif (column.groupby(groups).nunique(dropna=False) == 1).all():
            columns[header] = column.iloc[first_rows].array
        elif pd.api.types.is_numeric_dtype(column) and not str(header).endswith("_ids"):
            columns[header] = np.bincount(groups, sales * table.numbers(header)) / totals
        else:
            dropped.append(header)
    if dropped:
        shown = listing(dropped, DROPPED_COLUMNS_SHOWN)
        warn(f"These columns are labels that vary within a group, and are left out: {shown}.")
    return pd.DataFrame(columns)
