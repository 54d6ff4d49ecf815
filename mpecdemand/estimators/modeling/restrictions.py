"""One description of a model's restrictions, whether an option, a Constraint, a bound or fix() made them."""

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import value
from pyomo.core.expr.numvalue import polynomial_degree
from pyomo.core.expr.visitor import identify_variables

from mpecdemand.common.arrays import Array
from mpecdemand.estimators.modeling.declared import Bounds, is_inside
from mpecdemand.estimators.modeling.estimator import EstimatorModel
from mpecdemand.estimators.modeling.variables import limits_of

Interval = tuple[float, float]
EVERYWHERE = (-math.inf, math.inf)


@dataclass(frozen=True, eq=False)
class Restriction:
    """lower <= body <= upper. `component` is a constraint's row, or else the variable that is bounded or fixed.

    Where it only limits one parameter, `parameter` is that one's place and `limits` the values that it leaves.
    """

    name: str
    component: Any
    lower: float
    upper: float
    parameter: int | None = None
    limits: Interval = EVERYWHERE
    natural: Interval = EVERYWHERE  # A variable's bounds without the restriction.

    @property
    def is_row(self) -> bool:
        return not self.component.is_variable_type()

    @property
    def body(self) -> Any:
        return self.component.body if self.is_row else self.component

    @property
    def is_equality(self) -> bool:
        return self.lower == self.upper

    @property
    def family(self) -> str:
        """The name without the index, for a member of an indexed component."""
        component, owner = self.component, self.component.parent_component()
        if not self.is_row and self.parameter is not None:
            return self.name
        return self.name.removesuffix(component.local_name) + str(owner.local_name)

    def lift(self) -> None:
        """Only for a copy of the user's model."""
        if self.is_row:
            self.component.deactivate()
            return
        lower, upper = (ends[0] for ends in limits_of([self.component]))
        self.component.unfix()
        self.component.bounds = (min(lower, self.natural[0]), max(upper, self.natural[1]))


@contextmanager
def lifted(restrictions: list[Restriction]) -> Iterator[None]:
    variables = [r.component for r in restrictions if not r.is_row]
    saved = [(v.fixed, v.value, v.lower, v.upper) for v in variables]
    for restriction in restrictions:
        restriction.lift()
    try:
        yield
    finally:
        for restriction in (r for r in restrictions if r.is_row):
            restriction.component.activate()
        for variable, (fixed, number, *bounds) in zip(variables, saved, strict=True):
            variable.bounds = bounds
            if fixed:
                variable.fix(number, skip_validation=True)


def restrictions_on_parameters(estimator: EstimatorModel) -> Iterator[Restriction]:
    for p, (parameter, variable) in enumerate(zip(estimator.problem.parameters, estimator.parameters, strict=True)):
        natural = parameter.default_bounds(estimator.options.signed_sigma)
        if (ends := _tighter(variable, natural)) is not None:
            yield Restriction(parameter.name, variable, *ends, p, ends, natural)


def restrictions_on_variables(estimator: EstimatorModel, root: Any, users: list[Any]) -> Iterator[Restriction]:
    """On the estimator's other variables, and on the user's. Those of the user's that are fixed are constants."""
    parameters = {id(variable) for variable in estimator.parameters}
    moved: list[tuple[Any, Bounds]] = [(v, (None, None)) for v in users if not v.fixed and v.is_continuous()]
    for component, bounds in estimator.declared.variables:
        if component.local_name != "placeholder":
            moved += [(v, bounds) for v in component.values() if v.fixed or v.bounds != bounds]
    for variable, bounds in moved:
        if id(variable) not in parameters and (ends := _tighter(variable, natural := _interval(*bounds))) is not None:
            yield Restriction(name_in(variable, root), variable, *ends, natural=natural)


def restrictions_in_rows(estimator: EstimatorModel, root: Any) -> Iterator[Restriction]:
    places = {id(variable): p for p, variable in enumerate(estimator.parameters)}
    for row in estimator.declared.users_rows(root):
        lower, body, upper = row.to_bounded_expression(evaluate_bounds=True)
        ends = _interval(lower, upper)
        yield Restriction(name_in(row, root), row, *ends, *_as_limits(body, ends, places))


def parameter_limits(estimator: EstimatorModel, restrictions: list[Restriction]) -> tuple[Array, Array]:
    """Each parameter's bounds, narrowed by the rows that involve it alone, where they leave it any value."""
    lower, upper = limits_of(estimator.parameters)
    for restriction in restrictions:
        if (p := restriction.parameter) is not None:
            low, high = max(lower[p], restriction.limits[0]), min(upper[p], restriction.limits[1])
            if low <= high:
                lower[p], upper[p] = low, high
    return lower, upper


def name_in(component: Any, block: Any) -> str:
    return str(component.getname(fully_qualified=True, relative_to=block if is_inside(component, block) else None))


def _interval(lower: float | None, upper: float | None) -> Interval:
    return -math.inf if lower is None else float(lower), math.inf if upper is None else float(upper)


def _tighter(variable: Any, natural: Interval) -> Interval | None:
    """The ends that the user has moved inward, if any."""
    lower, upper = _interval(*((variable.value,) * 2 if variable.fixed else variable.bounds))
    if lower != upper:
        lower, upper = lower if lower > natural[0] else -math.inf, upper if upper < natural[1] else math.inf
    return None if (lower, upper) == EVERYWHERE else (lower, upper)


def _as_limits(body: Any, ends: Interval, places: dict[int, int]) -> tuple[int | None, Interval]:
    """The place and the limits of the one parameter that a linear row involves, if it is that simple."""
    if getattr(body, "is_variable_type", bool)() and id(body) not in places:
        return None, EVERYWHERE
    free = list(itertools.islice(identify_variables(body, include_fixed=False), 2))
    if len(free) != 1 or id(free[0]) not in places or polynomial_degree(body) != 1:
        return None, EVERYWHERE
    (variable,), heights = free, []
    saved = variable.value
    for number in (0.0, 1.0):
        variable.set_value(number, skip_validation=True)
        heights.append(value(body, exception=False))
    variable.set_value(saved, skip_validation=True)
    if None in heights or heights[0] == heights[1]:
        return None, EVERYWHERE
    low, high = np.sort((np.array(ends) - heights[0]) / (heights[1] - heights[0])).tolist()
    return places[id(variable)], (low, high)
