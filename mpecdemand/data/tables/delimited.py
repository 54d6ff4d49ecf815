"""Splitting a text file into cells, whatever its encoding, separator and preamble."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import pandas as pd

from mpecdemand.common.errors import InputError, warn
from mpecdemand.data.tables.cells import name_key

SEPARATORS = ",;\t| "
LINES_SEARCHED, HEAD = 60, 2**21
MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", b"\xff\xfe": "utf-16", b"\xfe\xff": "utf-16"}


def decode(raw: bytes, name: str, given: str | None = None) -> str:
    if given is not None:
        try:
            raw = raw.decode(given).encode()
        except (LookupError, UnicodeError) as error:
            raise InputError(f"{name} cannot be read with encoding={given!r} ({error}). Name its code page.") from None
    encoding = next((codec for mark, codec in MARKS.items() if raw.startswith(mark)), "utf-8-sig")
    head = raw[: 2**16].rstrip(b"\0")  # Long enough to reach the numbers under a header in another script.
    if encoding == "utf-8-sig" and head.count(0) > len(head) / 8:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = _decode_western(raw, name, encoding)
    text = (text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text).rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{name}, line {line} has a NUL character, so it is damaged or is not text. Save it again.")
    return text


def _decode_western(raw: bytes, name: str, encoding: str) -> str:
    """Read the bytes that are not UTF-8 as Windows-1252, so that a file pasted from both keeps its labels whole."""
    refusal = InputError(f"{name} is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8, or give encoding.")
    text = raw.decode("utf-8-sig", "surrogateescape")
    # Western text has its accents one or two at a time. Runs of them are another alphabet's code page.
    if encoding != "utf-8-sig" or re.search("[\udc80-\udcff][^\0-\x7f]{3}|[^\0-\x7f]{3}[\udc80-\udcff]", text):
        raise refusal
    try:
        text = re.sub("[\udc80-\udcff]", lambda stray: bytes([ord(stray[0]) - 0xDC00]).decode("cp1252"), text)
    except UnicodeDecodeError:
        raise refusal from None
    warn(f"{name} is not UTF-8, so it was read as Windows-1252. If its accents look wrong, give encoding.")
    return text


def find_header(rows: Sequence[Sequence[Any]], landmark: str) -> tuple[bool, int, int]:
    """Whether a row names the `landmark` column, and the width and place of the likeliest header."""
    widths = [sum(str(cell).strip() != "" for cell in row if cell is not None) for row in rows]
    for place, row in enumerate(rows):
        if widths[place] > 1 and name_key(landmark) in map(name_key, row):
            return True, widths[place], place
    usual = Counter(width for width in widths if width).most_common(1) or [(0, 0)]
    return False, usual[0][0], next((place for place, width in enumerate(widths) if width >= usual[0][0]), 0)


def split(text: str, name: str, landmark: str) -> tuple[pd.DataFrame, str]:
    """The cells as text under their header, and the separator."""
    stream = io.StringIO(text[:HEAD])
    top = list(itertools.islice(stream, LINES_SEARCHED))
    try:
        samples = {mark: list(csv.reader(top, delimiter=mark, skipinitialspace=True)) for mark in SEPARATORS}
    except csv.Error as error:
        raise InputError(f"{name} cannot be split into cells: {error}. Look for a quote that is not closed.") from None
    found = {mark: find_header(rows, landmark) for mark, rows in samples.items()}
    separator = max(found, key=lambda mark: (found[mark][0], mark != " ", found[mark][1]))
    stream.seek(0)
    reader = csv.reader(stream, delimiter=separator, skipinitialspace=True)
    header = next(itertools.islice(reader, found[separator][2], None), [])
    while header and not header[-1].strip():
        header.pop()
    rest, above, quoting = text[stream.tell() :], reader.line_num, text.startswith('"')
    if quoting and "NA" in rest:
        # R quotes all its text, so there a bare NA is a missing value.
        mark = re.escape(separator)
        rest = re.sub(rf'("[^"]*")|(?<![^{mark}\n])NA(?![^{mark}\n])', lambda cell: cell[1] or '""', rest)
    below = [row for row in samples[separator][found[separator][2] + 1 :] if row]
    if (quoting or separator != ",") and _has_row_names(below, len(header)):
        header = ["", *header]
    # A plain file of millions of cells is split far faster, and in less memory, by Arrow.
    if (body := _split_regular(rest, separator, len(header))) is None:
        reader = csv.reader(io.StringIO(rest), delimiter=separator, skipinitialspace=True)
        try:
            body = pd.DataFrame(
                [_fit(row, header, name, above + reader.line_num) for row in reader if "".join(row).strip()]
            )
        except csv.Error as error:
            line = above + reader.line_num
            raise InputError(f"{name}, line {line}: {error}. Look for a quote that is not closed.") from None
    return body.reindex(columns=range(len(header))).set_axis(header, axis=1), separator


def _has_row_names(rows: list[list[str]], width: int) -> bool:
    """As from R's write.table, whose header has no cell above them."""
    longer = all(len(row) == width + 1 for row in rows) and any(row[-1].strip() for row in rows)
    return longer and len({row[0] for row in rows}) == len(rows) > 1


def _split_regular(text: str, separator: str, width: int) -> pd.DataFrame | None:
    from pyarrow import ArrowInvalid, string
    from pyarrow import csv as arrow

    if separator == " " or ('"' in text and f'{separator} "' in text) or width == 0:
        return None
    names = [str(k) for k in range(width)]
    try:
        table = arrow.read_csv(
            io.BytesIO(text.encode()),
            arrow.ReadOptions(column_names=names),
            arrow.ParseOptions(delimiter=separator, newlines_in_values='"' in text),
            arrow.ConvertOptions(column_types=dict.fromkeys(names, string())),
        )
    except ArrowInvalid:
        return None
    return table.to_pandas().set_axis(range(width), axis=1)


def _fit(row: list[str], header: list[str], name: str, line: int) -> list[str]:
    if len(row) < len(header) or "".join(row[len(header) :]).strip():
        raise InputError(
            f"{name}, line {line} (starting {row[0][:30]!r}) has {len(row)} cells under a header of {len(header)}. "
            "Remove notes and totals, and quote any value that contains the separator."
        )
    return row[: len(header)]
