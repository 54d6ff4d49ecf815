"""Reading a table from CSV, TSV, Stata, Parquet or Excel."""

import gzip
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

import pandas as pd

from mpecdemand.common.errors import InputError, listing, warn
from mpecdemand.tables import delimited
from mpecdemand.tables.cells import NotNumbers, decimal_marks, label_text, name_key, to_labels, to_numbers, trimmed

SAMPLE_ROWS = 500
TOTALS = ("total", "totals", "grand total", "sum")


def read_file(path: Path, market: str, identifiers: Collection[str]) -> pd.DataFrame:
    """The header is the row that names the `market` column. Columns in `identifiers` are never read as quantities."""
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path; in a model file it is relative to that file.")
    suffix = path.suffix.lower()
    try:
        if suffix == ".dta":
            return pd.read_stata(path, convert_categoricals=False)
        if suffix in (".parquet", ".pq"):
            frame = pd.read_parquet(path)
            return frame.reset_index() if any(frame.index.names) else frame
        if suffix in (".xls", ".ods", ".numbers", ".rds", ".sav", ".zip"):
            raise InputError(f"{path.name} is in a format that cannot be read. Save it as .csv, .xlsx or .dta.")
        raw = gzip.decompress(path.read_bytes()) if suffix == ".gz" else path.read_bytes()
        if suffix in (".xlsx", ".xlsm") or raw.startswith(b"PK\x03\x04"):
            cells, separator = _read_workbook(path, market), ","
        else:
            cells, separator = delimited.split(delimited.decode(raw, path.name), path.name, market)
    except InputError:
        raise
    except Exception as error:  # Each reader has its own errors for a damaged file.
        raise InputError(f"{path.name} could not be read ({error}). Check that it is whole and of its type.") from None
    return _interpret(cells, separator, {name_key(name) for name in (market, *identifiers)}, path.name)


def _read_workbook(path: Path, market: str) -> pd.DataFrame:
    from openpyxl import load_workbook

    with path.open("rb") as file:
        sheets = {sheet.title: list(sheet.values) for sheet in load_workbook(file, read_only=True, data_only=True)}
    headers = {title: delimited.find_header(rows[: delimited.LINES_SEARCHED], market) for title, rows in sheets.items()}
    titles = [title for title, (named, _, _) in headers.items() if named]
    if len(titles) > 1:
        raise InputError(f"{path.name} has a '{market}' column in the sheets {listing(titles)}. Keep one in the file.")
    title = titles[0] if titles else max(headers, key=headers.__getitem__)
    texts = [["" if cell is None else label_text(cell) for cell in row] for row in sheets[title][headers[title][2] :]]
    frame = pd.DataFrame(texts or [[]]).fillna("")
    return frame[1:].set_axis(list(frame.iloc[0]), axis=1)


def _interpret(cells: pd.DataFrame, separator: str, identifiers: set[str], name: str) -> pd.DataFrame:
    """Make numbers of the columns that hold them. One that does not stays text, and is refused if a model uses it."""
    columns = [trimmed(cells.iloc[:, k]) for k in range(cells.shape[1])]
    names = [" ".join(str(header).split()) for header in cells.columns]
    filled = pd.Series(False, index=cells.index)
    for column in columns:
        filled |= column != ""
    columns = [column[filled].reset_index(drop=True) for column in columns]
    if filled.any() and (last := next(c.iloc[-1] for c in columns if c.iloc[-1])).casefold().rstrip(":") in TOTALS:
        raise InputError(f"The last row of {name} starts with '{last}'. Remove the totals from under the table.")
    labelled = [name_key(header) in identifiers for header in names]
    samples = [column.head(SAMPLE_ROWS) for column, label in zip(columns, labelled, strict=True) if not label]
    marks = decimal_marks(samples)
    proved = len(marks) == 1
    decimal = marks.pop() if proved else None if separator == ";" or marks else "."
    for k, (header, column) in enumerate(zip(names, columns, strict=True)):
        if labelled[k]:
            columns[k] = to_labels(column)
            continue
        with suppress(NotNumbers):
            columns[k] = pd.Series(to_numbers(column, decimal, proved))
            if decimal == "," and column.str.fullmatch(r"-?\d{1,3}(?:\.\d{3})?").all() and "." in "".join(column):
                warn(f"{name} has decimal commas, so the points in its column '{header}' were read as thousands.")
    frame = pd.DataFrame(dict(enumerate(columns))).set_axis(names, axis=1)
    frame.attrs["decimal"] = decimal if decimal == "." else None
    return frame
