"""The hypercubes of instruments and their weights (4.19 and 4.20). Only occupied cubes are kept.

The continuous instruments are mapped into the unit interval. Grid r cuts each of them into 2r equal cells, separately
for each group of rows that share their discrete instruments. So every row is in one cube of each grid.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtr

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError
from mpecdemand.common.limits import require_memory
from mpecdemand.common.linear_algebra import dependent_columns, lengths, symmetric_power, triangle
from mpecdemand.data.problem.problem import Problem
from mpecdemand.estimators.bounds.instruments import CubeInstruments, Names, has_endogenous_terms

# Each cube is two variables and three rows of the Pyomo model, so more than this are refused before any is built.
MOST_CUBES = 200_000
# The default grids stop at a tenth of that, which trades finer instruments for a model that is quick to build.
DEFAULT_CUBES = 20_000
# The finest grid of the paper's simulations (section 5).
DEFAULT_R_MAX = 50
# The finest default grid averages at least this many rows a cube. Finer ones add more noise than information.
ROWS_PER_CUBE = 10
# The paper weights grid r by (100 + r)^-2, as Andrews and Shi do (4.20).
GRID_WEIGHT_OFFSET = 100.0
# A cube of fewer rows than this is thin. An endogenous term's correlation with the demand shock then fails to average
# out, and its bias toward least squares shrinks only as one over the rows.
THIN_IF_ENDOGENOUS = 30
# Without such a term there is no bias of that kind, and only cubes of hardly more than one row are thin.
THIN_IF_EXOGENOUS = 3
# The finest default grid for cubes that cut across an absorbed column. Those are used to avoid thin cubes, which finer
# grids would bring back.
POOLED_R_MAX = 4
# An allowance for each row in each grid: its code, and its entries in the sparse matrices of members and of means.
BYTES_PER_MEMBER = 40.0
# Keys up to this many times their number are renumbered by counting, and sparser ones by sorting. It only saves time.
MOST_COUNTED_KEYS = 20


@dataclass(frozen=True)
class Cubes:
    """The occupied cubes of every grid.

    Attributes
    ----------
    members
        Sparse (cubes, rows), with a one where a row is in a cube.
    mu
        (cubes,), the weights of (4.20).
    r
        (cubes,), the grid that each cube belongs to.
    unit_values
        (rows, continuous), the continuous instruments mapped into (0, 1).
    continuous, discrete
        The names of the instruments.
    r_max
        The finest grid.
    pooled
        An absorbed column whose levels are too small to cut, if there is one. Each level is one more cube, with r = 0.
    """

    members: Any
    mu: Array
    r: Indices
    unit_values: Array
    continuous: list[str]
    discrete: list[str]
    r_max: int
    pooled: str | None = None

    def __deepcopy__(self, memo: object) -> "Cubes":
        """Nothing here changes, so clones of a model share it."""
        return self

    @property
    def sizes(self) -> Indices:
        """The number of rows in each cube."""
        return np.diff(self.members.indptr)

    @property
    def rows_each(self) -> float:
        """The size of the grids' cubes on the average that sets the bias from thin ones: sum mu n^2 / sum mu n."""
        in_grids = self.r > 0
        mu, sizes = self.mu[in_grids], self.sizes[in_grids]
        return float(mu @ sizes**2.0 / (mu @ sizes))

    def describe(self, problem: Problem, chosen: Indices) -> pd.DataFrame:
        """Return where some cubes lie: the grid r, each whitened instrument's cell (1 to 2r), and discrete values."""
        first_rows = self.members.indices[self.members.indptr[chosen]]
        r = self.r[chosen]
        columns: dict[str, Any] = {"r": r}
        for name, values in zip(self.continuous, self.unit_values.T, strict=True):
            columns[f"cell[{name}]"] = _cells(values[first_rows], r) + 1
        for name in [*self.discrete, self.pooled] if self.pooled else self.discrete:
            labels = problem.table.labels(name)
            columns[f"value[{name}]"] = labels.levels[labels.codes[first_rows]]
        return pd.DataFrame(columns, pd.Index(chosen, name="cube"))


@dataclass(frozen=True)
class _Grids:
    """The counts that fix every grid's size: the rows, the groups of discrete values, and the continuous dimensions."""

    n_rows: int
    n_groups: int
    dimensions: int

    def most_occupied(self, r_max: int) -> Array:
        """Return the most cubes that each grid up to `r_max` can occupy."""
        return np.minimum(self.n_groups * (2.0 * np.arange(1, r_max + 1)) ** self.dimensions, self.n_rows)

    def default_r_max(self) -> int:
        """Return the finest grid that keeps enough rows in a cube, and few enough cubes in all."""
        if not self.dimensions:
            return 1
        counts = self.most_occupied(DEFAULT_R_MAX)
        allowed = (counts <= self.n_rows / ROWS_PER_CUBE) & (counts.cumsum() <= DEFAULT_CUBES)
        return max(1, int(allowed.sum()))

    def require_room(self, r_max: int) -> None:
        """Raise an `InputError` if the grids up to `r_max` could have too many cubes, or take too much memory."""
        # Every grid has a cube, so there is no need to count further than this to refuse a huge r_max.
        totals = self.most_occupied(min(r_max, MOST_CUBES + 1)).cumsum()
        if totals[-1] > MOST_CUBES:
            largest = int((totals <= MOST_CUBES).sum())
            raise InputError(
                f"r_max={r_max} with {self.dimensions} continuous instrument(s) and {self.n_groups:,} discrete values "
                f"could occupy {totals[-1]:,.0f} cubes, past the limit of {MOST_CUBES:,}. "
                f"Use {f'r_max={largest} or ' if largest else ''}fewer instruments."
            )
        size = BYTES_PER_MEMBER * self.n_rows * r_max
        require_memory(size, f"The cubes of {self.n_rows:,} rows", "Use a smaller r_max.")

    def weights(self, r_max: int) -> Array:
        """Return the weight of one cube in each grid (4.20). Over all cubes, empty ones included, they sum to one."""
        r = np.arange(1, r_max + 1)
        by_grid = (GRID_WEIGHT_OFFSET + r) ** -2
        return by_grid / by_grid.sum() / (2.0 * r) ** self.dimensions / self.n_groups

    def level_weights(self, rows_in_level: Indices) -> Array:
        """Return the weights of a pooled column's cubes.

        Each level then counts in the criterion by its rows, and all together as much as the coarsest grid would alone.
        """
        return self.n_rows / rows_in_level / (2.0**self.dimensions * self.n_groups) ** 2


