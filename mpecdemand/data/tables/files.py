"""Reading a table from CSV, TSV, Stata, Parquet, Feather or Excel."""

import gzip
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from mpecdemand.common.errors import InputError, listing, warn
from mpecdemand.data.tables import delimited
from mpecdemand.data.tables.cells import (
    NotNumbers,
    decimal_marks,
    label_text,
    name_key,
    plain_numbers,
    to_labels,
    to_numbers,
    trimmed,
)

SAMPLE_ROWS = 500
TOTALS = ("total", "totals", "grand total", "sum")


def read_file(path: Path, market: str, identifiers: Collection[str], encoding: str | None) -> pd.DataFrame:
    """The header is the row that names the `market` column. Columns in `identifiers` are never read as quantities."""
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path; in a model file it is relative to that file.")
    suffix, identifiers = (
        path.suffix.lower(),
        [part for name in (market, *identifiers) for part in (name, *name.split(":"))],
    )
    market = market.split(":")[0]
    try:
        if suffix == ".dta":
            return _read_stata(path)
        if suffix in (".parquet", ".pq", ".feather", ".arrow"):
            frame = pd.read_parquet(path) if suffix[1] == "p" else pd.read_feather(path)
            return frame.reset_index() if any(frame.index.names) else frame
        if suffix in (".xls", ".ods", ".numbers", ".rds", ".sav", ".zip"):
            raise InputError(f"{path.name} is in a format that cannot be read. Save it as .csv, .xlsx or .dta.")
        raw = gzip.decompress(path.read_bytes()) if suffix == ".gz" else path.read_bytes()
        if suffix in (".xlsx", ".xlsm") or raw.startswith(b"PK\x03\x04"):
            cells, separator = _read_workbook(path, market), ","
        else:
            cells, separator = delimited.split(delimited.decode(raw, path.name, encoding), path.name, market)
    except InputError:
        raise
    except Exception as error:  # Each reader has its own errors for a damaged file.
        raise InputError(f"{path.name} could not be read ({error}). Check that it is whole and of its type.") from None
    return _interpret(cells, separator, {name_key(name) for name in (market, *identifiers)}, path.name)


def _read_stata(path: Path) -> pd.DataFrame:
    """The numbers are read. Their value labels go in `attrs`, and serve as other names for them."""
    with pd.read_stata(path, iterator=True, convert_categoricals=False) as reader:
        frame, sets = reader.read(), reader.value_labels()
        # pandas has no public way to tell which set of labels is whose.
        owners = zip(frame.columns, getattr(reader, "_lbllist", frame.columns), strict=True)
    frame.attrs["labels"] = {
        name: {str(text): int(n) for n, text in sets[own].items()} for name, own in owners if own in sets
    }
    return frame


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
    columns = [cells.iloc[:, k] for k in range(cells.shape[1])]
    names = [" ".join(str(header).split()) for header in cells.columns]
    labelled = [name_key(header) in identifiers for header in names]
    filled, blank = np.ones(len(cells), dtype=bool), np.arange(len(cells))
    for column in columns:
        codes, distinct = pd.factorize(column.iloc[blank] if len(blank) < len(cells) else column, use_na_sentinel=False)
        blank = blank[(trimmed(pd.Series(distinct)) == "").to_numpy(dtype=bool)[codes]]
    if len(blank):
        filled[blank] = False
        columns = [column[filled].reset_index(drop=True) for column in columns]
    last = next((text for column in columns for text in trimmed(column.tail(1)) if text), "")
    if last.casefold().rstrip(":") in TOTALS:
        raise InputError(f"The last row of {name} starts with '{last}'. Remove the totals from under the table.")
    marks = decimal_marks(
        [trimmed(column.head(SAMPLE_ROWS)) for column, label in zip(columns, labelled, strict=True) if not label]
    )
    proved = len(marks) == 1
    decimal = marks.pop() if proved else None if separator == ";" or marks else "."
    for k, (header, column) in enumerate(zip(names, columns, strict=True)):
        if not labelled[k] and (numbers := plain_numbers(column, decimal)) is not None:
            columns[k] = pd.Series(numbers)
            continue
        # Each distinct cell is read once.
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
        own = to_labels(pd.Series(distinct)) if labelled[k] else trimmed(pd.Series(distinct))
        with suppress(NotNumbers):
            text, own = own, own if labelled[k] else pd.Series(to_numbers(own, decimal, proved))
            if (
                not labelled[k]
                and decimal == ","
                and text.str.fullmatch(r"-?\d{1,3}(?:\.\d{3})?").all()
                and "." in "".join(text)
            ):
                warn(f"{name} has decimal commas, so the points in its column '{header}' were read as thousands.")
        columns[k] = own.take(codes).reset_index(drop=True)
    frame = pd.DataFrame(dict(enumerate(columns)), copy=False).set_axis(names, axis=1)
    frame.attrs["decimal"] = decimal if decimal == "." else None
    return frame
