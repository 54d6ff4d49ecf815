"""The problem's parameters as Pyomo variables, and reading and writing variables' values."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, Set, Suffix, Var

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, suggestion
from mpecdemand.data.problem.problem import Problem
from mpecdemand.estimators.modeling.options import ModelOptions


def new_model(name: str, problem: Problem, options: ModelOptions) -> tuple[Any, list[Any]]:
    """A model with `beta`, `sigma`, `pi`, `mu` and `rho` where the problem has them, and those variables in order."""
    model = ConcreteModel(name)
    model.scaling_factor = Suffix(direction=Suffix.LOCAL)
    for family in dict.fromkeys(parameter.family for parameter in problem.parameters):
        keys = [_key(parameter.index) for parameter in problem.parameters if parameter.family == family]
        model.add_component(family, Var() if keys == [None] else Var(Set(initialize=keys, dimen=None)))
    variables = [model.component(parameter.family)[_key(parameter.index)] for parameter in problem.parameters]
    given = by_place(problem, options.bounds, "bounds")
    for p, (parameter, variable) in enumerate(zip(problem.parameters, variables, strict=True)):
        low, high = parameter.default_bounds(options.signed_sigma)
        if p in given:
            low, high = _read_bounds(parameter.name, given[p])
            if parameter.family == "rho" and high >= 1:
                raise InputError(f"The upper bound of {parameter.name} must be below 1, where shares are undefined.")
        variable.bounds = (low if low > -math.inf else None, high if high < math.inf else None)
        model.scaling_factor[variable] = 1 / parameter.unit
        if low == high:
            variable.fix(low)
            variable.bounds = (None, None)  # So that the user can fix it elsewhere.
    return model, variables


def by_place(problem: Problem, given: Mapping[str, Any], option: str) -> dict[int, Any]:
    """Re-key an option from parameters' names to their places."""
    places = {name.replace(" ", ""): p for p, name in enumerate(problem.parameter_names)}
    for name in given:
        if str(name).replace(" ", "") not in places:
            raise InputError(
                f"{option} names '{name}', which is not a parameter. {suggestion(name, problem.parameter_names)}"
            )
    return {places[name.replace(" ", "")]: value for name, value in given.items()}


def _key(index: tuple[str, ...]) -> Any:
    return index if len(index) > 1 else index[0] if index else None


def _read_bounds(name: str, ends: Any) -> tuple[float, float]:
    try:
        low, high = (
            default if end is None else float(end) for end, default in zip(ends, (-math.inf, math.inf), strict=True)
        )
    except (TypeError, ValueError):
        raise InputError(f"The bounds of {name} must be [low, high], not {ends!r}. Equal ends fix it.") from None
    if not (low <= high and low < math.inf and high > -math.inf):
        raise InputError(f"The bounds of {name}, {ends!r}, leave no value. Put the lower one first.")
    return low, high


def values_of(variables: Iterable[Any]) -> Array:
    return np.array([variable.value for variable in variables], dtype=float)


def set_values(variables: Iterable[Any], values: Iterable[float] | Array) -> None:
    """Fixed variables keep theirs."""
    for variable, value in zip(variables, np.asarray(values, dtype=float).tolist(), strict=True):
        if not variable.fixed:
            variable.set_value(None if math.isnan(value) else value, skip_validation=True)


def limits_of(variables: list[Any]) -> tuple[Array, Array]:
    bounds = np.array([(v.value, v.value) if v.fixed else v.bounds for v in variables], dtype=float).reshape(-1, 2)
    return np.nan_to_num(bounds[:, 0], nan=-np.inf), np.nan_to_num(bounds[:, 1], nan=np.inf)


def row_keys(problem: Problem) -> list[tuple[Any, Any]]:
    """(market, product) for each row. Without a product column, the row's position in the user's table stands in."""
    table, product = problem.table, problem.spec.product
    products = table.labels(product).values if table.has(product) else table.order
    return list(zip(table.markets.values.tolist(), products.tolist(), strict=True))
