"""Columns of identifiers, such as markets, products and firms, as integer codes."""

import re
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Indices
from mpecdemand.common.errors import listing, warn
from mpecdemand.data.tables.cells import label_text, loose_label


@dataclass(frozen=True)
class Labels:
    """A column of identifiers, in which row r has the label `levels[codes[r]]`.

    Attributes
    ----------
    codes
        Each row's index among the levels.
    levels
        The distinct labels, sorted.
    aliases
        Other names for the levels, which are the value labels of a Stata file. Each maps to its level, not its code.
    """

    codes: Indices
    levels: pd.Index
    aliases: Mapping[str, int] = field(default_factory=dict)

    @property
    def values(self) -> pd.Index:
        """Each row's label."""
        return self.levels[self.codes]

    @cached_property
    def codes_by_text(self) -> dict[str, int]:
        """Each level's code, by its `label_text`."""
        return {label_text(level): code for code, level in enumerate(self.levels)}

    @cached_property
    def starts(self) -> Indices:
        """For rows that are sorted by these labels: each level's first row, and last the number of rows."""
        return np.append(0, np.cumsum(np.bincount(self.codes)))

    def within(self, outer: Indices) -> Indices:
        """Return a code for each row's pair of `outer` code and label, such as a firm within a market.

        The codes are consecutive from zero, and sorted by the outer code first.
        """
        return np.unique(outer * len(self.levels) + self.codes, return_inverse=True)[1]

    def codes_of(self, other: "Labels") -> Indices:
        """Return, for each row of another column, the code that its label has in this one, or -1."""
        return self.find(other.levels)[other.codes]

    def find(self, labels: Collection[object]) -> Indices:
        """Return each label's code, or -1.

        A label that is typed differently still matches, as "7" or "007" does the level 7, as long as the match is one
        to one. The strictest spelling that finds a match is used.
        """
        if isinstance(labels, pd.Index) and labels.dtype == self.levels.dtype and self.levels.is_unique:
            exact = self.levels.get_indexer(labels)
            if exact.min(initial=0) >= 0:
                return exact
        if self.aliases:
            labels = [self.aliases.get(label, label) if isinstance(label, str) else label for label in labels]

        found = np.full(len(labels), -1)
        for spelling in (label_text, loose_label):
            unfound = np.flatnonzero(found < 0)
            if not len(unfound):
                break
            ours = pd.Index([spelling(level) for level in self.levels])
            theirs = pd.Index([spelling(label) for label in labels])
            unambiguous = np.flatnonzero(~ours.duplicated(keep=False))
            matches = np.append(unambiguous, -1)[ours[unambiguous].get_indexer(theirs)]
            if spelling is loose_label:
                # "07" and "007" may well be two things, so neither is taken for 7.
                matches[theirs.duplicated(keep=False)] = -1
            found[unfound] = matches[unfound]
        return found


def sorted_codes(column: pd.Series, name: str) -> tuple[Indices, pd.Index]:
    """Return each cell's code, or -1 if it is empty, and the column's distinct labels in order.

    A categorical column keeps the order of its categories. `name` is given to the labels, and is used in warnings.
    """
    is_arrow = isinstance(column.dtype, pd.ArrowDtype)
    if is_arrow and column.dtype.type is not str and not pd.api.types.is_numeric_dtype(column):
        column = pd.Series(column.tolist())  # Such as Arrow's dates and dictionaries, which become pandas's types.
    codes, levels = pd.factorize(column)
    if isinstance(levels, pd.CategoricalIndex):
        order = np.argsort(levels.codes)
        levels = pd.Index(levels.tolist())
    else:
        codes, levels = _tidy(codes, pd.Index(levels), name)
        order = _sort_order(levels)
    ranks = np.append(np.argsort(order), -1)  # Code -1 stays -1.
    return ranks[codes], levels[order].rename(name)


def _tidy(codes: Indices, levels: pd.Index, name: str) -> tuple[Indices, pd.Index]:
    """Return the codes and levels after merging labels that differ only in stray spaces or in type.

    Floats that are all whole become integers. Empty text and Stata's dot become missing.
    """
    if pd.api.types.is_float_dtype(levels) and (levels.to_numpy(dtype=float) % 1 == 0).all():
        return codes, levels.astype("int64")
    if not (pd.api.types.is_string_dtype(levels) or levels.dtype == object):
        return codes, levels
    spelled = [label_text(level) for level in levels]
    merged, texts = pd.factorize(pd.Index([None if text in ("", ".") else text for text in spelled]))
    alike = pd.Index([_letters(text) for text in texts]).duplicated(keep=False)
    if alike.any():
        warn(
            f"In column '{name}', {listing(texts[alike])} differ only in letter case or punctuation. They are kept "
            "apart."
        )
    return np.append(merged, -1)[codes], texts


def _letters(text: str) -> str:
    """Return a label without case, spaces or punctuation. A mark beside a digit stays, since 1.5 is not 15."""
    folded = unicodedata.normalize("NFKC", text).casefold()
    return re.sub(r"(?<!\d)[\s.,'\u2019_-]+(?!\d)", "", folded) or text


def _sort_order(levels: pd.Index) -> Indices:
    """Return the order that sorts the levels.

    Numbers sort as numbers even when they are typed as text, so that draws fall on the same markets either way.
    """
    if pd.api.types.is_string_dtype(levels):
        numbers = pd.to_numeric(levels, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        if not np.isnan(numbers).any():
            text_ranks = levels.argsort().argsort()  # These break ties, as between "07" and "7".
            return np.lexsort((text_ranks, numbers))
    return levels.argsort()
