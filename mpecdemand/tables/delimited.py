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
from mpecdemand.tables.cells import name_key

SEPARATORS = ",;\t| "
LINES_SEARCHED = 60
MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", b"\xff\xfe": "utf-16", b"\xfe\xff": "utf-16"}


def decode(raw: bytes, name: str) -> str:
    encoding = next((codec for mark, codec in MARKS.items() if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:200]:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = _decode_western(raw, name, encoding)
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")


def _decode_western(raw: bytes, name: str, encoding: str) -> str:
    """Read the bytes that are not UTF-8 as Windows-1252, so that a file pasted from both keeps its labels whole."""
    refusal = InputError(f"{name} is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")
    text = raw.decode("utf-8-sig", "surrogateescape")
    # Western text has its accents one or two at a time. Runs of them are another alphabet's code page.
    if encoding != "utf-8-sig" or re.search("[\udc80-\udcff][^\0-\x7f]{3}|[^\0-\x7f]{3}[\udc80-\udcff]", text):
        raise refusal
    try:
        text = re.sub("[\udc80-\udcff]", lambda stray: bytes([ord(stray[0]) - 0xDC00]).decode("cp1252"), text)
    except UnicodeDecodeError:
        raise refusal from None
    warn(f"{name} is not UTF-8, so it was read as Windows-1252. Save it as UTF-8 if its accents look wrong.")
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
    stream = io.StringIO(text)
    top = list(itertools.islice(stream, LINES_SEARCHED))
    samples = {mark: list(csv.reader(top, delimiter=mark, skipinitialspace=True)) for mark in SEPARATORS}
    found = {mark: find_header(rows, landmark) for mark, rows in samples.items()}
    separator = max(found, key=lambda mark: (found[mark][0], mark != " ", found[mark][1]))
    stream.seek(0)
    reader = csv.reader(stream, delimiter=separator, skipinitialspace=True)
    try:
        header = next(itertools.islice(reader, found[separator][2], None), [])
        while header and not header[-1].strip():
            header.pop()
        # A plain file of millions of cells is split far faster, and in less memory, by Arrow.
        body = _split_regular(text[stream.tell() :], separator, len(header))
        if body is None:
            body = pd.DataFrame([_fit(row, header, name, reader.line_num) for row in reader if "".join(row).strip()])
    except csv.Error as error:
        raise InputError(f"{name}, line {reader.line_num}: {error}. Look for a quote that is not closed.") from None
    return body.reindex(columns=range(len(header))).set_axis(header, axis=1), separator


def _split_regular(text: str, separator: str, width: int) -> pd.DataFrame | None:
    from pyarrow import ArrowInvalid, string
    from pyarrow import csv as arrow

    if separator == " " or f'{separator} "' in text or width == 0:
        return None
    names = [str(k) for k in range(width)]
    try:
        table = arrow.read_csv(
            io.BytesIO(text.encode()),
            arrow.ReadOptions(column_names=names),
            arrow.ParseOptions(delimiter=separator, newlines_in_values=True),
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
