"""Lining up what users pass for each product with the rows of a table."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array, Indices, Mask
from mpecdemand.common.errors import InputError, listing, suggestion, warn
from mpecdemand.data.tables.cells import name_key
from mpecdemand.data.tables.table import Labels, Table

BY_LABEL = "Give a mapping by product or by (market, product), or use .to_numpy() to match by position."


@dataclass(frozen=True)
class Aligner:
    """Reads values for the rows of `table`. If that is a changed one, its rows come from `places` in `original`."""

    table: Table
    product: str
    original: Table | None = None
    places: Indices | None = None

    def is_labelled(self, values: Any) -> bool:
        """Whether they are by product, or by (market, product). Those may leave products out."""
        if not isinstance(values, pd.Series) or values.index.equals(self.table.frame.index):
            return isinstance(values, Mapping)
        names, market = [name_key(name) for name in values.index.names], name_key(self.table.market)
        return names in ([name_key(self.product)], [market, name_key(self.product)])

    def values(self, values: Any, what: str) -> pd.Series:
        """On the table's own index, with gaps left missing."""
        table, index = self.table, self.table.frame.index
        if isinstance(values, str):
            return table.raw(values).set_axis(index)
        if self.is_labelled(values):
            return table.series(self._by_label(flattened(values), what), what).infer_objects()
        if isinstance(values, pd.Series):
            return self._by_index(values, what)
        if np.ndim(values) and np.size(values) != len(index):
            raise InputError(
                f"{what} has {np.size(values):,} values for {len(index):,} products. Give one for each row."
            )
        return pd.Series(np.ravel(values) if np.ndim(values) else values, index)

    def numbers(self, values: Any, what: str, gaps: bool = False) -> Array:
        """In market order. Labelled values may always have gaps."""
        try:
            numbers = self.values(values, what).to_numpy(dtype=float, na_value=np.nan)[self.table.order]
        except (TypeError, ValueError) as error:
            raise error if isinstance(error, InputError) else InputError(f"{what} must hold numbers.") from None
        bad = np.isinf(numbers) if gaps or self.is_labelled(values) else ~np.isfinite(numbers)
        self.table.refuse(bad, f"{what} is missing or infinite", "Give a number for every product.")
        return numbers

    def is_list_of_products(self, values: Any, what: str) -> bool:
        """Or else it is a value for each row. A list that could be either is refused."""
        if isinstance(values, set | frozenset):
            return True
        if not isinstance(values, list | tuple) or (values and all(isinstance(v, bool | np.bool_) for v in values)):
            return False
        if len(values) != len(self.table) or all(isinstance(value, str) for value in values):
            return True
        if self.table.has(self.product) and (self.table.labels(self.product).find(values) >= 0).all():
            raise InputError(
                f"{what} could be a list of products, or a value for each row. Give a set of products, as in "
                f"{{{listing(values, 2).partition(' and ')[0]}}}, or an array of values, as in np.array([...])."
            )
        return False

    def marked(self, products: Any, what: str) -> Mask:
        """The rows of a list of products, or those that are true."""
        if self.is_list_of_products(products, what):
            return ~pd.isna(self._by_label(dict.fromkeys(products, 1), what))
        given = self.values(products, what)
        if pd.api.types.infer_dtype(given) != "boolean":
            raise InputError(f"{what} must be a list of products, or true or false for each row.")
        return given.astype("boolean").fillna(False).to_numpy(dtype=bool)[self.table.order]

    def firms(self, firms: Any, column: str) -> Labels:
        """Each product's owner: from the table, from values for its rows, or from a mapping of old owners to new."""
        table = self.table
        if firms is None:
            return table.labels(column)
        if isinstance(firms, Mapping):
            current, known = table.labels(column), (self.original or table).labels(column)
            owners = current.levels.to_numpy(dtype=object, copy=True)
            for old, new in firms.items():
                old_code, new_code = (current.find([label])[0] for label in (old, new))
                if old_code < 0 and known.find([old])[0] < 0:
                    raise InputError(f"There is no firm {old}. {suggestion(old, known.levels)}")
                if old_code >= 0:
                    owners[old_code] = new if new_code < 0 else current.levels[new_code]
            firms = table.series(owners[current.codes], "firms").infer_objects().to_numpy()
        given = self.values(firms, "firms")
        if self.is_labelled(firms):
            given = given.astype(object).fillna(table.raw(column).set_axis(given.index)).infer_objects()
        frame = pd.DataFrame({"firms": given, "market of firms": table.raw(table.market).array})
        return Table(frame, table.role, "market of firms", table.order).labels("firms")

    def _by_label(self, given: Mapping[Any, Any], what: str) -> np.ndarray:
        """In market order, with None for the products that are left out."""
        values, paired = np.full(len(self.table), None), [isinstance(key, tuple) and len(key) == 2 for key in given]
        if any(paired) and not all(paired):
            raise InputError(f"{what} mixes products with pairs of (market, product). Use one kind of key.")
        found = [_find_keys(table, self.product, list(given)) for table in (self.table, self.original or self.table)]
        for key, here, there in zip(given, *(np.isin(range(len(given)), own) for own in found), strict=True):
            if not (here or there):
                known = self.table.labels(self.product).levels
                raise InputError(f"There is no product {key}, which {what} names. {suggestion(key, known)}")
        values[found[0] >= 0] = np.array(list(given.values()), dtype=object)[found[0][found[0] >= 0]]
        return values

    def _by_index(self, values: pd.Series, what: str) -> pd.Series:
        """A Series may be on the index of the changed table or of the original, and those may disagree."""
        table, original, index = self.table, self.original or self.table, self.table.frame.index
        exact = [values.index.equals(own.frame.index) for own in (table, original)]
        if not any(exact) and not (values.index.is_unique and index.is_unique and original.frame.index.is_unique):
            raise InputError(f"{what} must be on the index of the products table. {BY_LABEL}")
        here, there = values if exact[0] else None, values if exact[1] else None
        if not any(exact):
            if (unknown := ~values.index.isin(index) & ~values.index.isin(original.frame.index)).all():
                raise InputError(f"{what} must be on the index of the products table. {BY_LABEL}")
            if unknown.any():
                warn(f"{what} has the index {listing(values.index[unknown])}, which is no product's, and is not used.")
            here, there = values.reindex(index), values.reindex(original.frame.index)
        if there is None or self.places is None:
            return values.reindex(index) if here is None else here
        places = self.places[np.argsort(table.order)]
        old = places >= 0
        carried = pd.Series(there.to_numpy()[original.order[places]], index).where(old)
        if here is None or (here[old].isna().any() and carried[old].notna().all()):
            return carried
        # Labels that have not moved, or that only the changed table has, leave one reading.
        if (here.eq(carried) | (here.isna() & carried.isna()))[old].all() or (
            carried[old].isna().any() and here[old].notna().all()
        ):
            return here
        raise InputError(
            f"The changed table's index is not the original's, so {what} could be on either, and the two readings "
            f"differ. Keep the original index. Or: {BY_LABEL}"
        )


