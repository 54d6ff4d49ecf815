"""Getting a pandas frame from another kind of frame, or from a CSV, TSV, Stata, Parquet, Feather or Excel file."""

import gzip
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from mpecdemand.common.errors import InputError, listing
from mpecdemand.data.tables import delimited
from mpecdemand.data.tables.cells import label_text, name_key
from mpecdemand.data.tables.encodings import decode
from mpecdemand.data.tables.interpretation import interpret

Source: TypeAlias = pd.DataFrame | str | os.PathLike[str]

UNREADABLE_SUFFIXES = (".xls", ".ods", ".numbers", ".rds", ".sav", ".zip")
# A workbook is a zip archive, and these first bytes reveal one that was saved under another suffix.
ZIP_SIGNATURE = b"PK\x03\x04"


def read_frame(
    source: Source, role: str, market: str, identifiers: Collection[str], encoding: str | None
) -> pd.DataFrame:
    """Return any kind of table as a pandas frame that the user's later edits cannot reach.

    `role` names the argument in an error. The other arguments are for files, as in `read_file`.
    """
    if isinstance(source, str | os.PathLike):
        return read_file(Path(source).expanduser(), market, identifiers, encoding)
    if isinstance(source, pd.DataFrame):
        # From pandas 3, copy-on-write makes a shallow copy safe.
        return source.copy(deep=int(pd.__version__.split(".")[0]) < 3)
    is_record_array = getattr(getattr(source, "dtype", None), "names", None)
    if isinstance(source, Mapping) or is_record_array:
        return pd.DataFrame(source)
    if hasattr(source, "to_pandas"):  # Polars and Arrow.
        return source.to_pandas()
    raise InputError(f"{role} must be a data frame or a path, not {type(source).__name__}.")


def read_file(path: Path, market: str, identifiers: Collection[str], encoding: str | None) -> pd.DataFrame:
    """Return the table in a file, whose format is known by its suffix. Any unknown suffix is taken for text.

    Text and workbooks have no types, and may have titles above the table. Their header is the row that names the
    `market` column, and that column and those in `identifiers` are read as labels, so that "007" is not made 7.
    """
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path; in a model file it is relative to that file.")
    suffix = path.suffix.lower()
    if suffix in UNREADABLE_SUFFIXES:
        raise InputError(f"{path.name} is in a format that cannot be read. Save it as .csv, .xlsx or .dta.")
    try:
        if suffix == ".dta":
            return _read_stata(path)
        if suffix in (".parquet", ".pq", ".feather", ".arrow"):
            frame = pd.read_parquet(path) if suffix in (".parquet", ".pq") else pd.read_feather(path)
            return frame.reset_index() if any(frame.index.names) else frame
        cells, separator = _read_cells(path, market.split(":")[0], encoding)
    except InputError:
        raise
    except Exception as error:  # Each reader has its own errors for a damaged file.
        raise InputError(f"{path.name} could not be read ({error}). Check that it is whole and of its type.") from None
    label_keys = {name_key(part) for name in (market, *identifiers) for part in (name, *name.split(":"))}
    return interpret(cells, separator, label_keys, path.name)


def _read_stata(path: Path) -> pd.DataFrame:
    """Return a Stata file's numbers. Their value labels go in `attrs`, and serve as other names for them."""
    with pd.read_stata(path, iterator=True, convert_categoricals=False) as reader:
        frame = reader.read()
        label_sets = reader.value_labels()
        # pandas has no public way to tell which set of labels belongs to which column.
        set_names = getattr(reader, "_lbllist", frame.columns)
    frame.attrs["labels"] = {
        column: {str(text): int(number) for number, text in label_sets[set_name].items()}
        for column, set_name in zip(frame.columns, set_names, strict=True)
        if set_name in label_sets
    }
    return frame


def _read_cells(path: Path, landmark: str, encoding: str | None) -> tuple[pd.DataFrame, str]:
    """Return the cells of a text file or a workbook as text, under the header that names `landmark`, and the separator.

    A workbook's numbers are written out with decimal points, so it counts as separated by commas.
    """
    suffix = path.suffix.lower()
    content = gzip.decompress(path.read_bytes()) if suffix == ".gz" else path.read_bytes()
    if suffix in (".xlsx", ".xlsm") or content.startswith(ZIP_SIGNATURE):
        return _read_workbook(path, landmark), ","
    return delimited.split(decode(content, path.name, encoding), path.name, landmark)


def _read_workbook(path: Path, landmark: str) -> pd.DataFrame:
    """Return as text the one sheet that has a `landmark` column, or the widest sheet if none has."""
    from openpyxl import load_workbook

    with path.open("rb") as file:
        sheets = {sheet.title: list(sheet.values) for sheet in load_workbook(file, read_only=True, data_only=True)}
    headers = {
        title: delimited.find_header(rows[: delimited.LINES_SEARCHED], landmark) for title, rows in sheets.items()
    }
    titles = [title for title, header in headers.items() if header.has_landmark]
    if len(titles) > 1:
        raise InputError(
            f"{path.name} has a '{landmark}' column in the sheets {listing(titles)}. Keep one in the file."
        )
    title = titles[0] if titles else max(headers, key=lambda title: (headers[title].width, headers[title].row))
    rows = sheets[title][headers[title].row :]
    texts = [["" if cell is None else label_text(cell) for cell in row] for row in rows]
    frame = pd.DataFrame(texts or [[]]).fillna("")
    return frame[1:].set_axis(list(frame.iloc[0]), axis=1)
