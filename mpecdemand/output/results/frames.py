"""Data frames as lists, dictionaries and plain NumPy arrays, which a saved fit can hold without pickling.

A column of one of NumPy's own types is stored as its `values`. Any other is stored as integer `codes` into its distinct
`levels`, with -1 for a missing value, and with a `kind` that says which type of pandas to restore.
"""

from typing import Any

import numpy as np
import pandas as pd

# NumPy's codes for booleans, signed and unsigned integers, floats, dates and durations.
PLAIN_KINDS = "biufMm"

# The beginnings of the names of the types of pandas that `astype` restores from their levels.
EXTENSION_TYPES = ("Int", "UInt", "Float", "boolean", "period")


def encode_frame(frame: pd.DataFrame) -> list[Any]:
    """Return the arguments from which `decode_frame` builds the frame again."""
    index = [_encode_column(frame.index.get_level_values(k)) for k in range(frame.index.nlevels)]
    columns = [_encode_column(frame.iloc[:, k]) for k in range(frame.shape[1])]
    decimal = frame.attrs.get("decimal", 0)
    return [index, list(frame.index.names), columns, list(frame.columns), decimal, frame.attrs.get("labels")]


def decode_frame(
    index: list, index_names: list, columns: list, names: list, decimal: Any, labels: Any = None
) -> pd.DataFrame:
    """Return the frame with these encoded levels of its index, and these encoded columns.

    `decimal` and `labels` are what the reader of the user's file left in `frame.attrs`: its decimal mark, with 0 for no
    entry, and its value labels.
    """
    levels = [_decode_column(level) for level in index]
    if len(levels) > 1:
        rows = pd.MultiIndex.from_arrays(levels, names=index_names)
    else:
        rows = pd.Index(levels[0], name=index_names[0])
    # The columns are keyed by position at first, since their names may repeat.
    frame = pd.DataFrame({k: _decode_column(column) for k, column in enumerate(columns)}, pd.RangeIndex(len(rows)))
    frame = frame.set_axis(rows).set_axis(names, axis=1)
    if labels:
        frame.attrs["labels"] = labels
    if decimal != 0:
        frame.attrs["decimal"] = decimal
    return frame


def _is_plain(dtype: Any) -> bool:
    """Say whether NumPy can save an array of this type without pickling it."""
    return isinstance(dtype, np.dtype) and dtype.kind in PLAIN_KINDS


def _encode_column(values: pd.Series | pd.Index) -> dict[str, Any]:
    """Return a column, or a level of an index, as its `values` or as its `codes`, `levels` and `kind`."""
    dtype = values.dtype
    if _is_plain(dtype):
        return {"values": values.to_numpy()}
    if isinstance(dtype, pd.CategoricalDtype):
        codes = np.asarray(values.array.codes)
        levels = dtype.categories
        kind = "ordered" if dtype.ordered else "category"
    else:
        codes, levels = pd.factorize(_hashable(values) if dtype == np.dtype(object) else values)
        kind = "text" if pd.api.types.is_string_dtype(dtype) else str(dtype)
    return {"codes": codes, "levels": np.asarray(levels) if _is_plain(levels.dtype) else list(levels), "kind": kind}


def _hashable(values: pd.Series | pd.Index) -> pd.Index:
    """Return the values with any that is not a scalar, such as a list, replaced by its text."""
    return pd.Index([value if pd.api.types.is_scalar(value) else str(value) for value in values], dtype=object)


def _decode_column(column: dict[str, Any]) -> Any:
    """Return the array that `_encode_column` was given."""
    if "values" in column:
        return column["values"]
    kind = column["kind"]
    if kind in ("category", "ordered"):
        return pd.Categorical.from_codes(column["codes"], column["levels"], ordered=kind == "ordered")
    levels = np.array([*column["levels"], None], dtype=object)  # The code -1 picks the None.
    values = pd.Series(levels[column["codes"]]).infer_objects()
    if kind.startswith("timestamp") and "tz" not in kind:  # Arrow's dates without a time zone.
        values = pd.to_datetime(values, format="ISO8601")
    elif kind.startswith("datetime64"):  # These have a time zone, or they would have been plain.
        values = pd.to_datetime(values, utc=True, format="ISO8601").astype(kind)
    elif kind.startswith(EXTENSION_TYPES):
        values = values.astype(kind)
    return values.array