def flattened(values: Any) -> dict[Any, Any]:
    """A Series, or mappings inside a mapping as a model file has them, as one mapping whose keys may be tuples."""
    flat = {}
    for key, value in values.items():
        inner = flattened(value) if isinstance(value, Mapping) else {(): value}
        for rest, own in inner.items():
            whole = (*(key if isinstance(key, tuple) else [key]), *(rest if isinstance(rest, tuple) else [rest]))
            if (label := whole if len(whole) > 1 else whole[0]) in flat:
                raise InputError(f"{label} is given twice. Key the values by (market, product).")
            flat[label] = own
    return flat


def _find_keys(table: Table, product: str, keys: list[Any]) -> Indices:
    """For each row, which key names it, or -1."""
    labels, paired = table.labels(product), bool(keys) and isinstance(keys[0], tuple)
    codes = _codes(labels, [key[1] for key in keys] if paired else keys)
    rows = labels.codes
    if paired:
        markets = _codes(table.markets, [key[0] for key in keys])
        codes = np.where((codes < 0) | (markets < 0), -1, markets * len(labels.levels) + codes)
        rows = table.markets.codes * len(labels.levels) + rows
    return pd.Series(rows).map({code: k for k, code in enumerate(codes.tolist())}).fillna(-1).to_numpy(dtype=int)


def _codes(labels: Labels, given: list[Any]) -> Indices:
    which, distinct = pd.factorize(pd.Series(given, dtype=object))
    return labels.find(list(distinct))[which]


def numbers_on_rows(values: Any, table: Table, what: str, gaps: bool = False) -> Array:
    """For a value that every row needs, unless there may be `gaps`."""
    numbers = Aligner(table, "product_ids").numbers(values, what, gaps)
    table.refuse(np.isnan(numbers) & (not gaps), f"{what} is missing or infinite", "Give a number for every product.")
    return numbers


def match_rows(old: Table, new: Table, product: str) -> Indices:
    """Each new row's place among the old ones, or -1: by market and product if both name products, else by index."""
    if old.has(product) and new.has(product):
        ours, theirs = old.labels(product), new.labels(product)
        markets, products = (
            old.markets.find(new.markets.levels)[new.markets.codes],
            ours.find(theirs.levels)[theirs.codes],
        )
        return old.find_rows(product, markets, products)
    if not (old.frame.index.is_unique and new.frame.index.is_unique):
        raise InputError(f"Without a '{product}' column rows are matched by index, which repeats here. Make it unique.")
    places = old.frame.index[old.order].get_indexer(new.frame.index[new.order])
    moved = (places >= 0) & (old.markets.codes[places] != old.markets.find(new.markets.levels)[new.markets.codes])
    remedy = (
        f"Without a '{product}' column rows are matched by index: keep the original one, and give entrants new labels."
    )
    new.refuse(moved, "The index belonged to another market", remedy)
    return places
