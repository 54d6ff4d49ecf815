"""Turning a file's bytes into text. UTF-8, UTF-16, marked UTF-32 and Windows-1252 are detected."""

import codecs
import re

from mpecdemand.common.errors import InputError, warn

# The encoding that each byte-order mark announces. UTF-32 comes first, since one of its marks starts with UTF-16's.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
UTF8 = "utf-8-sig"  # With or without a mark.

# UTF-16 with no mark is recognised from this many bytes, enough to reach the numbers under a header in another script.
BYTES_EXAMINED = 2**16
# In UTF-16 every digit and Latin letter has a zero byte, so up to half the bytes are zero, and in UTF-8 none is. This
# fraction lies between, so that neither much text in another script nor a stray NUL misleads.
LEAST_ZERO_FRACTION = 1 / 8

# A byte that is not valid UTF-8, as Python's "surrogateescape" represents it: its value plus 0xDC00.
STRAY_BYTE = "[\udc80-\udcff]"
# Western text has its accents one or two at a time. Four characters in a row that are not ASCII, with a stray byte at
# either end, point to the code page of another alphabet.
OTHER_ALPHABET = f"{STRAY_BYTE}[^\0-\x7f]{{3}}|[^\0-\x7f]{{3}}{STRAY_BYTE}"


def decode(raw: bytes, name: str, given: str | None = None) -> str:
    """Return a file's text, with every line ended by a plain newline.

    The encoding is the `given` one, or else is detected. `name` is the file's name, for messages.
    """
    if given is not None:
        try:
            raw = raw.decode(given).encode()
        except (LookupError, UnicodeError) as error:
            raise InputError(f"{name} cannot be read with encoding={given!r} ({error}). Name its code page.") from None
    encoding = _unicode_encoding(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = _decode_western(raw, name, encoding)
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = text.rstrip("\x1a\0")  # The end-of-file mark of DOS, and padding.
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{name}, line {line} has a NUL character, so it is damaged or is not text. Save it again.")
    return text


def _unicode_encoding(raw: bytes) -> str:
    """Return the form of Unicode that some bytes are likeliest to be in."""
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return encoding
    head = raw[:BYTES_EXAMINED].rstrip(b"\0")
    if head.count(0) <= LEAST_ZERO_FRACTION * len(head):
        return UTF8
    return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"


def _decode_western(raw: bytes, name: str, failed_encoding: str) -> str:
    """Return the text of a file that is not valid Unicode, if it can be Windows-1252, and otherwise refuse it.

    Only the bytes that are not UTF-8 are read as Windows-1252, so that a file pasted from both keeps its labels whole.
    """
    refusal = InputError(f"{name} is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8, or give encoding.")
    text = raw.decode(UTF8, "surrogateescape")
    if failed_encoding != UTF8 or re.search(OTHER_ALPHABET, text):
        raise refusal
    try:
        text = re.sub(STRAY_BYTE, lambda stray: bytes([ord(stray[0]) - 0xDC00]).decode("cp1252"), text)
    except UnicodeDecodeError:
        raise refusal from None
    warn(f"{name} is not UTF-8, so it was read as Windows-1252. If its accents look wrong, give encoding.")
    return text
