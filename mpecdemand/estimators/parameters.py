"""The problem's parameters as Pyomo variables, and the keys of its rows."""

import math
from collections.abc import Mapping
from typing import Any

from pyomo.core import Set, Var

from mpecdemand.common.errors import InputError, suggestion
from mpecdemand.data.problem.problem import Problem
from mpecdemand.solver.program import Unknown

DOCS = {
    "beta": "The mean tastes, `beta`, one for each linear term.",
    "sigma": "The spreads of the random coefficients, `sigma`, or their Cholesky factor. Part of `theta`.",
    "pi": "The effects of demographics on tastes, `pi`. Part of `theta`.",
    "mu": "The means of the logarithms of lognormal coefficients, `mu`. Part of `theta`.",
    "rho": "The nesting parameters, `rho`. Part of `theta`.",
    "gamma": "The coefficients of marginal cost, `gamma`.",
    "kappa": "The weight that firms put on their rivals' profits, `kappa`.",
    "phi": "The AR(1) coefficients of the shocks, `phi`.",
}


def declare_parameters(
    model: Any, problem: Problem, bounds: Mapping[str, Any], signed_sigma: bool = False
) -> list[Unknown]:
    """Add a family of variables, such as `model.beta` or `model.sigma`, for each that the problem has.

    `bounds` gives [low, high] by a parameter's name, and equal ends fix it. Returns the parameters in the problem's
    order.
    """
    for family in dict.fromkeys(parameter.family for parameter in problem.parameters):
        keys = [_key(parameter.index) for parameter in problem.parameters if parameter.family == family]
        index = () if keys == [None] else (Set(initialize=keys, dimen=None),)
        model.add_component(family, Var(*index, doc=DOCS[family]))
    given = by_index(problem, bounds, "bounds")
    unknowns = []
    for p, parameter in enumerate(problem.parameters):
        variable = model.component(parameter.family)[_key(parameter.index)]
        natural = parameter.default_bounds(signed_sigma)
        low, high = _read_bounds(parameter.name, given[p]) if p in given else natural
        if parameter.family == "rho" and high >= 1:
            raise InputError(f"The upper bound of {parameter.name} must be below 1, where shares are undefined.")
        if low == high:
            variable.fix(low)  # It gets no bounds, so that the user can fix it elsewhere.
        else:
            variable.bounds = (low if low > -math.inf else None, high if high < math.inf else None)
        unknowns.append(Unknown(parameter.name, variable, parameter.unit, natural, parameter.absurd))
    return unknowns


def by_index(problem: Problem, given: Mapping[str, Any], option: str) -> dict[int, Any]:
    """Return an option whose keys are parameters' names, with their indices as keys instead."""
    indices = {name.replace(" ", ""): p for p, name in enumerate(problem.parameter_names)}
    for name in given:
        if str(name).replace(" ", "") not in indices:
            raise InputError(
                f"{option} names '{name}', which is not a parameter. {suggestion(name, problem.parameter_names)}"
            )
    return {indices[name.replace(" ", "")]: value for name, value in given.items()}


def row_keys(problem: Problem) -> list[tuple[Any, Any]]:
    """Return (market, product) for each row. Without a product column, the row's position in the table stands in."""
    table, product = problem.table, problem.spec.product
    products = table.labels(product).values if table.has(product) else table.order
    return list(zip(table.markets.values.tolist(), products.tolist(), strict=True))


def row_names(family: str, keys: list[tuple[Any, Any]]) -> list[str]:
    """Return a name for each row, such as "delta[1971,129]"."""
    return [f"{family}[{market},{product}]" for market, product in keys]


def _key(index: tuple[str, ...]) -> Any:
    """Return the Pyomo index of a parameter: None for a scalar, a name, or a pair of names."""
    if len(index) > 1:
        return index
    return index[0] if index else None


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
