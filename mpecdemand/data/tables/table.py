"""A user's table, whose columns come out checked and in market order."""

import os
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array, Indices, Mask
from mpecdemand.common.errors import InputError, listing, suggestion, warn
from mpecdemand.data.tables.cells import NotNumbers, label_text, level_test, loose_label, name_key, to_numbers, trimmed
from mpecdemand.data.tables.files import read_file

Source: TypeAlias = pd.DataFrame | str | os.PathLike[str]


@dataclass(frozen=True)
class Labels:
    """A column of identifiers, as codes into its sorted distinct values."""

    codes: Indices
    levels: pd.Index
    aliases: Mapping[str, int] = field(default_factory=dict)  # Stata's value labels.

    @property
    def values(self) -> pd.Index:
        return self.levels[self.codes]

    @cached_property
    def places(self) -> dict[str, int]:
        """Each level's code, by its text."""
        return {label_text(level): code for code, level in enumerate(self.levels)}

    def within(self, outer: Indices) -> Indices:
        """Consecutive codes for the pairs of an outer group and one of these labels."""
        return np.unique(outer * len(self.levels) + self.codes, return_inverse=True)[1]

    def find(self, labels: Collection[object]) -> Indices:
        """Each label's code, or -1. Labels typed differently match, as long as the match is one to one."""
        alike = isinstance(labels, pd.Index) and labels.dtype == self.levels.dtype and self.levels.is_unique
        if alike and (same := self.levels.get_indexer(labels)).min(initial=0) >= 0:
            return same
        found = np.full(len(labels), -1)
        if self.aliases:
            labels = [self.aliases.get(label, label) if isinstance(label, str) else label for label in labels]
        for spelling in (label_text, loose_label):
            left = np.flatnonzero(found < 0)
            if not len(left):
                break
            ours, theirs = pd.Index([spelling(label) for label in self.levels]), pd.Index(map(spelling, labels))
            single = np.flatnonzero(~ours.duplicated(keep=False))
            matches = np.append(single, -1)[ours[single].get_indexer(theirs)]
            if spelling is loose_label:
                matches[theirs.duplicated(keep=False)] = -1
            found[left] = matches[left]
        return found


