"""Reading text as numbers, however it is dressed: "1,234.5", "1.234,5", "$12", "(3)" or "40%".

Nothing is guessed. A cell that could be read in two ways is refused, unless other cells show which way is meant.
"""

from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array
from mpecdemand.data.tables.cells import SPACES, trimmed

MISSING = ["", ".", "na", "n/a", "#n/a", "nan", "null", "none", "<na>"]
TRUTHS = {"true": "1", "false": "0"}

EXPONENT = r"(?:[eE][-+]?\d+)?"
# A number as a program writes it, with a decimal point and no separators.
PLAIN = rf"[-+]?(?:\d+\.?\d*|\.\d+){EXPONENT}"
# A number such as 1,234 or 1.234, whose mark could be decimal or could separate thousands.
AMBIGUOUS = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
# A number whose thousands are separated by spaces or apostrophes, such as 1 234,5 or 1'234.5.
SPACED = rf"[-+]?\d{{1,3}}(?:(?:{SPACES}|['’])\d{{3}})+(?:[.,]\d*)?"

# A column that is not numeric usually shows it at once, so this many cells are converted first as a trial.
TRIAL_CELLS = 100


def _number_pattern(decimal: str, thousands: str) -> str:
    """Return a regular expression for a number with the given marks, of which either may be absent."""
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands}]\d{{3}})+)"
    return rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+){EXPONENT}"


# The pattern of a number, by its decimal mark.
PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


class NotNumbers(Exception):
    """The cell at `position` cannot be read as a number. `reason` ends a sentence that starts with the cell's text."""

    def __init__(self, position: int, reason: str) -> None:
        self.position = position
        self.reason = reason


def to_numbers(column: pd.Series, decimal: str | None = ".", proved: bool = False) -> Array:
    """Return a column of text as floats, with NaN where a value is missing, or raise `NotNumbers`.

    The column's cells decide its decimal mark if they can. Otherwise it is `decimal`, which is None if the file gives
    no hint. A cell such as 1,234 is then read as thousands only if other columns have `proved` the decimal mark.
    """
    dressed = trimmed(column)
    if decimal == "." and dressed.str.fullmatch(PLAIN).all():
        return dressed.astype("float64[pyarrow]").to_numpy(dtype=float)

    text = _undressed(dressed)
    thousands = "," if _decimal_mark(text, decimal, proved) == "." else "."
    text = text.str.replace(thousands, "", regex=False).str.replace(",", ".", regex=False)
    numbers = text.mask(text == "", "nan").to_numpy(dtype=object).astype(float)

    percent = dressed.str.contains("%", regex=False).to_numpy(dtype=bool)
    if percent.any():
        _refuse(~percent & (np.abs(numbers) > 0), "has no percent sign, though others do. Use it on all or none")
    return numbers / np.where(percent, 100, 1)


def decimal_marks(columns: list[pd.Series]) -> set[str]:
    """Return the marks that some cell proves to be decimal, as "0,5" does, among trimmed columns of equal length.

    Only a column made wholly of numbers and blanks counts as evidence.
    """
    if not columns:
        return set()
    text = _undressed(pd.concat(columns, ignore_index=True))

    def matches(pattern: str) -> np.ndarray:
        return np.asarray(text.str.fullmatch(pattern), dtype=bool).reshape(len(columns), -1)

    point = matches(PATTERNS["."])
    comma = matches(PATTERNS[","])
    is_numeric = (point | comma | matches("")).all(axis=1)
    evidence = {".": point & ~comma, ",": comma & ~point}
    return {mark for mark, cells in evidence.items() if cells[is_numeric].any()}


def plain_numbers(column: pd.Series, decimal: str | None) -> Array | None:
    """Return a column of text as floats if every cell is a bare, finite number, and otherwise None.

    This is the quick way, through Arrow, and `to_numbers` handles the rest. If the `decimal` mark is unknown, only
    whole numbers are accepted.
    """
    import pyarrow as arrow
    from pyarrow import compute

    try:
        cells = arrow.array(column)
        if decimal == "," and (with_points := _commas_to_points(cells)) is not None:
            cells = with_points
        elif decimal != ".":
            cells = compute.cast(cells, arrow.int64())
        compute.cast(cells[:TRIAL_CELLS], arrow.float64(), safe=False)
        numbers = compute.cast(cells, arrow.float64(), safe=False).to_numpy(zero_copy_only=False)
    except arrow.ArrowException:
        return None
    return numbers if np.isfinite(numbers).all() else None


def _undressed(text: pd.Series) -> pd.Series:
    """Return numbers with only their sign, digits, points and commas. Words for a missing value become empty text."""
    text = text.str.lower().replace(TRUTHS)
    # A typographic minus or an en dash.
    text = text.str.replace("[\u2212\u2013]", "-", regex=True)
    # The apostrophe with which a spreadsheet marks text, and signs of currency or percent.
    text = text.str.replace(f"^'|{SPACES}*[%$€£¥]{SPACES}*", "", regex=True)
    # An accountant's brackets for a negative amount.
    text = text.str.replace(r"^\((.+)\)$", r"-\1", regex=True)
    unspaced = text.mask(text.str.fullmatch(SPACED), text.str.replace(f"{SPACES}|['’]", "", regex=True))
    return unspaced.mask(text.isin(MISSING), "")


def _decimal_mark(text: pd.Series, decimal: str | None, proved: bool) -> str:
    """Return the decimal mark of an undressed column, or raise `NotNumbers`. The arguments are as in `to_numbers`."""
    fits = {mark: text.str.fullmatch(pattern) | (text == "") for mark, pattern in PATTERNS.items()}
    _refuse(~(fits["."] | fits[","]), "is not a number. Correct it, or remove the row")
    possible = [mark for mark, fit in fits.items() if fit.all()]
    if len(possible) == 1:
        return possible[0]
    if not possible:
        commoner = max(fits, key=lambda mark: fits[mark].sum())
        _refuse(~fits[commoner], "uses another decimal mark than the rest of the column. Use one throughout")
    if not proved:
        doubtful = text.str.fullmatch(AMBIGUOUS)
        if decimal:
            doubtful &= ~text.str.contains(decimal, regex=False)
        _refuse(doubtful, "could have a decimal mark or a thousands separator. Save it without separators")
    return decimal or "."


def _refuse(bad: pd.Series | np.ndarray, reason: str) -> None:
    """Raise `NotNumbers` for the first bad cell, if there is one."""
    if bad.any():
        raise NotNumbers(int(np.argmax(np.asarray(bad))), reason)


def _commas_to_points(cells: Any) -> Any:
    """Return Arrow text with a point for each comma, or None if it is not text or has points already.

    The two marks are one byte each, so the bytes are changed as one array and the cells' offsets stay valid.
    """
    import pyarrow as arrow

    chunks = []
    for chunk in getattr(cells, "chunks", [cells]):
        *layout, text = chunk.buffers()
        characters = np.frombuffer(text or b"", dtype=np.uint8)
        is_text = arrow.types.is_string(chunk.type) or arrow.types.is_large_string(chunk.type)
        if not is_text or ord(".") in characters:
            return None
        changed = arrow.py_buffer(characters + (characters == ord(",")) * np.uint8(ord(".") - ord(",")))
        chunks.append(arrow.Array.from_buffers(chunk.type, len(chunk), [*layout, changed], offset=chunk.offset))
    return arrow.chunked_array(chunks, cells.type)
