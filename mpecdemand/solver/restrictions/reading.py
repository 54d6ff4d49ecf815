"""One description of a model's restrictions, whether an option, a Constraint, a bound or fix() made them."""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import value
from pyomo.core.expr.numvalue import polynomial_degree
from pyomo.core.expr.visitor import identify_variables

from mpecdemand.common.arrays import Array
from mpecdemand.solver.components.declared import Bounds, name_in
from mpecdemand.solver.components.variables import limits_of
from mpecdemand.solver.program import Program

Interval = tuple[float, float]
EVERYWHERE = (-math.inf, math.inf)

# A restriction is broken if it is missed by more than this fraction of its bound. That is a hundred times the
# feasibility tolerance that IPOPT and HiGHS are given.
TOLERANCE = 1e-6
# A bound nearer zero counts as this large, so that the allowance never falls below the solvers' own 1e-8.
SMALLEST_BOUND = 0.01


@dataclass(frozen=True, eq=False)
class Restriction:
    """The user's demand that lower <= body <= upper.

    `component` is a constraint's row, or else the variable that is bounded or fixed. Where the restriction only limits
    one of the program's unknowns, `unknown` is that one's index, and `limits` the values that it leaves. `natural`
    holds a variable's bounds without the restriction.
    """

    name: str
    component: Any
    lower: float
    upper: float
    unknown: int | None = None
    limits: Interval = EVERYWHERE
    natural: Interval = EVERYWHERE

    @property
    def is_row(self) -> bool:
        """Whether it is a row of a Constraint, and not a variable's bound."""
        return not self.component.is_variable_type()

    @property
    def body(self) -> Any:
        """The expression or the variable that is restricted."""
        return self.component.body if self.is_row else self.component

    @property
    def is_equality(self) -> bool:
        return self.lower == self.upper

    @property
    def family(self) -> str:
        """The name without the index, for a member of an indexed component other than an unknown."""
        if not self.is_row and self.unknown is not None:
            return self.name
        return self.name.removesuffix(self.component.local_name) + str(self.component.parent_component().local_name)

    def is_broken(self) -> bool:
        """Say whether the model's values violate it by more than a solver's tolerance. Without a value they do not."""
        level = value(self.body, exception=False)
        if level is None:
            return False
        lowest = self.lower - TOLERANCE * max(abs(self.lower), SMALLEST_BOUND)
        highest = self.upper + TOLERANCE * max(abs(self.upper), SMALLEST_BOUND)
        return not lowest <= level <= highest

    def lift(self) -> None:
        """Remove the restriction. This edits the model, so use it on a copy, or through `lifted`."""
        if self.is_row:
            self.component.deactivate()
            return
        lower, upper = (ends[0] for ends in limits_of([self.component]))
        self.component.unfix()
        self.component.bounds = (min(lower, self.natural[0]), max(upper, self.natural[1]))


@contextmanager
def lifted(restrictions: Sequence[Restriction]) -> Iterator[None]:
    """Remove some restrictions for the length of a `with` block."""
    rows = [restriction.component for restriction in restrictions if restriction.is_row]
    variables = [restriction.component for restriction in restrictions if not restriction.is_row]
    saved = [(variable.fixed, variable.value, variable.lower, variable.upper) for variable in variables]
    for restriction in restrictions:
        restriction.lift()
    try:
        yield
    finally:
        for row in rows:
            row.activate()
        for variable, (fixed, number, *bounds) in zip(variables, saved, strict=True):
            variable.bounds = bounds
            if fixed:
                variable.fix(number, skip_validation=True)


def restrictions_on_unknowns(program: Program) -> Iterator[Restriction]:
    """Yield a restriction for each unknown that is fixed, or whose bounds are tighter than its natural ones.

    An unknown whose natural bounds are equal was fixed by the program itself, and that is no restriction.
    """
    for p, unknown in enumerate(program.unknowns):
        ends = _tighter_ends(unknown.variable, unknown.natural)
        if ends is not None and ends != unknown.natural:
            yield Restriction(unknown.name, unknown.variable, *ends, p, ends, unknown.natural)


