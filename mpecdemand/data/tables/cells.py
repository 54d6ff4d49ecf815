"""Names and labels as people type them, reduced to spellings that can be compared."""

import re
import unicodedata

import numpy as np
import pandas as pd

# A pattern for one space. It names the no-break, thin and zero-width ones and the byte-order mark, which spreadsheets
# leave in cells.
SPACES = "[\\s\u00a0\u2009\u202f\u200b\ufeff]"
# The same characters as a string to strip. The last of Unicode's spaces is the ideographic one, U+3000.
BLANKS = "".join(filter(re.compile(SPACES).match, map(chr, range(0x3001)))) + "\ufeff"


def trimmed(column: pd.Series) -> pd.Series:
    """Return a column as text without surrounding spaces. A missing cell becomes empty text."""
    return column.astype("string").fillna("").str.strip(BLANKS)


def name_key(name: object) -> str:
    """Return what all spellings of a column's name have in common: "Market IDs" and "market_ids" give the latter."""
    return "_".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def level_test(name: str) -> tuple[str, str | None]:
    """Split a name such as "region == 'US'" into its column and level. Any other name is returned with None.

    The parser of arithmetic writes a comparison with text as such a name, which `Table.numbers` reads as a dummy.
    """
    found = re.fullmatch(r"(.+?) == '(.*)'", name, re.S)
    return (found[1], found[2]) if found else (name, None)


def label_text(label: object) -> str:
    """Return a label as text, with one spelling for 7, 7.0 and "7", and one for a date and its ISO text.

    The parts of a tuple are joined by colons.
    """
    if isinstance(label, tuple):
        return ":".join(map(label_text, label))
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return str(label).strip().removesuffix(" 00:00:00")


def loose_label(label: object) -> str:
    """Return a looser spelling than `label_text`, which "007", "7.0" and 7 share, as do "Paris" and "PARIS"."""
    text = label_text(label)
    try:
        return label_text(float(text))
    except ValueError:
        return name_key(text)
