"""The hypercubes of instruments and their weights (4.19-4.20). Only occupied cubes are kept."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtr

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError, listing
from mpecdemand.common.limits import require_memory
from mpecdemand.common.linear_algebra import dependent_columns, independent_columns, lengths, triangle
from mpecdemand.data import formulas
from mpecdemand.data.formulas import arithmetic
from mpecdemand.data.formulas.generated import Generators
from mpecdemand.data.problem.problem import Problem
from mpecdemand.data.tables.cells import name_key

MOST_CUBES = 200_000
DEFAULT_CUBES, DEFAULT_R_MAX, ROWS_PER_CUBE = 20_000, 50, 10
FEW_VALUES, MOST_DEFAULT_CONTINUOUS = 10, 4
THIN = {True: 30, False: 3}  # Rows in a cube, with and without an endogenous term.
POOLED_R_MAX = 4

Names = str | Sequence[str] | None


@dataclass(frozen=True)
class Cubes:
    members: Any  # Sparse (cubes, rows), with ones.
    mu: Array
    r: Indices
    example: Indices  # One row of each cube.
    unit_values: Array  # The continuous instruments, mapped into (0, 1).
    continuous: list[str]
    discrete: list[str]
    r_max: int
    pooled: str | None = None  # An absorbed column whose levels are too small to cut. Each is one cube, with r = 0.

    def __deepcopy__(self, memo: object) -> "Cubes":
        return self

    @property
    def rows_each(self) -> float:
        """The rows in a cube that is cut by the instruments, on the average that sets the bias from thin ones."""
        sizes = np.diff(self.members.indptr)[cut := self.r > 0]
        return float(self.mu[cut] @ sizes**2.0 / (self.mu[cut] @ sizes))

    def describe(self, problem: Problem, chosen: Indices) -> pd.DataFrame:
        """Where these cubes lie: the grid r, each whitened instrument's cell (1 to 2r), and the discrete values."""
        rows, r = self.example[chosen], self.r[chosen]
        columns: dict[str, Any] = {"r": r}
        columns |= {
            f"cell[{name}]": _cells(z[rows], r) + 1 for name, z in zip(self.continuous, self.unit_values.T, strict=True)
        }
        for name in [*self.discrete, *filter(None, [self.pooled])]:
            labels = problem.table.labels(name)
            columns[f"value[{name}]"] = labels.levels[labels.codes[rows]]
        return pd.DataFrame(columns, pd.Index(chosen, name="cube"))


def build_cubes(problem: Problem, continuous: Names, discrete: Names, r_max: int | None) -> Cubes:
    table, n = problem.table, len(problem.table)
    names, values, discrete_names = _instruments(problem, continuous, discrete)
    if pooled := _too_small_to_cut(problem, len(names)) if discrete is None else None:
        discrete_names.remove(pooled)
        values = problem.effects.absorb(values)
    groups: Indices = np.zeros(n, dtype=np.int64)
    for name in discrete_names:
        groups = table.labels(name).within(groups)
    n_groups, dimensions = int(groups.max()) + 1, len(names)

    def counts(limit: int) -> Array:
        return np.minimum(n_groups * (2.0 * np.arange(1, limit + 1)) ** dimensions, n)

    if not dimensions:
        r_max = r_max or 1
    elif r_max is None:
        each = counts(DEFAULT_R_MAX)
        r_max = max(1, int(((each <= n / ROWS_PER_CUBE) & (each.cumsum() <= DEFAULT_CUBES)).sum()))
        r_max = min(r_max, POOLED_R_MAX) if pooled else r_max
    totals = counts(min(r_max, MOST_CUBES + 1) if dimensions else 1).cumsum()
    if totals[-1] > MOST_CUBES:
        fits = int((totals <= MOST_CUBES).sum())
        raise InputError(
            f"r_max={r_max} with {dimensions} continuous instrument(s) and {n_groups:,} discrete values could occupy "
            f"{totals[-1]:,.0f} cubes, past the limit of {MOST_CUBES:,}. "
            f"Use {f'r_max={fits} or ' if fits else ''}fewer instruments."
        )
    require_memory(40.0 * n * len(totals), f"The cubes of {n:,} rows", "Use a smaller r_max.")
    unit_values = _to_unit_cube(names, values)
    # Without continuous instruments every grid is the same one, so one grid carries all the weight.
    grids = np.arange(1, len(totals) + 1)
    weights = (100.0 + grids) ** -2 / ((100.0 + grids) ** -2).sum() / (2.0 * grids) ** dimensions / n_groups
    codes = np.empty((n, len(grids)), dtype=np.int32)
    sizes: list[int] = []
    for r in grids:
        cells = groups
        for z in unit_values.T:
            cells = _compact(cells * (2 * r) + _cells(z, r))
        codes[:, r - 1] = cells + sum(sizes)
        sizes.append(int(cells.max()) + 1)
    mu, grid = np.repeat(weights, sizes), np.repeat(grids, sizes)
    if pooled:
        own = table.labels(pooled).codes
        codes, rows = np.column_stack([codes, own + len(mu)]), np.bincount(own)
        # Each level's cube counts by its rows, and all of them together as much as the coarsest grid would alone.
        mu, grid = np.append(mu, n / rows / (2.0**dimensions * n_groups) ** 2), np.append(grid, np.zeros_like(rows))
    members = sparse.csr_array((np.ones(codes.size), codes.ravel(), np.arange(n + 1) * codes.shape[1])).T.tocsr()
    example = members.indices[members.indptr[:-1]]
    return Cubes(members, mu, grid, example, unit_values, names, discrete_names, r_max, pooled)


