"""The instruments, absorbed, checked for rank and made orthonormal."""

import re
from dataclasses import dataclass

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, listing, warn
from mpecdemand.common.linear_algebra import DEPENDENT, dependent_columns, lengths, orthonormalise, triangle
from mpecdemand.data import formulas
from mpecdemand.data.formulas.generated import Generators
from mpecdemand.data.formulas.terms import Column
from mpecdemand.data.problem.effects import Effects
from mpecdemand.data.problem.spec import Specification
from mpecdemand.data.tables.cells import name_key
from mpecdemand.data.tables.table import Table

PREFIX = "demand_instruments"


@dataclass(frozen=True)
class Instruments:
    """`basis` is orthonormal and spans the absorbed instruments. The exogenous linear terms come first."""

    columns: list[Column]
    n_included: int
    basis: Array
    notes: list[str]

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def excluded(self) -> list[str]:
        return self.names[self.n_included :]


@dataclass(frozen=True)
class Role:
    """The argument that lists some instruments, what it was given, and how their columns' names start by default."""

    argument: str
    given: str | list[str] | None
    prefix: str


def excluded_columns(table: Table, role: Role, generators: Generators, absorbed: list[str]) -> list[Column]:
    given = role.given
    if given is None:
        given = [str(header) for header in table.headers if name_key(header).startswith(role.prefix)]
        given.sort(key=lambda name: [int(digits) for digits in re.findall(r"\d+", name)])
        for name in given:
            table.numbers(name)
    return formulas.columns_of(
        given, table, role.argument, intercept=False, expand=generators.expand, absorbed=absorbed
    )


def build_instruments(
    table: Table,
    spec: Specification,
    role: Role,
    effects: Effects,
    included: list[Column],
    optional: list[Column],
    endogenous: set[str],
) -> Instruments:
    """`optional` columns, like generated ones, are dropped if they add nothing."""
    generators = Generators(table, spec.firm, spec.nest)
    # An intercept, or dummies for a category, among the included leaves the excluded dummies one level fewer.
    beside = [*effects.dimensions, *("" for column in included if not column.factors)]
    taken = {column.name for column in included}
    listed = {column.name: column for column in (*excluded_columns(table, role, generators, beside), *optional)}
    columns = [*included, *(column for name, column in listed.items() if name not in taken)]
    droppable = {column.name for column in columns if generators.made(column) or column in optional}
    # The user's own columns come first, so that a clash with a generated one drops the latter.
    columns.sort(key=lambda column: column.name in droppable)
    notes = []
    for column in columns:
        if used := column.variables & endogenous:
            if not generators.made(column):
                raise InputError(
                    f"The instrument '{column.name}' uses the endogenous column {listing(used)}. Remove it from "
                    f"{role.argument}, or from endogenous if it is exogenous."
                )
            notes.append(f"The instrument '{column.name}' is built from the endogenous column {listing(used)}.")
    matrix = formulas.evaluate(columns, table, generators.functions)
    sizes = lengths(matrix)
    upper = triangle(effects.absorb(matrix, in_place=True))
    dependent = dependent_columns(upper, sizes)
    names = [column.name for column in columns]
    for k, partners in dependent.items():
        if names[k] not in droppable:
            reason = redundancy(upper[:, k], sizes[k], [names[j] for j in partners], effects)
            raise InputError(f"The instrument '{names[k]}' {reason}. Remove it from {role.argument}.")
    if dependent:
        notes.append(f"Generated instruments that add nothing were dropped: {', '.join(names[k] for k in dependent)}.")
        kept = [k for k in range(len(names)) if k not in dependent]
        columns, matrix, upper = [columns[k] for k in kept], matrix[:, kept], triangle(upper[:, kept])
    for note in notes:
        warn(note)
    return Instruments(columns, len(included), orthonormalise(matrix, upper), notes)


def require_independent(argument: str, names: list[str], x: Array, absorbed: Array, effects: Effects) -> None:
    upper, sizes = triangle(absorbed), lengths(x)
    for j, partners in dependent_columns(upper, sizes).items():
        reason = redundancy(upper[:, j], sizes[j], [names[i] for i in partners], effects)
        raise InputError(f"The term '{names[j]}' {reason}. Remove it from {argument}.")


def redundancy(column: Array, size: float, partners: list[str], effects: Effects) -> str:
    """Why a column adds nothing, as the middle of a sentence."""
    if size == 0:
        return "is zero in every row"
    if np.linalg.norm(column) <= DEPENDENT * size:
        return f"is fully absorbed by the effects of {listing(effects.dimensions)}"
    return f"is collinear with {listing(partners)}" + (" and the absorbed effects" if effects else "")
