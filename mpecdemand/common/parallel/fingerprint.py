"""A digest of data and code by their content, so that a checkpoint never serves another run's results."""

import dataclasses
import hashlib
import sys
import types
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

PLAIN = (str, bytes, int, float, complex, type(None), np.generic)
# Methods by which a function keeps a log in a list or a set that it did not make.
LOGGING = {"append", "extend", "add"}


def fingerprint(*items: Any) -> str:
    """An object with a `content()` method is known by what that returns."""
    digest, pending = hashlib.sha256(), list(items)
    seen: dict[int, Any] = {}  # Holds each object, so that no other can take its id.
    while pending:
        item = pending.pop()
        digest.update(type(item).__name__.encode())
        if isinstance(item, PLAIN):
            digest.update(repr(item).encode())
        elif isinstance(item, np.ndarray) and item.dtype != object:
            digest.update(f"{item.dtype}{item.shape}".encode() + np.ascontiguousarray(item).tobytes())
        elif isinstance(item, tuple) or id(item) not in seen:
            seen[id(item)] = item
            parts = list(_parts(item))
            digest.update(str(len(parts)).encode())
            pending += parts
    return digest.hexdigest()


def _parts(item: Any) -> Iterator[Any]:
    if isinstance(item, types.ModuleType):
        yield item.__name__
    elif isinstance(item, type):
        yield item.__qualname__
        if _is_users(item):
            yield from (part for part in vars(item).values() if isinstance(part, types.FunctionType))
    elif isinstance(item, pd.DataFrame | pd.Series | pd.Index):
        frame = pd.DataFrame(item)
        yield [str(name) for name in frame.columns]
        yield _row_hashes(frame)
    elif callable(getattr(type(item), "content", None)):
        yield item.content()
    elif sparse.issparse(item):
        rows = item.tocsr()
        yield from (rows.data, rows.indices, rows.indptr)
    elif isinstance(item, Mapping):
        yield from item.items()
    elif isinstance(item, set | frozenset):
        yield from sorted(item, key=repr)
    elif isinstance(item, list | tuple | np.ndarray):
        yield from item
    elif isinstance(item, partial):
        yield from (item.func, item.args, item.keywords)
    elif isinstance(item, types.MethodType):
        yield from (item.__func__, item.__self__)
    elif isinstance(item, types.FunctionType):
        yield from _function_parts(item)
    elif isinstance(item, types.CodeType):
        yield from (item.co_code, item.co_consts, item.co_names)
    elif hasattr(item, "component_data_objects"):
        yield from _model_parts(item)
    elif dataclasses.is_dataclass(item):
        yield from (getattr(item, field.name) for field in dataclasses.fields(item))
    elif _is_users(type(item)) and hasattr(item, "__dict__"):
        yield from (type(item), vars(item))
    else:
        text = repr(item)
        yield text if " at 0x" not in text else getattr(item, "__qualname__", "")


def _row_hashes(frame: pd.DataFrame) -> np.ndarray:
    try:
        return pd.util.hash_pandas_object(frame).to_numpy()
    except TypeError:  # Cells that cannot be hashed, such as lists.
        return pd.util.hash_pandas_object(frame.astype(str)).to_numpy()


def _is_users(definition: Any) -> bool:
    """Installed libraries are known by name, since their code and caches are not the run's business."""
    module = sys.modules.get(definition.__module__ or "")
    home = (definition.__module__ or "").partition(".")[0]
    installed = any(part in (getattr(module, "__file__", None) or "") for part in ("site-packages", "dist-packages"))
    return not installed and home != "mpecdemand" and home not in sys.stdlib_module_names


def _function_parts(function: types.FunctionType) -> Iterator[Any]:
    """Its code, and the values that it reads from its defaults, its closure and its module."""
    if not _is_users(function):
        yield from (function.__module__, function.__qualname__)
        return
    codes, names = [function.__code__], set[str]()
    for code in codes:
        codes += [constant for constant in code.co_consts if isinstance(constant, types.CodeType)]
        names.update(code.co_names)
    outer = [function.__globals__[name] for name in sorted(names) if name in function.__globals__]
    for cell in function.__closure__ or ():
        try:
            outer.append(cell.cell_contents)
        except ValueError:  # The variable has no value yet.
            continue
    yield from (function.__code__, function.__defaults__, function.__kwdefaults__)
    yield from (value for value in outer if not (names & LOGGING and isinstance(value, list | set)))


def _model_parts(model: Any) -> Iterator[Any]:
    """A Pyomo model, without the values of its free variables, which every solve moves."""
    for block in model.block_data_objects(active=True):
        if hasattr(estimator := vars(block).get("estimator"), "options"):
            yield from (estimator.problem, repr(estimator.options))
        for part in block.component_data_objects(active=True, descend_into=False):
            kind = part.ctype.__name__ if hasattr(part, "ctype") else ""
            if kind == "Var":
                yield part.bounds, part.fixed and part.value
            elif kind in ("Constraint", "Objective"):
                yield str(part.expr), int(getattr(part, "sense", 0))
            elif kind == "Param" and part.parent_component().doc != "set by the estimator":
                yield part.value
