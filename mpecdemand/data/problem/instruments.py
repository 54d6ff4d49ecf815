"""A set of instruments: read from a formula, absorbed, checked for rank and made orthonormal."""

import re
from dataclasses import dataclass

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, listing, warn
from mpecdemand.common.linear_algebra import dependent_columns, lengths, orthonormalise, triangle
from mpecdemand.data import formulas
from mpecdemand.data.formulas.columns import Column
from mpecdemand.data.formulas.generated import Generators
from mpecdemand.data.problem.effects import Effects
from mpecdemand.data.problem.rank import why_redundant
from mpecdemand.data.problem.spec import Specification
from mpecdemand.data.tables.cells import name_key
from mpecdemand.data.tables.table import Table

# Unless the user lists the excluded demand instruments, they are the columns whose names start so, as in PyBLP.
PREFIX = "demand_instruments"


@dataclass(frozen=True)
class Instruments:
    """The instruments for one shock, with an orthonormal basis for them.

    Let Z hold the instruments in the order of `names`, after any fixed effects are absorbed. Then Z = basis @ R with R
    upper triangular, which is a QR decomposition. So column k of the basis is the residual of instrument k on the
    effects and on instruments 0 to k - 1, scaled to length one, and its sign is arbitrary. Moment k, which is
    basis[:, k] @ shock, is thus what instrument k adds to those before it. The first k moments are all zero exactly
    when the shock is orthogonal to the first k instruments.

    Attributes
    ----------
    columns
        The instruments, one for each column of `basis`. Generated ones that add nothing have been dropped.
    n_included
        The number of included instruments, which are the exogenous terms of the equation itself. They come first,
        except that one which polynomial() also generates is placed after the instruments that the user wrote.
    basis
        The orthonormal basis, as (rows, instruments), with rows in market order.
    notes
        Sentences for the summary, about instruments that were dropped or were built from an endogenous column.
    """

    columns: list[Column]
    n_included: int
    basis: Array
    notes: list[str]

    @property
    def names(self) -> list[str]:
        """A distinct name for each column of `basis`, in order, such as "const", "w" or "rivals(x)"."""
        return [column.name for column in self.columns]

    @property
    def excluded(self) -> list[str]:
        """The names of the excluded instruments, which follow the included ones."""
        return self.names[self.n_included :]


@dataclass(frozen=True)
class InstrumentArgument:
    """The argument of `Problem` that lists some excluded instruments.

    `name` is for messages, and `given` is the user's formula or list. If that is None, the instruments are the columns
    whose names start with `prefix`.
    """

    name: str
    given: str | list[str] | None
    prefix: str

    def terms(self, table: Table) -> str | list[str]:
        """Return the user's formula or list, or else the columns with the prefix in the order of their numbers."""
        if self.given is not None:
            return self.given
        names = [str(header) for header in table.headers if name_key(header).startswith(self.prefix)]
        names.sort(key=lambda name: [int(digits) for digits in re.findall(r"\d+", name)])
        for name in names:
            table.numbers(name)  # Refuses text, which a formula would silently turn into dummies.
        return names


def build_instruments(
    table: Table,
    spec: Specification,
    argument: InstrumentArgument,
    effects: Effects,
    included: list[Column],
    optional: list[Column],
    endogenous: set[str],
) -> Instruments:
    """Return the `included` instruments and those that `argument` lists, with `effects` absorbed.

    An instrument that the user wrote is refused if it is collinear with earlier ones, or uses one of the `endogenous`
    columns, which are given by `name_key`. One that a function such as rivals() generated is dropped with a warning if
    it is collinear, and so is one of the `optional` columns, which the package adds by itself.
    """
    generators = Generators(table, spec.firm, spec.nest)
    # An intercept, or dummies for a category, among the included leaves the excluded dummies one level fewer. The
    # empty name stands for an absorbed constant.
    spanned = [*effects.dimensions, *("" for column in included if not column.factors)]
    excluded, generated = generators.read(argument.terms(table), argument.name, spanned)
    droppable = generated | {column.name for column in optional}

    included_names = {column.name for column in included}
    listed = {column.name: column for column in (*excluded, *optional)}
    columns = [*included, *(column for name, column in listed.items() if name not in included_names)]
    # The user's columns come first, so that a clash with a generated one drops the latter.
    columns.sort(key=lambda column: column.name in droppable)
    notes = _check_exogenous(columns, generated, endogenous, argument.name)

    matrix = formulas.evaluate(columns, table, generators.functions)
    sizes = lengths(matrix)
    upper = triangle(effects.absorb(matrix, in_place=True))
    dependent = dependent_columns(upper, sizes)
    names = [column.name for column in columns]
    for k, partners in dependent.items():
        if names[k] not in droppable:
            reason = why_redundant(upper[:, k], sizes[k], [names[j] for j in partners], effects)
            raise InputError(f"The instrument '{names[k]}' {reason}. Remove it from {argument.name}.")
    if dependent:
        notes.append(f"Generated instruments that add nothing were dropped: {', '.join(names[k] for k in dependent)}.")
        kept = [k for k in range(len(names)) if k not in dependent]
        columns = [columns[k] for k in kept]
        matrix = matrix[:, kept]
        upper = triangle(upper[:, kept])

    for note in notes:
        warn(note)
    return Instruments(columns, len(included), orthonormalise(matrix, upper), notes)


def _check_exogenous(columns: list[Column], generated: set[str], endogenous: set[str], argument: str) -> list[str]:
    """Refuse a written instrument that uses an endogenous column, and return a note for each generated one that does.

    A generated one is allowed because it can be valid: rivals(prices) does not involve the product's own price.
    """
    notes = []
    for column in columns:
        used = column.variables & endogenous
        if not used:
            continue
        if column.name not in generated:
            raise InputError(
                f"The instrument '{column.name}' uses the endogenous column {listing(used)}. Remove it from "
                f"{argument}, or from endogenous if it is exogenous."
            )
        notes.append(f"The instrument '{column.name}' is built from the endogenous column {listing(used)}.")
    return notes
