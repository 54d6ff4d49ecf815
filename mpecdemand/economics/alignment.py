"""Lining up what users pass for each product with the rows of a table."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError, suggestion
from mpecdemand.tables.table import Labels, Table


def on_rows(values: Any, table: Table, what: str) -> pd.Series:
    """A number, a column's name, a Series on the table's index, or a sequence in its order. Gaps stay missing."""
    index = table.frame.index
    if isinstance(values, str):
        return table.raw(values).set_axis(index)
    if isinstance(values, pd.Series) and not values.index.equals(index):
        if not (values.index.is_unique and index.is_unique and values.index.isin(index).any()):
            raise InputError(
                f"{what} must be on the index of the products table. Use .to_numpy() to match by position."
            )
        return values.reindex(index)
    if np.ndim(values) and np.size(values) != len(index):
        raise InputError(f"{what} has {np.size(values):,} values for {len(index):,} products. Give one for each row.")
    return pd.Series(np.ravel(values) if np.ndim(values) else values, index)


def numbers_on_rows(values: Any, table: Table, what: str, gaps: bool = False) -> Array:
    try:
        numbers = on_rows(values, table, what).to_numpy(dtype=float, na_value=np.nan)[table.order]
    except (TypeError, ValueError) as error:
        raise error if isinstance(error, InputError) else InputError(f"{what} must hold numbers.") from None
    bad = np.isinf(numbers) if gaps else ~np.isfinite(numbers)
    table.refuse(bad, f"{what} is missing or infinite", "Give a number for every product.")
    return numbers


def read_firms(firms: Any, table: Table, column: str) -> Labels:
    """Each product's owner: from the table, from values for its rows, or from a mapping of old owners to new."""
    if firms is None:
        return table.labels(column)
    if isinstance(firms, Mapping):
        current = table.labels(column)
        owners = current.levels.to_numpy(dtype=object, copy=True)
        for old, new in firms.items():
            old_code, new_code = (current.find([label])[0] for label in (old, new))
            if old_code < 0:
                raise InputError(f"There is no firm {old}. {suggestion(old, current.levels)}")
            owners[old_code] = new if new_code < 0 else current.levels[new_code]
        firms = table.series(owners[current.codes], "firms").infer_objects()
    frame = pd.DataFrame({"firms": on_rows(firms, table, "firms"), "market of firms": table.raw(table.market).array})
    return Table(frame, table.role, "market of firms", table.order).labels("firms")


def match_rows(old: Table, new: Table, product: str) -> Indices:
    """Each new row's place among the old ones, or -1: by market and product if both name products, else by index."""
    if old.has(product) and new.has(product):
        ours, theirs = old.labels(product), new.labels(product)
        markets, products = (
            old.markets.find(new.markets.levels)[new.markets.codes],
            ours.find(theirs.levels)[theirs.codes],
        )
        keys = pd.Index(old.markets.codes * len(ours.levels) + ours.codes)
        return keys.get_indexer(np.where((markets < 0) | (products < 0), -1, markets * len(ours.levels) + products))
    if not (old.frame.index.is_unique and new.frame.index.is_unique):
        raise InputError(f"Without a '{product}' column rows are matched by index, which repeats here. Make it unique.")
    places = old.frame.index[old.order].get_indexer(new.frame.index[new.order])
    moved = (places >= 0) & (old.markets.codes[places] != old.markets.find(new.markets.levels)[new.markets.codes])
    remedy = (
        f"Without a '{product}' column rows are matched by index: keep the original one, and give entrants new labels."
    )
    new.refuse(moved, "The index belonged to another market", remedy)
    return places