def restrictions_on_variables(program: Program, root: Any, users: Sequence[Any]) -> Iterator[Restriction]:
    """Yield those on the program's other variables, and on the user's own variables, `users`.

    A variable of the user's that is fixed is a constant, and so is one that the program itself declared as fixed.
    """
    unknowns = {id(variable) for variable in program.variables}
    edited: list[tuple[Any, Bounds]] = [(v, (None, None)) for v in users if not v.fixed and v.is_continuous()]
    for family, bounds, constant in program.declared.variables:
        edited += [(v, bounds) for v in family.values() if (not constant if v.fixed else v.bounds != bounds)]
    for variable, bounds in edited:
        natural = _interval(*bounds)
        if id(variable) not in unknowns and (ends := _tighter_ends(variable, natural)) is not None:
            yield Restriction(name_in(variable, root), variable, *ends, natural=natural)


def restrictions_on_constants(root: Any, users: Sequence[Any]) -> Iterator[Restriction]:
    """Yield a restriction for each of the user's variables, `users`, that has bounds and is fixed or integer."""
    for variable in users:
        if (variable.fixed or not variable.is_continuous()) and (variable.has_lb() or variable.has_ub()):
            yield Restriction(name_in(variable, root), variable, *_interval(*variable.bounds))


def restrictions_in_rows(program: Program, root: Any) -> Iterator[Restriction]:
    """Yield a restriction for each constraint row that the user added."""
    indices = {id(variable): p for p, variable in enumerate(program.variables)}
    for row in program.declared.users_rows(root):
        lower, body, upper = row.to_bounded_expression(evaluate_bounds=True)
        ends = _interval(lower, upper)
        yield Restriction(name_in(row, root), row, *ends, *_as_limits(body, ends, indices))


def limits_of_unknowns(program: Program, restrictions: Sequence[Restriction]) -> tuple[Array, Array]:
    """Return each unknown's bounds, narrowed by the rows that involve it alone, as long as they leave it a value."""
    lower, upper = limits_of(program.variables)
    for restriction in restrictions:
        if (p := restriction.unknown) is not None:
            low, high = max(lower[p], restriction.limits[0]), min(upper[p], restriction.limits[1])
            if low <= high:
                lower[p], upper[p] = low, high
    return lower, upper


def _interval(lower: float | None, upper: float | None) -> Interval:
    return -math.inf if lower is None else float(lower), math.inf if upper is None else float(upper)


def _tighter_ends(variable: Any, natural: Interval) -> Interval | None:
    """Return the bounds that the user has moved inward, with an infinite end for one that was not, or None."""
    lower, upper = _interval(*((variable.value,) * 2 if variable.fixed else variable.bounds))
    if lower != upper:
        lower = lower if lower > natural[0] else -math.inf
        upper = upper if upper < natural[1] else math.inf
    return None if (lower, upper) == EVERYWHERE else (lower, upper)


def _as_limits(body: Any, ends: Interval, indices: dict[int, int]) -> tuple[int | None, Interval]:
    """Return the index and the limits of the one unknown that a linear row involves, if the row is that simple."""
    if getattr(body, "is_variable_type", bool)() and id(body) not in indices:
        return None, EVERYWHERE
    free = list(itertools.islice(identify_variables(body, include_fixed=False), 2))
    if len(free) != 1 or id(free[0]) not in indices or polynomial_degree(body) != 1:
        return None, EVERYWHERE
    variable, saved = free[0], free[0].value
    levels = []
    for number in (0.0, 1.0):
        variable.set_value(number, skip_validation=True)
        levels.append(value(body, exception=False))
    variable.set_value(saved, skip_validation=True)
    if None in levels or levels[0] == levels[1]:
        return None, EVERYWHERE
    intercept, coefficient = levels[0], levels[1] - levels[0]
    low, high = np.sort((np.array(ends) - intercept) / coefficient).tolist()
    return indices[id(variable)], (low, high)