@dataclass(frozen=True)
class Table:
    """Row r of every array is row `order[r]` of `frame`. `replaced` holds arrays that stand in for columns."""

    frame: pd.DataFrame
    role: str
    market: str
    order: Indices
    replaced: Mapping[str, Array] = field(default_factory=dict)

    @classmethod
    def load(
        cls,
        source: Source,
        role: str,
        market: str | Sequence[str],
        identifiers: Collection[str] = (),
        encoding: str | None = None,
    ) -> "Table":
        market = market if isinstance(market, str) else ":".join(market)
        if isinstance(source, str | os.PathLike):
            frame = read_file(Path(source).expanduser(), market, identifiers, encoding)
        elif isinstance(source, pd.DataFrame):
            # Under copy-on-write a shallow copy is already safe from the user's later edits.
            frame = source.copy(deep=int(pd.__version__.split(".")[0]) < 3)
        elif isinstance(source, Mapping) or getattr(getattr(source, "dtype", None), "names", None):
            frame = pd.DataFrame(source)
        elif hasattr(source, "to_pandas"):  # Polars and Arrow.
            frame = source.to_pandas()
        else:
            raise InputError(f"{role} must be a data frame or a path, not {type(source).__name__}.")
        if len(frame) == 0:
            raise InputError(f"The {role} table has no rows. It needs a header and at least one row under it.")
        unsorted = cls(frame, role, market, np.arange(len(frame)))
        markets = unsorted.labels(market)
        table = replace(unsorted, order=np.argsort(markets.codes, kind="stable"))
        vars(table)["markets"] = replace(markets, codes=markets.codes[table.order])
        return table

    def __deepcopy__(self, memo: object) -> "Table":
        return self

    def __len__(self) -> int:
        return len(self.order)

    @cached_property
    def markets(self) -> Labels:
        return self.labels(self.market)

    @cached_property
    def starts(self) -> Indices:
        """Each market's first row, and last the number of rows."""
        return np.append(0, np.cumsum(np.bincount(self.markets.codes)))

    @cached_property
    def headers(self) -> list[object]:
        return [*self.frame.columns, *(n for n in self.frame.index.names if n and n not in self.frame.columns)]

    @cached_property
    def _spellings(self) -> dict[str, list[object]]:
        spellings: dict[str, list[object]] = {}
        for header in self.headers:
            spellings.setdefault(name_key(header), []).append(header)
        return spellings

    def has(self, name: str | None) -> bool:
        return name is not None and (name_key(name) in self._spellings or bool(self._parts(name)))

    def is_combination(self, name: str) -> bool:
        return bool(self._parts(name))

    def _parts(self, name: str) -> list[str]:
        """The columns of a name such as "city:quarter", which is not one itself but stands for their combinations."""
        parts = name.split(":") if name_key(name) not in self._spellings else []
        return parts if parts[1:] and all(name_key(part) in self._spellings for part in parts) else []

    def header(self, name: str) -> object:
        """The table's own spelling of a column, which may differ in letter case and spaces."""
        matches = self._spellings.get(name_key(name), [])
        if not matches and ":" in name:
            return ":".join(str(self.header(part)) for part in name.split(":"))
        if not matches:
            raise InputError(f"The {self.role} table has no column '{name}'. {suggestion(name, self.headers)}")
        matches = [header for header in matches if header == name] or matches
        if len(matches) > 1:
            raise InputError(f"The {self.role} table has {len(matches)} columns named '{name}'. Rename all but one.")
        return matches[0]

    def raw(self, name: str) -> pd.Series:
        """The column as the user gave it, in the user's order."""
        if parts := self._parts(name):
            labels, codes = [self.labels(part) for part in parts], np.zeros(len(self), dtype=int)
            for own in labels:
                codes = own.within(codes)
            firsts = np.unique(codes, return_index=True)[1]
            texts = [label_text(each) for each in zip(*(own.levels[own.codes[firsts]] for own in labels), strict=True)]
            return pd.Series(
                pd.Categorical.from_codes(codes[np.argsort(self.order)], texts), self.frame.index, name=name
            )
        if name not in self._raw:
            frame, header = self.frame, self.header(name)
            self._raw[name] = frame[header] if header in frame else frame.index.get_level_values(header).to_series()
        return self._raw[name]

    @cached_property
    def _raw(self) -> dict[str, pd.Series]:
        return {}

    def with_columns(self, columns: Mapping[str, Array]) -> "Table":
        table = replace(self, replaced={**self.replaced, **{str(self.header(k)): v for k, v in columns.items()}})
        vars(table).update(markets=self.markets, starts=self.starts, headers=self.headers, _spellings=self._spellings)
        return table

    def numbers(self, name: str, needed: Mask | bool = True) -> Array:
        """Rows that are not `needed` may be empty."""
        if (test := level_test(name))[1] is not None and not self.has(name):
            labels = self.labels(test[0])
            return 1.0 * (labels.codes == labels.find([test[1]])[0])
        if (standing_in := self.replaced.get(str(self.header(name)))) is not None:
            return standing_in
        column = self.raw(name)
        if column.dtype == np.float64:
            values = column.to_numpy()
        elif pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column):
            values = column.to_numpy(dtype=float, na_value=np.nan)
        else:
            try:
                values = to_numbers(column, self.frame.attrs.get("decimal", "."))
            except NotNumbers as error:
                cell = str(column.iloc[error.position])
                hint = f" For dummies, write C({name})." if cell[:1].isalpha() or cell[-1:].isalpha() else ""
                raise InputError(
                    f"Column '{name}', {self._place(error.position)}: {cell!r} {error.reason}.{hint}"
                ) from None
        values = values[self.order]
        self.refuse(
            ~np.isfinite(values) & needed, f"Column '{name}' is missing or infinite", "Fill it in or remove the row."
        )
        return values

    def is_categorical(self, name: str) -> bool:
        """Text is a category unless some of it looks like a number, which is more likely a slip."""
        column = self.raw(name)
        if isinstance(column.dtype, pd.CategoricalDtype):
            return True
        if pd.api.types.is_numeric_dtype(column):
            return False
        distinct = trimmed(column.drop_duplicates())
        numeric = distinct.str.match(r"(?i)[^A-Za-z0-9]{0,3}\d|[A-Z]{3} ?\d+[.,]\d|true$|false$")
        # A brand such as 7UP, among plain names, is one too.
        return not numeric.any() or (
            numeric.mean() < 0.5 and distinct[numeric].str.fullmatch(r"\d+[ -]?[A-Za-z].*").all()
        )

    def value_labels(self, name: str) -> dict[str, int]:
        return self.frame.attrs.get("labels", {}).get(self.header(name), {})

    @cached_property
    def _labels(self) -> dict[str, Labels]:
        return {}

    def labels(self, name: str) -> Labels:
        if name not in self._labels:
            self._labels[name] = self._read_labels(name)
        return self._labels[name]

    def _read_labels(self, name: str) -> Labels:
        column = self.raw(name)
        if (
            isinstance(column.dtype, pd.ArrowDtype)
            and column.dtype.type is not str
            and not pd.api.types.is_numeric_dtype(column)
        ):
            column = pd.Series(column.tolist())
        codes, levels = pd.factorize(column)
        if isinstance(levels, pd.CategoricalIndex):
            order = np.argsort(levels.codes)
            levels = pd.Index(levels.tolist())
        else:
            codes, levels = _tidy(codes, pd.Index(levels), name)
            order = _sort_order(levels)
        missing = codes[self.order] < 0
        self.refuse(missing, f"Column '{name}' has no value", "Fill it in or remove the row.")
        return Labels(np.argsort(order)[codes[self.order]], levels[order].rename(name), self.value_labels(name))

    def find_rows(self, product: str, markets: Indices, products: Indices) -> Indices:
        """The row for each pair of a market's code and a product's, or -1."""
        labels = self.labels(product)
        keys, count = self.markets.codes * len(labels.levels) + labels.codes, len(labels.levels)
        return pd.Index(keys).get_indexer(np.where((markets < 0) | (products < 0), -1, markets * count + products))

    def refuse(self, bad: Mask, problem: str, remedy: str) -> None:
        """Raise an error that names the first bad row, if there is one."""
        if bad.any():
            others = f" and in {bad.sum() - 1:,} more" if bad.sum() > 1 else ""
            raise InputError(f"{problem} in {self._place(int(self.order[bad].min()))}{others}. {remedy}")

    def _place(self, position: int) -> str:
        parts = [self.raw(part).iloc[position] for part in self._parts(self.market) or [self.market]]
        market = tuple(parts) if parts[1:] else parts[0]
        details = [f"index {self.frame.index[position]}"] if "decimal" not in self.frame.attrs else []
        details += [] if pd.isna(market) else [f"market {label_text(market)}"]
        return f"row {position + 1} of the {self.role} table" + (f" ({', '.join(details)})" if details else "")

    def series(self, values: Array | pd.Index, name: str) -> pd.Series:
        """Values in market order, back on the user's rows."""
        return pd.Series(np.asarray(values)[np.argsort(self.order)], index=self.frame.index, name=name)


