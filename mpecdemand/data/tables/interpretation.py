"""Giving types to a file's cells: which columns are labels, which are numbers, and what the decimal mark is."""

import numpy as np
import pandas as pd

from mpecdemand.common.errors import InputError, warn
from mpecdemand.data.tables.cells import name_key, trimmed
from mpecdemand.data.tables.numerals import NotNumbers, decimal_marks, plain_numbers, to_numbers

# The file's decimal mark is inferred from this many rows, to keep that quick. A column whose later cells prove another
# mark is still read by that one.
SAMPLE_ROWS = 500
# A last row that starts with one of these words is a spreadsheet's totals, and would pass for one more product.
TOTALS = ("total", "totals", "grand total", "sum")
# A whole number with no leading zero, perhaps written as 7.0. Eighteen digits always fit in a 64-bit integer.
WHOLE_NUMBER = r"-?(?:0|[1-9]\d{0,17})(?:[.,]0)?"


def interpret(cells: pd.DataFrame, separator: str, label_keys: set[str], file: str) -> pd.DataFrame:
    """Return a frame of text with numbers made of the columns that hold them, and without its blank rows.

    Columns whose `name_key` is in `label_keys` are read as labels. A column that cannot be read as numbers stays text,
    and is refused only if a model uses it as numbers. `file` is the file's name, for messages.
    """
    headers = [" ".join(str(header).split()) for header in cells.columns]
    is_label = [name_key(header) in label_keys for header in headers]
    columns = _without_blank_rows([cells.iloc[:, k] for k in range(len(headers))], len(cells))
    _refuse_totals(columns, file)
    decimal, proved = _infer_decimal([column for k, column in enumerate(columns) if not is_label[k]], separator)

    for k, column in enumerate(columns):
        if not is_label[k] and (numbers := plain_numbers(column, decimal)) is not None:
            columns[k] = pd.Series(numbers)
            continue
        # Parsing is slow, so each distinct cell is read once.
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
        text = trimmed(pd.Series(distinct))
        values = _to_labels(text) if is_label[k] else _numbers_or_text(text, decimal, proved, headers[k], file)
        columns[k] = values.take(codes).reset_index(drop=True)

    # Headers may repeat, so the columns are keyed by position first.
    frame = pd.DataFrame(dict(enumerate(columns)), copy=False).set_axis(headers, axis=1)
    frame.attrs["decimal"] = "." if decimal == "." else None
    return frame


def _without_blank_rows(columns: list[pd.Series], n_rows: int) -> list[pd.Series]:
    """Return the columns without the rows that are blank in all of them."""
    # Each column is read only in the rows that are blank so far, which after the first column are few.
    blank = np.arange(n_rows)
    for column in columns:
        codes, distinct = pd.factorize(column.iloc[blank] if len(blank) < n_rows else column, use_na_sentinel=False)
        is_empty = (trimmed(pd.Series(distinct)) == "").to_numpy(dtype=bool)
        blank = blank[is_empty[codes]]
    if not len(blank):
        return columns
    filled = np.ones(n_rows, dtype=bool)
    filled[blank] = False
    return [column[filled].reset_index(drop=True) for column in columns]


def _refuse_totals(columns: list[pd.Series], file: str) -> None:
    """Raise an error if the first filled cell of the last row is a word such as "Total"."""
    first_cell = next((text for column in columns for text in trimmed(column.tail(1)) if text), "")
    if first_cell.casefold().rstrip(":") in TOTALS:
        raise InputError(f"The last row of {file} starts with '{first_cell}'. Remove the totals from under the table.")


def _infer_decimal(columns: list[pd.Series], separator: str) -> tuple[str | None, bool]:
    """Return the file's decimal mark, or None if it is in doubt, and whether some cell proves it."""
    marks = decimal_marks([trimmed(column.head(SAMPLE_ROWS)) for column in columns])
    if len(marks) == 1:
        return marks.pop(), True
    # Semicolons are usual where commas are decimal, so with them a point cannot be assumed.
    if marks or separator == ";":
        return None, False
    return ".", False


def _numbers_or_text(text: pd.Series, decimal: str | None, proved: bool, header: str, file: str) -> pd.Series:
    """Return trimmed text as numbers if every cell is one or is missing, and otherwise as it is."""
    try:
        numbers = to_numbers(text, decimal, proved)
    except NotNumbers:
        return text
    # A column of cells like 1.250 could have been pasted in from a source with decimal points.
    if decimal == "," and text.str.fullmatch(r"-?\d{1,3}(?:\.\d{3})?").all() and "." in "".join(text):
        warn(f"{file} has decimal commas, so the points in its column '{header}' were read as thousands.")
    return pd.Series(numbers)


def _to_labels(text: pd.Series) -> pd.Series:
    """Return trimmed identifiers as integers if every one is a plain whole number.

    Otherwise they stay text, so that "007" and "NA" survive.
    """
    whole = text.str.fullmatch(WHOLE_NUMBER)
    if whole.all():
        return text.str.replace(r"[.,]0$", "", regex=True).astype("int64")
    # Stata's dot is never a name, and R's NA is none among numbers.
    missing = (text == "") | (text == ".")
    if whole.any() and (whole | missing | (text == "NA")).all():
        missing = ~whole
    return text.str.normalize("NFC").str.replace("\u00a0", " ").mask(missing)
