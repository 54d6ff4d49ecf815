"""The file of a saved fit: a zip of one JSON document and NumPy arrays. Nothing in it is pickled or executed.

In the document, `{"@array": n}` stands for the member `n.npy`, and `{"@frame": [...]}` for a data frame as `frames`
encodes it.
"""

import json
import os
import zipfile
import zlib
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand import __version__
from mpecdemand.common.errors import InputError
from mpecdemand.common.writing import atomically
from mpecdemand.output.results.frames import decode_frame, encode_frame

FORMAT = "mpecdemand fit"
DOCUMENT = "fit.json"

# Raise this with any change to what is saved, and teach `saving._upgrade` to read the version before.
VERSION = 2

# The fastest level. Most of a fit is floating-point numbers, which higher levels shrink little more.
COMPRESSION_LEVEL = 1

# What zipfile, zlib, json and NumPy raise for a file that is cut short, altered, or of another kind.
SIGNS_OF_DAMAGE = (OSError, EOFError, KeyError, TypeError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error)


def write(path: str | os.PathLike[str], content: dict[str, Any]) -> None:
    """Write `content`, which may hold arrays and data frames at any depth. A failure leaves any old file as it was."""
    arrays: list[np.ndarray] = []
    header = {"format": FORMAT, "version": VERSION, "written_by": __version__}
    document = json.dumps(header | content, default=partial(_encode, arrays))
    with (
        atomically(path) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=COMPRESSION_LEVEL) as archive,
    ):
        archive.writestr(DOCUMENT, document)
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the content that `write` was given, with its `format`, `version` and `written_by`.

    A file that is missing, damaged or from a newer version raises an InputError.
    """
    path = Path(path)
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    try:
        with zipfile.ZipFile(path) as archive:
            document = archive.read(DOCUMENT)
            # The version is checked before anything is decoded, since a newer one may encode tables differently.
            _require_readable(json.loads(document), path)
            return json.loads(document, object_hook=partial(_decode, archive))
    except InputError:  # It is a ValueError, but already has its message.
        raise
    except SIGNS_OF_DAMAGE as error:
        raise damaged(path, error) from None


def damaged(path: str | os.PathLike[str], error: Exception) -> InputError:
    """Return the error to raise for a file whose reading failed with `error`."""
    return InputError(f"{Path(path).name} is damaged, or is not a saved fit ({error}). Save the fit again.")


def _require_readable(header: dict[str, Any], path: Path) -> None:
    """Raise unless the document is a saved fit of a version that this one can read."""
    if header["format"] != FORMAT:
        raise ValueError("it is another format")
    if header["version"] > VERSION:
        raise InputError(
            f"{path.name} has format version {header['version']}, from mpecdemand {header['written_by']}. "
            f"This is {__version__}, which reads up to version {VERSION}. Upgrade to open it."
        )


def _encode(arrays: list[np.ndarray], value: Any) -> Any:
    """Return what stands in the document for a value that JSON lacks. An array is appended to `arrays`."""
    if isinstance(value, pd.DataFrame):
        return {"@frame": encode_frame(value)}
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"@array": len(arrays) - 1}
    if isinstance(value, np.generic):
        return value.item()
    if value is pd.NA or value is pd.NaT:
        return None
    return str(value)


def _decode(archive: zipfile.ZipFile, node: dict[str, Any]) -> Any:
    """Return the array or the data frame that an object of the document stands for, or else the object itself."""
    if "@array" in node:
        with archive.open(f"{node['@array']}.npy") as member:
            return np.load(member, allow_pickle=False)
    if "@frame" in node:
        return decode_frame(*node["@frame"])
    return node
