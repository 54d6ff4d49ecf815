"""Lining up what users pass for each product, such as costs or new owners, with the rows of a table."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array, Indices, Mask
from mpecdemand.common.errors import InputError, listing, suggestion, warn
from mpecdemand.data.tables.cells import name_key
from mpecdemand.data.tables.labels import Labels
from mpecdemand.data.tables.table import Table

# The remedy for a Series whose index cannot be matched.
BY_LABEL = "Give a mapping by product or by (market, product), or use .to_numpy() to match by position."


@dataclass(frozen=True)
class Aligner:
    """Reads a value for each row of a table, from any of the forms that a user may give.

    The forms are the name of a column, one value for all rows, an array in the user's order, a Series on the table's
    index, and *labelled* values: a mapping or Series by product or by (market, product), which may leave products out.
    In every method, `what` names the user's argument for messages.

    Attributes
    ----------
    table
        The products.
    product
        The column that names them.
    original
        If `table` holds the changed products of a scenario, the table before the change. Values may then refer to
        either, and a product that only the original has is not an error.
    original_rows
        With `original`, each row's row in it, or -1 for an entrant. Both are in market order.
    """

    table: Table
    product: str
    original: Table | None = None
    original_rows: Indices | None = None

    def is_labelled(self, values: Any) -> bool:
        """Return whether values are keyed by product or by (market, product), and not laid out by row."""
        if not isinstance(values, pd.Series) or values.index.equals(self.table.frame.index):
            return isinstance(values, Mapping)
        names = [name_key(name) for name in values.index.names]
        product = name_key(self.product)
        return names in ([product], [name_key(self.table.market), product])

    def values(self, values: Any, what: str) -> pd.Series:
        """Return the values as a Series on the table's index, in the user's order, with any gaps left missing."""
        table = self.table
        index = table.frame.index
        if isinstance(values, str):
            return table.raw(values).set_axis(index)
        if self.is_labelled(values):
            return table.series(self._by_label(flattened(values), what), what).infer_objects()
        if isinstance(values, pd.Series):
            return self._by_index(values, what)
        if not np.ndim(values):
            return pd.Series(values, index)
        if np.size(values) != len(index):
            raise InputError(
                f"{what} has {np.size(values):,} values for {len(index):,} products. Give one for each row."
            )
        return pd.Series(np.ravel(values), index)

    def numbers(self, values: Any, what: str, gaps: bool = False) -> Array:
        """Return the values as floats in market order. Gaps are NaN, and are refused unless allowed or labelled."""
        try:
            numbers = self.values(values, what).to_numpy(dtype=float, na_value=np.nan)[self.table.order]
        except InputError:
            raise
        except (TypeError, ValueError):
            raise InputError(f"{what} must hold numbers.") from None
        bad = np.isinf(numbers) if gaps or self.is_labelled(values) else ~np.isfinite(numbers)
        self.table.refuse(bad, f"{what} is missing or infinite", "Give a number for every product.")
        return numbers

    def is_list_of_products(self, values: Any, what: str) -> bool:
        """Return whether values name some products, as opposed to giving a value for each row.

        A set always does. A list does unless it holds truth values, or has one entry for each row and is not all text.
        If those entries are also all products' labels, the list could be either, and is refused.
        """
        if isinstance(values, set | frozenset):
            return True
        if not isinstance(values, list | tuple):
            return False
        if values and all(isinstance(value, bool | np.bool_) for value in values):
            return False
        if len(values) != len(self.table) or all(isinstance(value, str) for value in values):
            return True
        if self.table.has(self.product) and (self.table.labels(self.product).find(values) >= 0).all():
            raise InputError(
                f"{what} could be a list of products, or a value for each row. Give a set of products, as in "
                f"{{{listing(values[:2])}}}, or an array of values, as in np.array([...])."
            )
        return False

    def marked(self, products: Any, what: str) -> Mask:
        """Return which rows are chosen, in market order, by a list of products or by a truth value for each row."""
        if self.is_list_of_products(products, what):
            return ~pd.isna(self._by_label(dict.fromkeys(products, 1), what))
        given = self.values(products, what)
        if pd.api.types.infer_dtype(given) != "boolean":
            raise InputError(f"{what} must be a list of products, or true or false for each row.")
        return given.astype("boolean").fillna(False).to_numpy(dtype=bool)[self.table.order]

    def firms(self, firms: Any, column: str) -> Labels:
        """Return each product's owner, in market order.

        `firms` is None for the owners in the table's `column`, a mapping from old owners to new ones, or an owner for
        each row in any other form. Products that a labelled Series leaves out keep their owners.
        """
        table = self.table
        if firms is None:
            return table.labels(column)
        if isinstance(firms, Mapping):
            firms = self._transferred(firms, column)
        given = self.values(firms, "firms")
        if self.is_labelled(firms):
            given = given.astype(object).fillna(table.raw(column).set_axis(given.index)).infer_objects()
        # A small table reads the owners just as a column of the user's would be read, with the same checks.
        frame = pd.DataFrame({"firms": given, "market of firms": table.raw(table.market).array})
        return Table(frame, table.role, "market of firms", table.order).labels("firms")

    @property
    def _before(self) -> Table:
        """The original table, which is `table` itself if the products have not changed."""
        return self.table if self.original is None else self.original

    def _transferred(self, transfers: Mapping[Any, Any], column: str) -> np.ndarray:
        """Return each row's owner in the user's order, after each old owner's products pass to its new one."""
        current = self.table.labels(column)
        known = self._before.labels(column)
        owners = current.levels.to_numpy(dtype=object, copy=True)
        for old, new in transfers.items():
            old_code = current.find([old])[0]
            new_code = current.find([new])[0]
            if old_code >= 0:
                owners[old_code] = new if new_code < 0 else current.levels[new_code]
            elif known.find([old])[0] < 0:
                raise InputError(f"There is no firm {old}. {suggestion(old, known.levels)}")
        return self.table.series(owners[current.codes], "firms").infer_objects().to_numpy()

    def _by_label(self, given: Mapping[Any, Any], what: str) -> np.ndarray:
        """Return labelled values as an array of objects in market order, with None for the products left out."""
        keys = list(given)
        is_pair = [isinstance(key, tuple) and len(key) == 2 for key in keys]
        if any(is_pair) and not all(is_pair):
            raise InputError(f"{what} mixes products with pairs of (market, product). Use one kind of key.")
        key_of_row = _find_keys(self.table, self.product, keys)
        is_used = np.isin(range(len(keys)), key_of_row)
        if self.original is not None:
            is_used |= np.isin(range(len(keys)), _find_keys(self.original, self.product, keys))
        if not is_used.all():
            unknown = keys[int(np.argmin(is_used))]
            known = self.table.labels(self.product).levels
            raise InputError(f"There is no product {unknown}, which {what} names. {suggestion(unknown, known)}")
        values = np.full(len(self.table), None)
        has_value = key_of_row >= 0
        values[has_value] = np.array(list(given.values()), dtype=object)[key_of_row[has_value]]
        return values

    def _by_index(self, values: pd.Series, what: str) -> pd.Series:
        """Return a Series on the table's index, from one on that index or on the original table's.

        If the products have changed, one label may mean different products in the two tables. The Series is then read
        both ways, and is refused unless the readings agree or only one of them covers the continuing products.
        """
        index = self.table.frame.index
        direct, on_original = self._readings(values, what)
        if on_original is None or self.original_rows is None:
            return values.reindex(index) if direct is None else direct

        original_rows = self.original_rows[np.argsort(self.table.order)]
        continuing = original_rows >= 0
        carried = pd.Series(on_original.to_numpy()[self._before.order[original_rows]], index).where(continuing)
        if direct is None:
            return carried
        direct_is_complete = direct[continuing].notna().all()
        carried_is_complete = carried[continuing].notna().all()
        if direct_is_complete != carried_is_complete:
            return direct if direct_is_complete else carried
        agree = direct.eq(carried) | (direct.isna() & carried.isna())
        if agree[continuing].all():
            return direct
        raise InputError(
            f"The changed table's index is not the original's, so {what} could be on either, and the two readings "
            f"differ. Keep the original index. Or: {BY_LABEL}"
        )

    def _readings(self, values: pd.Series, what: str) -> tuple[pd.Series | None, pd.Series | None]:
        """Return a Series as read on the table's index and on the original's, with None for a reading ruled out.

        A Series that has exactly one table's index belongs to that table. Otherwise it is matched label by label.
        """
        index = self.table.frame.index
        original_index = self._before.frame.index
        is_on_table = values.index.equals(index)
        is_on_original = values.index.equals(original_index)
        if is_on_table or is_on_original:
            return (values if is_on_table else None), (values if is_on_original else None)

        refusal = InputError(f"{what} must be on the index of the products table. {BY_LABEL}")
        if not (values.index.is_unique and index.is_unique and original_index.is_unique):
            raise refusal
        unknown = ~values.index.isin(index) & ~values.index.isin(original_index)
        if unknown.all():
            raise refusal
        if unknown.any():
            warn(f"{what} has the index {listing(values.index[unknown])}, which is no product's, and is not used.")
        return values.reindex(index), values.reindex(original_index)


