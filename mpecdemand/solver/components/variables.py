"""Reading and writing the values of Pyomo variables, and variables whose members have names."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from pyomo.core.base.var import IndexedVar

from mpecdemand.common.arrays import Array


class NamedVar(IndexedVar):
    """Variables numbered from zero, each of which can also be looked up by its name.

    So `model.demand_moments[2]` and `model.demand_moments["hpwt"]` may be one variable. `labels` lists the names.
    """

    def __init__(self, labels: Sequence[str], **options: Any) -> None:
        super().__init__(range(len(labels)), **options)
        self.labels = list(labels)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, str) and index in self.labels:
            index = self.labels.index(index)
        return super().__getitem__(index)


def values_of(variables: Iterable[Any]) -> Array:
    """Return the variables' values, with NaN for one that has none."""
    return np.array([variable.value for variable in variables], dtype=float)


def set_values(variables: Iterable[Any], values: Iterable[float] | Array) -> None:
    """Give the variables these values, even outside their bounds. A fixed variable keeps the value that it has."""
    for variable, value in zip(variables, np.asarray(values, dtype=float).tolist(), strict=True):
        if not variable.fixed:
            variable.set_value(None if math.isnan(value) else value, skip_validation=True)


def limits_of(variables: Sequence[Any]) -> tuple[Array, Array]:
    """Return the lower and the upper bounds, infinite where there is none. A fixed variable's are both its value."""
    bounds = np.array([(v.value, v.value) if v.fixed else v.bounds for v in variables], dtype=float).reshape(-1, 2)
    return np.nan_to_num(bounds[:, 0], nan=-np.inf), np.nan_to_num(bounds[:, 1], nan=np.inf)


def name_of(variable: Any) -> str:
    """Return a variable's name as a reader knows it, such as "demand_moments[hpwt]"."""
    family = variable.parent_component()
    if isinstance(family, NamedVar):
        return f"{family.local_name}[{family.labels[variable.index()]}]"
    return str(variable.local_name)