def has_endogenous_terms(problem: Problem) -> bool:
    return any(problem.uses(name) for name in problem.endogenous)


def _too_small_to_cut(problem: Problem, dimensions: int) -> str | None:
    """In a cube of a few rows an endogenous term's noise does not average out, which biases toward least squares."""
    if not problem.effects or not dimensions or not has_endogenous_terms(problem):
        return None
    name, labels = next(iter(problem.effects.dimensions.items()))
    return name if len(problem.table) / len(labels.levels) / 2**dimensions < THIN[True] else None


def _cells(z: Array, r: Any) -> Indices:
    return np.maximum(np.ceil(z * (2 * r)).astype(np.int64) - 1, 0)


def _compact(keys: Indices) -> Indices:
    if keys.max() > 20 * len(keys):
        return np.unique(keys, return_inverse=True)[1]
    return (np.cumsum(np.bincount(keys) > 0) - 1)[keys]


def _to_unit_cube(names: list[str], values: Array) -> Array:
    """Centre (which the paper's formula omits), whiten, and apply the normal distribution function.

    Each instrument is scaled before the symmetric root is taken, so that the cubes do not depend on its units.
    """
    if not names:
        return values
    centred = values - values.mean(axis=0)
    for k in dependent_columns(triangle(centred), lengths(values)):
        raise InputError(f"The continuous instrument '{names[k]}' is constant, or collinear with others. Remove it.")
    centred /= centred.std(axis=0, ddof=1)
    roots, vectors = np.linalg.eigh(centred.T @ centred / (len(values) - 1))
    return ndtr(centred @ (vectors / np.sqrt(roots)) @ vectors.T)


def _instruments(problem: Problem, continuous: Names, discrete: Names) -> tuple[list[str], Array, list[str]]:
    table = problem.table
    terms = list({c.name: c for c in (*problem.linear_columns, *problem.taste_model.columns) if c.variables}.values())
    exogenous = [column for column in terms if problem.is_exogenous(column)]
    given = None
    if continuous is not None:
        generators = Generators(table, problem.spec.firm, problem.spec.nest)
        given = formulas.columns_of(continuous, table, "continuous", False, generators.expand)
    if discrete is None:
        used = {name for column in given or [] for name in column.variables}
        categories = [indicator[0] for column in exogenous for indicator in column.indicators]
        numeric = sorted(
            {name for column in exogenous for factor in column.factors for name in arithmetic.names_in(factor)}
        )
        few = [name for name in numeric if table.raw(name).nunique() <= FEW_VALUES and name_key(name) not in used]
        discrete = [*problem.spec.absorb[:1], *categories, *few]
    discrete = list(dict.fromkeys(discrete))
    endogenous = {name_key(name) for name in problem.endogenous}
    suspect = [c.name for c in given or [] if c.variables & endogenous] + [
        d for d in discrete if name_key(d) in endogenous
    ]
    if suspect:
        raise InputError(
            f"{listing(suspect)} is endogenous, so it cannot span the cubes. Use its instruments there, or give "
            "Problem endogenous=[] if it is exogenous."
        )
    if given is not None:
        return [column.name for column in given], formulas.evaluate(given, table, generators.functions), discrete

    covered = {name_key(name) for name in discrete}
    raw = sorted({name for column in exogenous for name in column.variables} - covered)
    names, columns = [str(table.header(name)) for name in raw], [table.numbers(name) for name in raw]
    for name in (name for name in problem.endogenous if any(name_key(name) in column.variables for column in terms)):
        if not problem.instruments.excluded:
            raise InputError(
                f"'{name}' is endogenous but has no instruments. Give Problem instruments, or endogenous=[]."
            )
        basis, observed = problem.instruments.basis, table.numbers(name)
        names.append(f"predicted {name}")
        columns.append(observed - (varying := problem.effects.absorb(observed)) + basis @ (varying @ basis))
    values = np.array(columns).reshape(len(columns), len(table)).T
    kept = independent_columns(problem.effects.absorb(values - values.mean(axis=0)), lengths(values)) if names else []
    if len(kept) > MOST_DEFAULT_CONTINUOUS:
        raise InputError(
            f"{len(kept)} continuous instruments ({listing(names[k] for k in kept)}) would leave about one row in "
            f"each cube. Choose at most {MOST_DEFAULT_CONTINUOUS} with the option continuous."
        )
    return [names[k] for k in kept], values[:, kept], discrete
