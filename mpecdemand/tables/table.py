"""A user's table, whose columns come out checked and in market order."""

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array, Indices, Mask
from mpecdemand.common.errors import InputError, listing, suggestion, warn
from mpecdemand.tables.cells import NotNumbers, label_text, loose_label, name_key, to_numbers, trimmed
from mpecdemand.tables.files import read_file

Source: TypeAlias = pd.DataFrame | str | os.PathLike[str]


@dataclass(frozen=True)
class Labels:
    """A column of identifiers, as codes into its sorted distinct values."""

    codes: Indices
    levels: pd.Index

    @property
    def values(self) -> pd.Index:
        return self.levels[self.codes]

    def within(self, outer: Indices) -> Indices:
        """Consecutive codes for the pairs of an outer group and one of these labels."""
        return np.unique(outer * len(self.levels) + self.codes, return_inverse=True)[1]

    def find(self, labels: Collection[object]) -> Indices:
        """Each label's code, or -1. Labels typed differently match, as long as the match is one to one."""
        found = np.full(len(labels), -1)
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
    def load(cls, source: Source, role: str, market: str, identifiers: Collection[str] = ()) -> "Table":
        if isinstance(source, str | os.PathLike):
            frame = read_file(Path(source).expanduser(), market, identifiers)
        elif isinstance(source, pd.DataFrame):
            # Under copy-on-write a shallow copy is already safe from the user's later edits.
            frame = source.copy(deep=int(pd.__version__.split(".")[0]) < 3)
        elif isinstance(source, Mapping) or getattr(getattr(source, "dtype", None), "names", None):
            frame = pd.DataFrame(source)
        else:
            raise InputError(f"{role} must be a pandas data frame or a path, not {type(source).__name__}.")
        if len(frame) == 0:
            raise InputError(f"The {role} table has no rows. It needs a header and at least one row under it.")
        unsorted = cls(frame, role, market, np.arange(len(frame)))
        markets = unsorted.labels(market)
        table = replace(unsorted, order=np.argsort(markets.codes, kind="stable"))
        vars(table)["markets"] = Labels(markets.codes[table.order], markets.levels)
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
        return name is not None and name_key(name) in self._spellings

    def header(self, name: str) -> object:
        """The table's own spelling of a column, which may differ in letter case and spaces."""
        matches = self._spellings.get(name_key(name), [])
        if not matches:
            raise InputError(f"The {self.role} table has no column '{name}'. {suggestion(name, self.headers)}")
        matches = [header for header in matches if header == name] or matches
        if len(matches) > 1:
            raise InputError(f"The {self.role} table has {len(matches)} columns named '{name}'. Rename all but one.")
        return matches[0]

    def raw(self, name: str) -> pd.Series:
        """The column as the user gave it, in the user's order."""
        header = self.header(name)
        return self.frame[header] if header in self.frame else self.frame.index.get_level_values(header).to_series()

    def with_columns(self, columns: Mapping[str, Array]) -> "Table":
        table = replace(self, replaced={**self.replaced, **{str(self.header(k)): v for k, v in columns.items()}})
        vars(table).update(markets=self.markets, starts=self.starts, headers=self.headers, _spellings=self._spellings)
        return table

    def numbers(self, name: str, needed: Mask | bool = True) -> Array:
        """Rows that are not `needed` may be empty."""
        if (standing_in := self.replaced.get(str(self.header(name)))) is not None:
            return standing_in
        column = self.raw(name)
        if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column):
            values = column.to_numpy(dtype=float, na_value=np.nan)
        else:
            try:
                values = to_numbers(column, self.frame.attrs.get("decimal", "."))
            except NotNumbers as error:
                cell = str(column.iloc[error.position])
                raise InputError(f"Column '{name}', {self._place(error.position)}: {cell!r} {error.reason}.") from None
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
        return not distinct.str.match(r"(?i)[^A-Za-z0-9]{0,3}\d|[A-Z]{3} ?\d+[.,]\d|true$|false$").any()

    def labels(self, name: str) -> Labels:
        codes, levels = pd.factorize(self.raw(name))
        if isinstance(levels, pd.CategoricalIndex):
            order = np.argsort(levels.codes)
            levels = pd.Index(levels.tolist())
        else:
            codes, levels = _tidy(codes, pd.Index(levels), name)
            order = _sort_order(levels)
        missing = codes[self.order] < 0
        self.refuse(missing, f"Column '{name}' has no value", "Fill it in or remove the row.")
        return Labels(np.argsort(order)[codes[self.order]], levels[order].rename(name))

    def refuse(self, bad: Mask, problem: str, remedy: str) -> None:
        """Raise an error that names the first bad row, if there is one."""
        if bad.any():
            others = f" and in {bad.sum() - 1:,} more" if bad.sum() > 1 else ""
            raise InputError(f"{problem} in {self._place(int(self.order[bad].min()))}{others}. {remedy}")

    def _place(self, position: int) -> str:
        market = self.raw(self.market).iloc[position]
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
    merged, texts = pd.factorize(pd.Index([label_text(label) or None for label in levels]))
    alike = pd.Index([text.casefold() for text in texts]).duplicated(keep=False)
    if alike.any():
        warn(f"In column '{name}', {listing(texts[alike])} differ only in letter case. They are kept apart.")
    return np.append(merged, -1)[codes], texts


def _sort_order(levels: pd.Index) -> Indices:
    """Numbers sort as numbers even when typed as text, so that draws fall on the same markets either way."""
    if pd.api.types.is_string_dtype(levels):
        numbers = pd.to_numeric(levels, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        if not np.isnan(numbers).any():
            return np.lexsort((levels.argsort().argsort(), numbers))
    return levels.argsort()
