"""A digest of data and code by their content, so that a checkpoint never serves another run's results.

The digest must be the same in a new process, or an interrupted run could not resume. So it cannot use addresses or
pickles. It must also change with anything that could change a result, including the data that the user's function
reads from its closure or its module. So each object is taken apart until only numbers, text and arrays are left.
"""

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

# The types whose `repr` gives their whole content.
PLAIN = (str, bytes, int, float, complex, type(None), np.generic)

# A function that calls one of these methods may be keeping a log in an outer list or set. A log changes as the tasks
# run, and would stop the run from resuming, so that function's outer lists and sets are left out of the digest.
LOGGING_METHODS = {"append", "extend", "add"}


def fingerprint(*items: Any) -> str:
    """Return a SHA-256 digest of the items' content, in hexadecimal.

    An object can say what identifies it by having a method `content()`, whose result is then digested in its place.
    """
    digest = hashlib.sha256()
    pending = list(items)  # A stack, and not recursion, since objects can be nested deeply.
    # An object is taken apart only once, which also ends cycles. Each is held here, so that no other can take its id.
    seen: dict[int, Any] = {}
    while pending:
        item = pending.pop()
        digest.update(type(item).__name__.encode())
        if isinstance(item, PLAIN):
            digest.update(repr(item).encode())
        elif isinstance(item, np.ndarray) and item.dtype != object:
            digest.update(f"{item.dtype}{item.shape}".encode() + np.ascontiguousarray(item).tobytes())
        elif isinstance(item, tuple) or id(item) not in seen:  # Whether equal tuples are one object is an accident.
            seen[id(item)] = item
            parts = list(_parts(item))
            digest.update(str(len(parts)).encode())
            pending += parts
    return digest.hexdigest()


def _parts(item: Any) -> Iterator[Any]:
    """Yield the objects that together identify `item`. The first kind that it belongs to decides what they are."""
    if isinstance(item, types.ModuleType):
        yield item.__name__
    elif isinstance(item, type):
        yield item.__qualname__
        if _is_users(item):
            yield from (member for member in vars(item).values() if isinstance(member, types.FunctionType))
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
        yield from sorted(item, key=repr)  # A set's own order differs between processes.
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
    elif hasattr(item, "component_data_objects"):  # A Pyomo model, which this folder may not import.
        yield from _model_parts(item)
    elif dataclasses.is_dataclass(item):
        yield from (getattr(item, field.name) for field in dataclasses.fields(item))
    elif _is_users(type(item)) and hasattr(item, "__dict__"):
        yield from (type(item), vars(item))
    else:
        # Any other library's object is known by its repr, unless that holds an address, which differs between runs.
        text = repr(item)
        yield text if " at 0x" not in text else getattr(item, "__qualname__", "")


def _row_hashes(frame: pd.DataFrame) -> np.ndarray:
    """Return a hash of each row of a table, with its index."""
    try:
        return pd.util.hash_pandas_object(frame).to_numpy()
    except TypeError:  # Some cells cannot be hashed, such as lists.
        return pd.util.hash_pandas_object(frame.astype(str)).to_numpy()


def _is_users(definition: Any) -> bool:
    """Return whether a function or a class is the user's, and not this package's, Python's or an installed library's.

    Only the user's are taken apart. The others are known by name, since their caches change from one call to the next.
    """
    module_name = definition.__module__ or ""
    package = module_name.partition(".")[0]
    file = getattr(sys.modules.get(module_name), "__file__", None) or ""
    installed = "site-packages" in file or "dist-packages" in file
    return not installed and package != "mpecdemand" and package not in sys.stdlib_module_names


def _function_parts(function: types.FunctionType) -> Iterator[Any]:
    """Yield a function's code, and the values that it reads from its defaults, its module and its closure."""
    if not _is_users(function):
        yield from (function.__module__, function.__qualname__)
        return
    names = _names_used(function.__code__)
    outer = [function.__globals__[name] for name in sorted(names) if name in function.__globals__]
    for cell in function.__closure__ or ():
        try:
            outer.append(cell.cell_contents)
        except ValueError:  # The variable has no value yet.
            continue
    if names & LOGGING_METHODS:
        outer = [value for value in outer if not isinstance(value, list | set)]
    yield from (function.__code__, function.__defaults__, function.__kwdefaults__)
    yield from outer


def _names_used(code: types.CodeType) -> set[str]:
    """Return the global names and attributes that some code uses, with those of the functions defined inside it."""
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            names |= _names_used(constant)
    return names


def _model_parts(model: Any) -> Iterator[Any]:
    """Yield what defines a Pyomo model's program: its estimator's data and options, and its active components.

    The values of free variables, and of parameters that the estimator sets, are left out, since every solve moves them.
    """
    for block in model.block_data_objects(active=True):
        estimator: Any = vars(block).get("estimator")
        if hasattr(estimator, "options"):
            yield from (estimator.problem, repr(estimator.options))
        for part in block.component_data_objects(active=True, descend_into=False):
            kind = part.ctype.__name__ if hasattr(part, "ctype") else ""
            if kind == "Var":
                yield part.bounds, part.fixed and part.value
            elif kind in ("Constraint", "Objective"):
                yield str(part.expr), int(getattr(part, "sense", 0))
            elif kind == "Param" and not getattr(part.parent_component(), "set_by_program", False):
                yield part.value