def flattened(values: Any) -> dict[Any, Any]:
    """Return a Series or nested mappings as one mapping, so that {"m1": {"a": 2}} becomes {("m1", "a"): 2}.

    A model file has nested mappings, since its keys cannot be tuples.
    """
    flat = {}
    for key, value in values.items():
        inner = flattened(value) if isinstance(value, Mapping) else {(): value}
        for inner_key, inner_value in inner.items():
            parts = (*_as_tuple(key), *_as_tuple(inner_key))
            label = parts if len(parts) > 1 else parts[0]
            if label in flat:
                raise InputError(f"{label} is given twice. Key the values by (market, product).")
            flat[label] = inner_value
    return flat


def numbers_on_rows(values: Any, table: Table, what: str, gaps: bool = False) -> Array:
    """Return values as floats in market order. Unless `gaps` are allowed, even labelled values must cover every row."""
    numbers = Aligner(table, "product_ids").numbers(values, what, gaps)
    if not gaps:
        table.refuse(np.isnan(numbers), f"{what} is missing or infinite", "Give a number for every product.")
    return numbers


def match_rows(old: Table, new: Table, product: str) -> Indices:
    """Return each new row's row in the old table, or -1 for an entrant. Both are in market order.

    Rows are matched by market and product if both tables have the column `product`, and otherwise by index.
    """
    markets = old.markets.codes_of(new.markets)
    if old.has(product) and new.has(product):
        return old.find_rows(product, markets, old.labels(product).codes_of(new.labels(product)))
    if not (old.frame.index.is_unique and new.frame.index.is_unique):
        raise InputError(f"Without a '{product}' column rows are matched by index, which repeats here. Make it unique.")
    rows = old.frame.index[old.order].get_indexer(new.frame.index[new.order])
    new.refuse(
        (rows >= 0) & (old.markets.codes[rows] != markets),
        "The index belonged to another market",
        f"Without a '{product}' column rows are matched by index: keep the original one, and give entrants new labels.",
    )
    return rows


def _as_tuple(key: Any) -> tuple[Any, ...]:
    return key if isinstance(key, tuple) else (key,)


def _find_keys(table: Table, product: str, keys: list[Any]) -> Indices:
    """Return, for each row, the index of the key that names it, or -1. Keys are all products, or all pairs."""
    labels = table.labels(product)
    if keys and isinstance(keys[0], tuple):
        n_products = len(labels.levels)
        products = _codes(labels, [key[1] for key in keys])
        markets = _codes(table.markets, [key[0] for key in keys])
        key_codes = np.where((products < 0) | (markets < 0), -1, markets * n_products + products)
        row_codes = table.markets.codes * n_products + labels.codes
    else:
        key_codes = _codes(labels, keys)
        row_codes = labels.codes
    key_of_code = {code: k for k, code in enumerate(key_codes.tolist())}
    return pd.Series(row_codes).map(key_of_code).fillna(-1).to_numpy(dtype=int)


def _codes(labels: Labels, given: list[Any]) -> Indices:
    """Return each label's code, or -1. Repeats are looked up once, since `find` takes them for an ambiguity."""
    which, distinct = pd.factorize(pd.Series(given, dtype=object))
    return labels.find(list(distinct))[which]
