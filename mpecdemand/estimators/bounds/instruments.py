"""The instruments that span the cubes: those that the user names, or defaults taken from the problem."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, listing
from mpecdemand.common.linear_algebra import independent_columns, lengths
from mpecdemand.data import formulas
from mpecdemand.data.formulas import arithmetic
from mpecdemand.data.formulas.generated import Generators
from mpecdemand.data.problem.problem import Problem
from mpecdemand.data.tables.cells import name_key

# A numeric column with at most this many values is discrete by default. Each value multiplies the number of cubes, but
# finer grids on so few values would only repeat the same cubes.
FEW_VALUES = 10
# Grid r has (2r)^d cubes for d continuous instruments. With five, even r = 2 has over a thousand, so the user chooses.
MOST_DEFAULT_CONTINUOUS = 4

Names = str | Sequence[str] | None


@dataclass(frozen=True)
class CubeInstruments:
    """The names of the `continuous` instruments, their `values` as (rows, continuous), and the `discrete` columns."""

    continuous: list[str]
    values: Array
    discrete: list[str]

    @classmethod
    def of(cls, problem: Problem, continuous: Names, discrete: Names) -> "CubeInstruments":
        """Return the instruments that the options name, with the default for either option that is None."""
        table = problem.table
        given = []
        if continuous is not None:
            generators = Generators(table, problem.spec.firm, problem.spec.nest)
            given = formulas.columns_of(continuous, table, "continuous", False, generators.expand)
        discrete = list(dict.fromkeys(_default_discrete(problem, given) if discrete is None else discrete))
        _require_exogenous(problem, given, discrete)
        if continuous is None:
            return cls(*_default_continuous(problem, discrete), discrete)
        return cls([column.name for column in given], formulas.evaluate(given, table, generators.functions), discrete)


def has_endogenous_terms(problem: Problem) -> bool:
    """Say whether utility depends on any column that is endogenous."""
    return any(problem.uses(name) for name in problem.endogenous)


def _terms_in_utility(problem: Problem) -> list[Any]:
    """Return the linear and the random terms, each once, without the constant."""
    columns = (*problem.linear_columns, *problem.taste_model.columns)
    return list({column.name: column for column in columns if column.variables}.values())


def _default_discrete(problem: Problem, continuous: Sequence[Any]) -> list[str]:
    """Return the first absorbed column, and the exogenous columns in utility that are categories or have few values.

    A column that one of the user's `continuous` terms uses is left to that term.
    """
    exogenous = [column for column in _terms_in_utility(problem) if problem.is_exogenous(column)]
    categories = [indicator[0] for column in exogenous for indicator in column.indicators]
    numeric = {name for column in exogenous for factor in column.factors for name in arithmetic.names_in(factor)}
    taken = {name for column in continuous for name in column.variables}
    with_few_values = [
        name
        for name in sorted(numeric)
        if problem.table.raw(name).nunique() <= FEW_VALUES and name_key(name) not in taken
    ]
    return [*problem.spec.absorb[:1], *categories, *with_few_values]


def _require_exogenous(problem: Problem, continuous: Sequence[Any], discrete: list[str]) -> None:
    """Raise an `InputError` if an instrument depends on an endogenous column."""
    endogenous = {name_key(name) for name in problem.endogenous}
    suspect = [column.name for column in continuous if column.variables & endogenous]
    suspect += [name for name in discrete if name_key(name) in endogenous]
    if suspect:
        raise InputError(
            f"{listing(suspect)} is endogenous, so it cannot span the cubes. Use its instruments there, or give "
            "Problem endogenous=[] if it is exogenous."
        )


def _default_continuous(problem: Problem, discrete: list[str]) -> tuple[list[str], Array]:
    """Return the names and the values, (rows, instruments), of the default continuous instruments.

    They are the exogenous columns in utility that are not discrete, and the prediction of each endogenous one. Any that
    the earlier ones and the absorbed effects span is left out.
    """
    table = problem.table
    terms = _terms_in_utility(problem)
    exogenous = {name for column in terms if problem.is_exogenous(column) for name in column.variables}
    keys = sorted(exogenous - {name_key(name) for name in discrete})
    names = [str(table.header(key)) for key in keys]
    columns = [table.numbers(key) for key in keys]
    for name in problem.endogenous:
        if any(name_key(name) in column.variables for column in terms):
            names.append(f"predicted {name}")
            columns.append(_first_stage_prediction(problem, name))
    if not names:
        return names, np.empty((len(table), 0))
    values = np.array(columns).T
    kept = independent_columns(problem.effects.absorb(values - values.mean(axis=0)), lengths(values))
    if len(kept) > MOST_DEFAULT_CONTINUOUS:
        raise InputError(
            f"{len(kept)} continuous instruments ({listing(names[k] for k in kept)}) would leave about one row in "
            f"each cube. Choose at most {MOST_DEFAULT_CONTINUOUS} with the option continuous."
        )
    return [names[k] for k in kept], values[:, kept]


def _first_stage_prediction(problem: Problem, name: str) -> Array:
    """Return the fitted values of an endogenous column, from its regression on the instruments and absorbed effects."""
    if not problem.instruments.excluded:
        raise InputError(f"'{name}' is endogenous but has no instruments. Give Problem instruments, or endogenous=[].")
    basis = problem.instruments.basis
    observed = problem.table.numbers(name)
    within_effects = problem.effects.absorb(observed)
    return observed - within_effects + basis @ (within_effects @ basis)
