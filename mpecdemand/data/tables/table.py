"""A user's table, whose columns come out checked and in market order."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array, Indices, Mask
from mpecdemand.common.errors import InputError
from mpecdemand.data.tables.cells import label_text, level_test, trimmed
from mpecdemand.data.tables.files import Source, read_frame
from mpecdemand.data.tables.headers import Headers
from mpecdemand.data.tables.labels import Labels, sorted_codes
from mpecdemand.data.tables.numerals import NotNumbers, to_numbers

# Text that starts like a number: a digit after at most three signs such as "$" or "(", an amount after a currency's
# code, or a truth value.
NUMBER_LIKE = r"(?i)[^A-Za-z0-9]{0,3}\d|[A-Z]{3} ?\d+[.,]\d|true$|false$"
# A name that happens to start with digits, such as "7UP" or "3 Musketeers".
NAME_WITH_DIGITS = r"\d+[ -]?[A-Za-z].*"


@dataclass(frozen=True)
class Table:
    """A user's frame, read in market order.

    The frame is never sorted or changed. Every array that a table returns has its rows sorted by market, and within a
    market in the user's order: row r of the array is row `order[r]` of the frame. A column is checked when it is read,
    so one that the model does not use may hold anything. Errors cite rows as the user counts them.

    Attributes
    ----------
    frame
        The user's data. If it was read from text or a workbook, `attrs["decimal"]` is "." or None, the decimal mark to
        assume for columns left as text. If it was read from Stata, `attrs["labels"]` has each column's value labels.
    role
        Which table it is, such as "products", for messages.
    market
        The column that names the market, or a combination such as "city:quarter".
    order
        The frame's rows in market order.
    replaced
        Arrays in market order that `numbers` returns in place of the frame's columns, such as counterfactual prices.
    known_markets
        Each row's market, if the maker of the table knows it already. Otherwise it is read from the frame.
        `dataclasses.replace` keeps it, so use that to change columns, and `take` to change rows.
    known_headers
        The headers of another table, which are used again if they belong to this very frame.
    """

    frame: pd.DataFrame
    role: str
    market: str
    order: Indices
    replaced: Mapping[str, Array] = field(default_factory=dict)
    known_markets: Labels | None = field(default=None, repr=False)
    known_headers: Headers | None = field(default=None, repr=False)

    @classmethod
    def load(
        cls,
        source: Source,
        role: str,
        market: str | Sequence[str],
        identifiers: Collection[str] = (),
        encoding: str | None = None,
    ) -> "Table":
        """Return a frame or a file as a table. In a file, the columns in `identifiers` are read as labels."""
        market = market if isinstance(market, str) else ":".join(market)
        frame = read_frame(source, role, market, identifiers, encoding)
        if len(frame) == 0:
            raise InputError(f"The {role} table has no rows. It needs a header and at least one row under it.")
        markets = cls(frame, role, market, np.arange(len(frame))).markets
        order = np.argsort(markets.codes, kind="stable")
        return cls(frame, role, market, order, known_markets=replace(markets, codes=markets.codes[order]))

    def take(self, rows: Indices, markets: Labels | None = None) -> "Table":
        """Return a table of some of the rows, in the order given. `markets`, if given, codes their markets."""
        frame = self.frame.take(self.order[rows])
        return Table(frame, self.role, self.market, np.arange(len(rows)), known_markets=markets)

    def with_columns(self, columns: Mapping[str, Array]) -> "Table":
        """Return the table with other numbers, in market order, in some of its columns. No data are copied."""
        replaced = {**self.replaced, **{str(self.header(name)): values for name, values in columns.items()}}
        return replace(self, replaced=replaced, known_markets=self.markets, known_headers=self._headers)

    def __deepcopy__(self, memo: object) -> "Table":
        """A table never changes, so a clone of a Pyomo model can share it."""
        return self

    def __len__(self) -> int:
        return len(self.order)

    @cached_property
    def markets(self) -> Labels:
        """Each row's market."""
        return self.labels(self.market) if self.known_markets is None else self.known_markets

    @property
    def starts(self) -> Indices:
        """Each market's first row, and last the number of rows."""
        return self.markets.starts

    @property
    def headers(self) -> list[object]:
        """The names of the frame's columns, and then those of its index."""
        return self._headers.names

    def has(self, name: str | None) -> bool:
        """Return whether a name, in any letter case and spacing, is a column or a combination of columns."""
        return name is not None and self._headers.has(name)

    def is_combination(self, name: str) -> bool:
        """Return whether a name such as "city:quarter" is no column itself, but stands for a combination of some."""
        return bool(self._headers.parts(name))

    def header(self, name: str) -> object:
        """Return the frame's spelling of a column's name, or raise an error if it has no such column."""
        return self._headers.spelling(name)

    def raw(self, name: str) -> pd.Series:
        """Return a column as the user gave it, unchecked and in the user's order."""
        if parts := self._headers.parts(name):
            return self._combination(name, parts)
        if name not in self._raw_cache:
            self._raw_cache[name] = self._headers.column(name)
        return self._raw_cache[name]

    def numbers(self, name: str, needed: Mask | bool = True) -> Array:
        """Return a column as floats in market order, refusing a missing or infinite value in a row that is `needed`.

        A name such as "region == 'US'" gives a column of zeros and ones.
        """
        tested, level = level_test(name)
        if level is not None and not self.has(name):
            labels = self.labels(tested)
            return 1.0 * (labels.codes == labels.find([level])[0])
        replacement = self.replaced.get(str(self.header(name)))
        if replacement is not None:
            return replacement
        values = self._floats(name)[self.order]
        bad = ~np.isfinite(values) & needed
        self.refuse(bad, f"Column '{name}' is missing or infinite", "Fill it in or remove the row.")
        return values

    def labels(self, name: str) -> Labels:
        """Return a column as identifiers in market order, refusing an empty cell."""
        if name not in self._labels_cache:
            codes, levels = sorted_codes(self.raw(name), name)
            codes = codes[self.order]
            self.refuse(codes < 0, f"Column '{name}' has no value", "Fill it in or remove the row.")
            self._labels_cache[name] = Labels(codes, levels, self.value_labels(name))
        return self._labels_cache[name]

    def value_labels(self, name: str) -> dict[str, int]:
        """Return a column's value labels from Stata, each with the number that it stands for. There may be none."""
        return self.frame.attrs.get("labels", {}).get(self.header(name), {})

    def is_categorical(self, name: str) -> bool:
        """Return whether a formula should make dummies of a column.

        Text is a category unless some of it looks like a number. It is then more likely a numeric column with a slip
        in it, and reading it as numbers will name the cell at fault.
        """
        column = self.raw(name)
        if isinstance(column.dtype, pd.CategoricalDtype):
            return True
        if pd.api.types.is_numeric_dtype(column):
            return False
        distinct = trimmed(column.drop_duplicates())
        number_like = distinct.str.match(NUMBER_LIKE)
        if not number_like.any():
            return True
        is_minority = number_like.mean() < 0.5
        return bool(is_minority and distinct[number_like].str.fullmatch(NAME_WITH_DIGITS).all())

    def find_rows(self, product: str, markets: Indices, products: Indices) -> Indices:
        """Return the row for each pair of a market's code and a code in the column `product`, or -1 if it has none."""
        labels = self.labels(product)
        n_products = len(labels.levels)
        keys = pd.Index(self.markets.codes * n_products + labels.codes)
        return keys.get_indexer(np.where((markets < 0) | (products < 0), -1, markets * n_products + products))

    def series(self, values: Array | pd.Index, name: str) -> pd.Series:
        """Return values that are in market order as a Series on the user's rows."""
        return pd.Series(np.asarray(values)[np.argsort(self.order)], index=self.frame.index, name=name)

    def refuse(self, bad: Mask, problem: str, remedy: str) -> None:
        """Raise an error if any row is `bad`, in the form "<problem> in row 3 of the products table. <remedy>"."""
        if bad.any():
            first = int(self.order[bad].min())
            others = f" and in {bad.sum() - 1:,} more" if bad.sum() > 1 else ""
            raise InputError(f"{problem} in {self._describe_row(first)}{others}. {remedy}")

    @cached_property
    def _headers(self) -> Headers:
        known = self.known_headers
        return known if known is not None and known.frame is self.frame else Headers(self.frame, self.role)

    @cached_property
    def _raw_cache(self) -> dict[str, pd.Series]:
        return {}

    @cached_property
    def _labels_cache(self) -> dict[str, Labels]:
        return {}

    def _combination(self, name: str, parts: list[str]) -> pd.Series:
        """Return the combinations of several columns as one categorical column, with labels such as "Paris:3"."""
        columns = [self.labels(part) for part in parts]
        codes = np.zeros(len(self), dtype=int)
        for labels in columns:
            codes = labels.within(codes)
        first_rows = np.unique(codes, return_index=True)[1]
        combinations = zip(*(labels.levels[labels.codes[first_rows]] for labels in columns), strict=True)
        texts = [label_text(combination) for combination in combinations]
        return pd.Series(pd.Categorical.from_codes(codes[np.argsort(self.order)], texts), self.frame.index, name=name)

    def _floats(self, name: str) -> Array:
        """Return a column as floats in the user's order, with NaN where it is empty. Text is parsed."""
        column = self.raw(name)
        if column.dtype == np.float64:
            return column.to_numpy()
        if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column):
            return column.to_numpy(dtype=float, na_value=np.nan)
        try:
            return to_numbers(column, self.frame.attrs.get("decimal", "."))
        except NotNumbers as error:
            cell = str(column.iloc[error.position])
            hint = f" For dummies, write C({name})." if cell[:1].isalpha() or cell[-1:].isalpha() else ""
            where = self._describe_row(error.position)
            raise InputError(f"Column '{name}', {where}: {cell!r} {error.reason}.{hint}") from None

    def _describe_row(self, position: int) -> str:
        """Return words that locate a row of the frame, such as "row 6 of the products table (index 5, market 1)"."""
        details = []
        # The index of a frame that was read from text or a workbook is ours, and means nothing to the user.
        if "decimal" not in self.frame.attrs:
            details.append(f"index {self.frame.index[position]}")
        cells = [self.raw(part).iloc[position] for part in self._headers.parts(self.market) or [self.market]]
        market = tuple(cells) if len(cells) > 1 else cells[0]
        if not pd.isna(market):
            details.append(f"market {label_text(market)}")
        return f"row {position + 1} of the {self.role} table" + (f" ({', '.join(details)})" if details else "")
