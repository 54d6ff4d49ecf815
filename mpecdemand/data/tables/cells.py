"""Numbers and identifiers as people type them."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

MISSING = ["", ".", "na", "n/a", "#n/a", "nan", "null", "none", "<na>"]
TRUTHS = {"true": "1", "false": "0"}
SPACES = "[\\s\u00a0\u2009\u202f\u200b\ufeff]"
BLANKS = "".join(filter(re.compile(SPACES).match, map(chr, range(0x3001)))) + "\ufeff"
EXPONENT = r"(?:[eE][-+]?\d+)?"
EITHER = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"  # 1,234 and 1.234 can each be read in two ways.


def _pattern(decimal: str, group: str) -> str:
    return rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+)(?:[{decimal}]\d*)?|[{decimal}]\d+){EXPONENT}"


PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


class NotNumbers(Exception):
    """The cell at `position` cannot be read as a number, for the given reason."""

    def __init__(self, position: int, reason: str) -> None:
        self.position, self.reason = position, reason


def trimmed(column: pd.Series) -> pd.Series:
    return column.astype("string").fillna("").str.strip(BLANKS)


def name_key(name: object) -> str:
    """What two spellings of one name have in common."""
    return "_".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def _bare(text: pd.Series) -> pd.Series:
    """Numbers without their dress: currency, percent signs, brackets for minus, and spaces between thousands."""
    text = text.str.lower().replace(TRUTHS).str.replace("[\u2212\u2013]", "-", regex=True)
    text = text.str.replace(f"^'|{SPACES}*[%$€£¥]{SPACES}*", "", regex=True)
    text = text.str.replace(r"^\((.+)\)$", r"-\1", regex=True)
    grouped = text.str.fullmatch(rf"[-+]?\d{{1,3}}(?:(?:{SPACES}|['’])\d{{3}})+(?:[.,]\d*)?")
    return text.mask(grouped, text.str.replace(f"{SPACES}|['’]", "", regex=True)).mask(text.isin(MISSING), "")


def decimal_marks(columns: list[pd.Series]) -> set[str]:
    """The marks that some cell, in a column of numbers, proves to be the decimal one."""
    if not columns:
        return set()
    text = _bare(pd.concat(columns, ignore_index=True))
    point, comma, blank = (
        np.asarray(text.str.fullmatch(pattern), dtype=bool).reshape(len(columns), -1)
        for pattern in (PATTERNS["."], PATTERNS[","], "")
    )
    numeric = (point | comma | blank).all(axis=1)
    return {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only[numeric].any()}


def to_numbers(column: pd.Series, decimal: str | None = ".", proved: bool = False) -> np.ndarray:
    """Read text as floats, with NaN where a value is missing.

    `decimal` settles cells that the column itself does not. Unless other columns have `proved` it, the other mark
    is not taken for a thousands separator.
    """
    dressed = trimmed(column)
    if decimal == "." and dressed.str.fullmatch(rf"[-+]?(?:\d+\.?\d*|\.\d+){EXPONENT}").all():
        return dressed.astype("float64[pyarrow]").to_numpy(dtype=float)
    text = _bare(dressed)
    fits = {mark: text.str.fullmatch(pattern) | (text == "") for mark, pattern in PATTERNS.items()}
    _refuse(~(fits["."] | fits[","]), "is not a number. Correct it, or remove the row")
    marks = [mark for mark, fit in fits.items() if fit.all()]
    if not marks:
        commoner = max(fits, key=lambda mark: fits[mark].sum())
        _refuse(~fits[commoner], "uses another decimal mark than the rest of the column. Use one throughout")
    if len(marks) == 2:
        doubtful = text.str.fullmatch(EITHER)
        if not proved:
            doubtful &= ~text.str.contains(decimal, regex=False) if decimal else True
            _refuse(doubtful, "could have a decimal mark or a thousands separator. Save it without separators")
        marks = [decimal or "."]
    text = text.str.replace("," if marks == ["."] else ".", "", regex=False).str.replace(",", ".", regex=False)
    numbers = text.mask(text == "", "nan").to_numpy(dtype=object).astype(float)
    percent = dressed.str.contains("%", regex=False).to_numpy(dtype=bool)
    if percent.any():
        _refuse(~percent & (np.abs(numbers) > 0), "has no percent sign, though others do. Use it on all or none")
    return numbers / np.where(percent, 100, 1)


def _refuse(bad: pd.Series | np.ndarray, reason: str) -> None:
    if bad.any():
        raise NotNumbers(int(np.argmax(np.asarray(bad))), reason)


def to_labels(column: pd.Series) -> pd.Series:
    """Identifiers stay text, so "007" and "NA" survive, unless every one is a plain whole number."""
    text = trimmed(column)
    whole = text.str.fullmatch(r"-?(?:0|[1-9]\d{0,17})(?:[.,]0)?")
    if whole.all():
        return text.str.replace(r"[.,]0$", "", regex=True).astype("int64")
    # Stata's dot is never a name, and R's NA is none among numbers.
    missing = (text == "") | (text == ".")
    if whole.any() and (whole | missing | (text == "NA")).all():
        missing = ~whole
    return text.str.normalize("NFC").str.replace("\u00a0", " ").mask(missing)


def plain_numbers(column: pd.Series, decimal: str | None) -> np.ndarray | None:
    """The quick way, for a column in which every cell is a bare number. None if it has anything else."""
    import pyarrow as arrow
    from pyarrow import compute

    try:
        cells = arrow.array(column)
        if decimal == "," and (pointed := _with_points(cells)) is not None:
            cells = pointed
        elif decimal != ".":
            cells = compute.cast(cells, arrow.int64())
        # A slice that fails spares the whole column.
        compute.cast(cells[:100], arrow.float64(), safe=False)
        numbers = compute.cast(cells, arrow.float64(), safe=False).to_numpy(zero_copy_only=False)
    except arrow.ArrowException:
        return None
    return numbers if np.isfinite(numbers).all() else None


def _with_points(cells: Any) -> Any:
    """Arrow text with a point for each comma, or None if it has points already."""
    import pyarrow as arrow

    chunks = []
    for chunk in getattr(cells, "chunks", [cells]):
        *layout, text = chunk.buffers()
        letters = np.frombuffer(text or b"", dtype=np.uint8)
        if not (arrow.types.is_string(chunk.type) or arrow.types.is_large_string(chunk.type)) or ord(".") in letters:
            return None
        changed = arrow.py_buffer(letters + (letters == ord(",")) * np.uint8(ord(".") - ord(",")))
        chunks.append(arrow.Array.from_buffers(chunk.type, len(chunk), [*layout, changed], offset=chunk.offset))
    return arrow.chunked_array(chunks, cells.type)


def level_test(name: str) -> tuple[str, str | None]:
    """A name such as "region == 'US'" stands for a column of zeros and ones. Any other has no level."""
    found = re.fullmatch(r"(.+?) == '(.*)'", name, re.S)
    return (found[1], found[2]) if found else (name, None)


def label_text(label: object) -> str:
    """One spelling for 7, 7.0 and "7", and for a date and its ISO text."""
    if isinstance(label, tuple):
        return ":".join(map(label_text, label))
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return str(label).strip().removesuffix(" 00:00:00")


def loose_label(label: object) -> str:
    """What "007", "7.0" and 7 have in common, and "Paris" and "PARIS"."""
    try:
        return label_text(float(label_text(label)))
    except ValueError:
        return name_key(label_text(label))
