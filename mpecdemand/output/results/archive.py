"""The saved-fit container: a zip of one JSON document and NumPy arrays. Nothing in it is pickled or executed."""

import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand import __version__
from mpecdemand.common.errors import InputError
from mpecdemand.common.writing import atomically

FORMAT, VERSION = "mpecdemand fit", 2
DOCUMENT = "fit.json"


def write(path: str | os.PathLike[str], content: dict[str, Any]) -> None:
    """`content` may hold arrays and data frames at any depth."""
    arrays: list[np.ndarray] = []

    def encode(value: Any) -> Any:
        if isinstance(value, pd.DataFrame):
            index = [_column(value.index.get_level_values(k)) for k in range(value.index.nlevels)]
            columns = [_column(value.iloc[:, k]) for k in range(value.shape[1])]
            return {
                "@frame": [
                    index,
                    list(value.index.names),
                    columns,
                    list(value.columns),
                    value.attrs.get("decimal", 0),
                    value.attrs.get("labels"),
                ]
            }
        if isinstance(value, np.ndarray):
            arrays.append(value)
            return {"@array": len(arrays) - 1}
        if isinstance(value, np.generic):
            return value.item()
        return None if value is pd.NA or value is pd.NaT else str(value)

    document = json.dumps({"format": FORMAT, "version": VERSION, "written_by": __version__, **content}, default=encode)
    with atomically(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(DOCUMENT, document)
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    path = Path(path)
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    try:
        with zipfile.ZipFile(path) as archive:
            text = archive.read(DOCUMENT)
            header = json.loads(text)
            if header["format"] != FORMAT:
                raise ValueError("it is another format")
            if header["version"] > VERSION:
                raise InputError(
                    f"{path.name} has format version {header['version']}, from mpecdemand {header['written_by']}. "
                    f"This is {__version__}, which reads up to version {VERSION}. Upgrade to open it."
                )

            def decode(node: dict[str, Any]) -> Any:
                if "@array" in node:
                    with archive.open(f"{node['@array']}.npy") as member:
                        return np.load(member, allow_pickle=False)
                return _frame(*node["@frame"]) if "@frame" in node else node

            return json.loads(text, object_hook=decode)
    except InputError:
        raise
    except (OSError, EOFError, KeyError, TypeError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise damaged(path, error) from None


def damaged(path: str | os.PathLike[str], error: Exception) -> InputError:
    return InputError(f"{Path(path).name} is damaged, or is not a saved fit ({error}). Save the fit again.")


def _column(values: pd.Series | pd.Index) -> dict[str, Any]:
    dtype = values.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biufMm":
        return {"values": values.to_numpy()}
    if isinstance(dtype, pd.CategoricalDtype):
        codes, levels, kind = (
            np.asarray(values.array.codes),
            dtype.categories,
            "ordered" if dtype.ordered else "category",
        )
    else:
        codes, levels = pd.factorize(values if dtype != np.dtype(object) else _hashable(values))
        kind = str(dtype) if not pd.api.types.is_string_dtype(dtype) else "text"
    plain = isinstance(levels.dtype, np.dtype) and levels.dtype.kind in "biufMm"
    return {"codes": codes, "levels": np.asarray(levels) if plain else list(levels), "kind": kind}


def _hashable(values: pd.Series | pd.Index) -> pd.Index:
    return pd.Index([value if pd.api.types.is_scalar(value) else str(value) for value in values], dtype=object)


def _restore(column: dict[str, Any]) -> Any:
    if "values" in column:
        return column["values"]
    kind = column["kind"]
    if kind in ("category", "ordered"):
        return pd.Categorical.from_codes(column["codes"], column["levels"], ordered=kind == "ordered")
    values = pd.Series(np.array([*column["levels"], None], dtype=object)[column["codes"]]).infer_objects()
    if kind.startswith("timestamp") and "tz" not in kind:
        return pd.to_datetime(values, format="ISO8601").array
    if kind.startswith("datetime64"):
        return pd.to_datetime(values, utc=True, format="ISO8601").astype(kind).array
    known = kind.startswith(("Int", "UInt", "Float", "boolean", "period"))
    return (values.astype(kind) if known else values).array


def _frame(
    index: list, index_names: list, columns: list, names: list, decimal: Any, labels: Any = None
) -> pd.DataFrame:
    levels = [_restore(level) for level in index]
    rows = (
        pd.MultiIndex.from_arrays(levels, names=index_names)
        if len(levels) > 1
        else pd.Index(levels[0], name=index_names[0])
    )
    frame = pd.DataFrame({k: _restore(column) for k, column in enumerate(columns)}, pd.RangeIndex(len(rows)))
    frame = frame.set_axis(rows).set_axis(names, axis=1)
    if labels:
        frame.attrs["labels"] = labels
    if decimal != 0:
        frame.attrs["decimal"] = decimal
    return frame