def _tidy(codes: Indices, levels: pd.Index, name: str) -> tuple[Indices, pd.Index]:
    """Merge labels that differ only in stray spaces or in type, and show whole numbers as such."""
    if pd.api.types.is_float_dtype(levels) and (levels.to_numpy(dtype=float) % 1 == 0).all():
        return codes, levels.astype("int64")
    if not (pd.api.types.is_string_dtype(levels) or levels.dtype == object):
        return codes, levels
    merged, texts = pd.factorize(
        pd.Index([None if (text := label_text(label)) in ("", ".") else text for label in levels])
    )
    alike = pd.Index([_letters(text) for text in texts]).duplicated(keep=False)
    if alike.any():
        warn(
            f"In column '{name}', {listing(texts[alike])} differ only in letter case or punctuation. They are kept "
            "apart."
        )
    return np.append(merged, -1)[codes], texts


def _letters(text: str) -> str:
    """Without case, width, or marks that are not beside a digit."""
    return re.sub(r"(?<!\d)[\s.,'\u2019_-]+(?!\d)", "", unicodedata.normalize("NFKC", text).casefold()) or text


def _sort_order(levels: pd.Index) -> Indices:
    """Numbers sort as numbers even when typed as text, so that draws fall on the same markets either way."""
    if pd.api.types.is_string_dtype(levels):
        numbers = pd.to_numeric(levels, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        if not np.isnan(numbers).any():
            return np.lexsort((levels.argsort().argsort(), numbers))
    return levels.argsort()