def build_cubes(problem: Problem, continuous: Names, discrete: Names, r_max: int | None) -> Cubes:
    """Return the occupied cubes of a problem. The other arguments are the options of those names, or None."""
    table = problem.table
    instruments = CubeInstruments.of(problem, continuous, discrete)
    dimensions = len(instruments.continuous)
    pooled = _too_small_to_cut(problem, dimensions) if discrete is None else None
    discrete = [name for name in instruments.discrete if name != pooled]
    values = problem.effects.absorb(instruments.values) if pooled else instruments.values

    groups: Indices = np.zeros(len(table), dtype=np.int64)
    for name in discrete:
        groups = table.labels(name).within(groups)
    grids = _Grids(len(table), int(groups.max()) + 1, dimensions)
    if r_max is None:
        r_max = min(grids.default_r_max(), POOLED_R_MAX) if pooled else grids.default_r_max()
    # Without continuous instruments every grid is the same one, so one grid carries all the weight.
    n_grids = r_max if dimensions else 1
    grids.require_room(n_grids)

    unit_values = _to_unit_cube(instruments.continuous, values)
    codes, cubes_in_grid = _cube_codes(groups, unit_values, n_grids)
    mu = np.repeat(grids.weights(n_grids), cubes_in_grid)
    r = np.repeat(np.arange(1, n_grids + 1), cubes_in_grid)
    if pooled:
        levels = table.labels(pooled).codes
        rows_in_level = np.bincount(levels)
        codes = np.column_stack([codes, levels + len(mu)])
        mu = np.append(mu, grids.level_weights(rows_in_level))
        r = np.append(r, np.zeros_like(rows_in_level))
    by_row = sparse.csr_array((np.ones(codes.size), codes.ravel(), np.arange(len(table) + 1) * codes.shape[1]))
    return Cubes(by_row.T.tocsr(), mu, r, unit_values, instruments.continuous, discrete, r_max, pooled)


def _too_small_to_cut(problem: Problem, dimensions: int) -> str | None:
    """Return the first absorbed column if even the coarsest grid would cut its levels into thin cubes, or else None."""
    if not problem.effects or not dimensions or not has_endogenous_terms(problem):
        return None
    name, labels = next(iter(problem.effects.dimensions.items()))
    rows_in_cube = len(problem.table) / len(labels.levels) / 2**dimensions
    return name if rows_in_cube < THIN_IF_ENDOGENOUS else None


def _cube_codes(groups: Indices, unit_values: Array, n_grids: int) -> tuple[Any, list[int]]:
    """Return the index of each row's cube in each grid, (rows, grids), and how many cubes each grid occupies."""
    codes = np.empty((len(groups), n_grids), dtype=np.int32)
    cubes_in_grid: list[int] = []
    for r in range(1, n_grids + 1):
        cubes = groups
        for values in unit_values.T:
            cubes = _renumbered(cubes * (2 * r) + _cells(values, r))
        codes[:, r - 1] = cubes + sum(cubes_in_grid)
        cubes_in_grid.append(int(cubes.max()) + 1)
    return codes, cubes_in_grid


def _cells(values: Array, r: int | Indices) -> Indices:
    """Return the cell, from 0 to 2r - 1, of each value in the unit interval. A cell includes its upper edge."""
    return np.maximum(np.ceil(values * (2 * r)).astype(np.int64) - 1, 0)


def _renumbered(keys: Indices) -> Indices:
    """Return the rank of each key among the distinct ones, so that empty cubes take no number."""
    if keys.max() > MOST_COUNTED_KEYS * len(keys):
        return np.unique(keys, return_inverse=True)[1]
    return (np.cumsum(np.bincount(keys) > 0) - 1)[keys]


def _to_unit_cube(names: list[str], values: Array) -> Array:
    """Return the instruments centred (which the paper's formula omits), whitened, and put through the normal CDF.

    Each instrument is scaled before the symmetric root is taken, so that the cubes do not depend on its units.
    """
    if not names:
        return values
    centred = values - values.mean(axis=0)
    if dependent := dependent_columns(triangle(centred), lengths(values)):
        name = names[min(dependent)]
        raise InputError(f"The continuous instrument '{name}' is constant, or collinear with others. Remove it.")
    centred /= centred.std(axis=0, ddof=1)
    correlations = centred.T @ centred / (len(values) - 1)
    return ndtr(centred @ symmetric_power(correlations, -0.5))
