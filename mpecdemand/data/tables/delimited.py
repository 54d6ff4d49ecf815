"""Splitting a text file into cells, whatever its separator and whatever stands above its header."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from mpecdemand.common.errors import InputError
from mpecdemand.data.tables.cells import name_key

SEPARATORS = ",;\t| "
# The header is sought in this many lines. It is a judgement: room for titles and notes, and for enough rows under them
# to show the table's usual width.
LINES_SEARCHED = 60
# Those lines are taken from this many characters, so that a large file is not copied just to read its top.
CHARACTERS_SEARCHED = 2**21


class HeaderRow(NamedTuple):
    """The likeliest header among some rows: whether it names the column sought, its filled cells, and its index."""

    has_landmark: bool
    width: int
    row: int


def find_header(rows: Sequence[Sequence[Any]], landmark: str) -> HeaderRow:
    """Return the first row that names the `landmark` column among others, or else the first of the usual width."""
    widths = [sum(str(cell).strip() != "" for cell in row if cell is not None) for row in rows]
    for index, row in enumerate(rows):
        if widths[index] > 1 and name_key(landmark) in map(name_key, row):
            return HeaderRow(True, widths[index], index)
    frequencies = Counter(width for width in widths if width)
    usual = frequencies.most_common(1)[0][0] if frequencies else 0
    return HeaderRow(False, usual, next((index for index, width in enumerate(widths) if width >= usual), 0))


def split(text: str, name: str, landmark: str) -> tuple[pd.DataFrame, str]:
    """Return a file's cells as text under the header that names the `landmark` column, and the file's separator.

    `name` is the file's name, for messages.
    """
    top = io.StringIO(text[:CHARACTERS_SEARCHED])
    separator, header_row, first_rows = _find_layout(list(itertools.islice(top, LINES_SEARCHED)), name, landmark)

    # A quoted cell may span lines, so the header is read again to learn where the body starts.
    top.seek(0)
    reader = csv.reader(top, delimiter=separator, skipinitialspace=True)
    header = next(itertools.islice(reader, header_row, None), [])
    while header and not header[-1].strip():
        header.pop()
    body = text[top.tell() :]

    # R quotes all its text, so in its files a bare NA is a missing value.
    quotes_text = text.startswith('"')
    if quotes_text and "NA" in body:
        body = _without_bare_na(body, separator)
    if (quotes_text or separator != ",") and _has_row_names(first_rows, len(header)):
        header = ["", *header]

    cells = _split_regular(body, separator, len(header))
    if cells is None:
        cells = _split_by_line(body, separator, len(header), name, reader.line_num)
    return cells.reindex(columns=range(len(header))).set_axis(header, axis=1), separator


def _find_layout(lines: list[str], name: str, landmark: str) -> tuple[str, int, list[list[str]]]:
    """Return the separator of a file's first lines, the index of the header's row, and the filled rows under it.

    The best separator is one that reveals the landmark. Among equals a space is the last resort, and then the widest
    header wins.
    """
    try:
        rows = {mark: list(csv.reader(lines, delimiter=mark, skipinitialspace=True)) for mark in SEPARATORS}
    except csv.Error as error:
        raise InputError(f"{name} cannot be split into cells: {error}. Look for a quote that is not closed.") from None
    headers = {mark: find_header(rows[mark], landmark) for mark in SEPARATORS}
    separator = max(SEPARATORS, key=lambda mark: (headers[mark].has_landmark, mark != " ", headers[mark].width))
    header_row = headers[separator].row
    return separator, header_row, [row for row in rows[separator][header_row + 1 :] if row]


def _without_bare_na(body: str, separator: str) -> str:
    """Return the text with an empty cell in place of each one that is exactly NA and is not quoted."""
    mark = re.escape(separator)
    # Quoted text is matched first and put back, so that an NA inside it is passed over.
    return re.sub(rf'("[^"]*")|(?<![^{mark}\n])NA(?![^{mark}\n])', lambda cell: cell[1] or '""', body)


def _has_row_names(rows: list[list[str]], width: int) -> bool:
    """Return whether each row starts with a distinct name that has no header, as R's write.table leaves them."""
    one_more_cell = all(len(row) == width + 1 for row in rows) and any(row[-1].strip() for row in rows)
    return one_more_cell and len(rows) > 1 and len({row[0] for row in rows}) == len(rows)


def _split_regular(body: str, separator: str, width: int) -> pd.DataFrame | None:
    """Return the cells if every row has `width` of them, and otherwise None.

    Arrow splits millions of cells far faster than Python does, and in less memory. But it cannot skip the spaces after
    a separator, so it is not tried where that matters.
    """
    from pyarrow import ArrowInvalid, string
    from pyarrow import csv as arrow

    has_quotes = '"' in body
    if separator == " " or (has_quotes and f'{separator} "' in body) or width == 0:
        return None
    names = [str(k) for k in range(width)]
    try:
        table = arrow.read_csv(
            io.BytesIO(body.encode()),
            arrow.ReadOptions(column_names=names),
            arrow.ParseOptions(delimiter=separator, newlines_in_values=has_quotes),
            arrow.ConvertOptions(column_types=dict.fromkeys(names, string())),
        )
    except ArrowInvalid:
        return None
    return table.to_pandas().set_axis(range(width), axis=1)


def _split_by_line(body: str, separator: str, width: int, name: str, lines_above: int) -> pd.DataFrame:
    """Return the cells, without blank rows or empty cells past the header. A row that does not fit is refused."""
    reader = csv.reader(io.StringIO(body), delimiter=separator, skipinitialspace=True)
    rows = []
    try:
        for row in reader:
            if not "".join(row).strip():
                continue
            if len(row) < width or "".join(row[width:]).strip():
                raise InputError(
                    f"{name}, line {lines_above + reader.line_num} (starting {row[0][:30]!r}) has {len(row)} cells "
                    f"under a header of {width}. Remove notes and totals, and quote any value that contains the "
                    "separator."
                )
            rows.append(row[:width])
    except csv.Error as error:
        line = lines_above + reader.line_num
        raise InputError(f"{name}, line {line}: {error}. Look for a quote that is not closed.") from None
    return pd.DataFrame(rows)
