"""A Pyomo model as a scaled nonlinear program in its free variables, with exact sparse derivatives."""

import copy
import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from scipy import sparse

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError, NumericalError
from mpecdemand.solver.bridge.columns import Columns
from mpecdemand.solver.bridge.components import active_objective, objective_value
from mpecdemand.solver.bridge.factors import ScalingFactors
from mpecdemand.solver.bridge.rows import ModelRows
from mpecdemand.solver.bridge.sparsity import MergedPattern, indices, largest, summed
from mpecdemand.solver.bridge.tolerances import FEASIBLE, row_units, violations
from mpecdemand.solver.bridge.variables import FreeVariables

__all__ = ["Nlp", "active_objective", "objective_value"]

# What a model raises at a point where it is undefined. A grey box may raise whatever the `math` module does.
UNDEFINED = (ArithmeticError, ValueError)
# A row whose value, bounds and gradient at the start are all below this is left unscaled. It is about fifty times the
# machine's precision, so such numbers may be nothing but rounding error, and dividing by them would magnify it.
NEGLIGIBLE_SIZE = 1e-14


@dataclass(slots=True)
class _Evaluated:
    """What has been computed at one point, before the rows are scaled. `columns` has every column's unscaled value."""

    key: bytes
    columns: Array
    rows: Array | None = None
    jacobian: Array | None = None


class Nlp(FreeVariables):
    """Minimise row 0 over x between `lower` and `upper`, with the other rows between `row_lower` and `row_upper`.

    Every vector here is scaled. Variables, constraints and the objective take their factors from the model's
    `scaling_factor` suffixes, and a constraint without one is brought to unit size at the start. Rows that no free
    variable moves are left out. The methods raise NumericalError where the model is not finite.

    Parameters
    ----------
    model
        A Pyomo model or block. Its Params and bounds are read once, so later changes to them need a new `Nlp`.
    exact_hessian
        Whether second derivatives will be asked for. If not, grey boxes need not have them.
    objective_scale
        A factor for the objective, in place of the model's own.
    hold_integers
        Whether to hold discrete variables at their values, where they would otherwise be refused.

    Attributes
    ----------
    source
        All the model's rows, unscaled, as functions of all its variables.
    kept, n_rows
        The rows of `source` that are rows here, and their number, which counts the objective.
    constraints
        The Pyomo constraints among them, which are rows 1, 2 and so on. The grey boxes' rows follow.
    row_scale
        Each row's factor. The objective's is negative if it is maximised.
    jacobian_pattern, hessian_pattern
        The entries of the Jacobian (row 0 included) and of the Hessian's lower triangle, by row and then by column.
    broken, constant_violation
        The rows that were left out and are violated, and the largest violation among those left out. A grey box's row
        is listed by its name.
    """

    def __init__(
        self, model: Any, exact_hessian: bool = True, objective_scale: float | None = None, hold_integers: bool = False
    ) -> None:
        with PauseGC():  # Reading makes many small objects and no cycles, so collections would only waste time.
            self.source = ModelRows(model, Columns(hold_integers), exact_hessian)
            factors = ScalingFactors(model)
            super().__init__(self.source.columns, self.source.used(), factors.declared)
        self.objective = self.source.objective
        self.exact_hessian = exact_hessian
        if factors.applied:
            for box in self.source.boxes:
                box.undo_scaling(factors.applied_to, self.objective)

        row_scale = self._settle_start()
        for row, constraint in enumerate(self.constraints, start=1):
            if id(constraint) in factors.declared:
                row_scale[row] = factors.declared[id(constraint)]
        sense = 1 if self.objective is None else int(self.objective.sense)
        row_scale[0] = sense * (objective_scale or factors.of_objective(self.objective))
        self._set_row_scale(row_scale)

    def _settle_start(self) -> Array:
        """Begin at the first of the possible starts where the model is defined. Returns the rows' factors there."""
        errors = []
        for inside in self.possible_starts():
            try:
                return self._begin_at(inside)
            except InputError:  # It is a ValueError too, but another start would not mend it.
                raise
            except UNDEFINED as error:
                errors.append(error)
        raise errors[0]

    def _begin_at(self, inside: Array) -> Array:
        """Find the patterns and the constant rows at this point, and return factors that bring the rows to size 1."""
        self._latest: _Evaluated | None = None
        columns = self.unscaled(inside)
        self.source.find_patterns(columns)
        self._keep_moving_rows()
        self._find_broken(columns)

        row_scale = np.ones(self.n_rows)
        # The model is evaluated only to scale its constraints, or to try a start that is not the user's own.
        start_was_changed = self.unset.any() or (inside != self.start).any()
        if not self.broken and (self.constraints or start_was_changed):
            pyomo_rows = slice(1, 1 + len(self.constraints))
            sizes = self._sizes_at_start(inside)[pyomo_rows]
            row_scale[pyomo_rows] = 1 / np.where(sizes > NEGLIGIBLE_SIZE, sizes, 1.0)
        return row_scale

    def _sizes_at_start(self, inside: Array) -> Array:
        """Return each row's largest derivative, or its value or bound (counted as at most 1) if that is larger.

        The value and the bound keep a row that happens to be flat at the start from being magnified.
        """
        bounds = np.abs([self.source.lower[self.kept], self.source.upper[self.kept]])
        largest_bound = np.where(np.isfinite(bounds), bounds, 0.0).max(axis=0)
        level = np.minimum(np.maximum(largest_bound, np.abs(self._unscaled_rows(inside))), 1.0)
        steepness = largest(self.jacobian_pattern[0], self._unscaled_jacobian(inside), self.n_rows)
        return np.maximum(level, steepness)

    def _keep_moving_rows(self) -> None:
        """Keep the objective and the rows that a free variable moves, and merge the parts' patterns on them."""
        source = self.source
        n_free = len(self.variables)
        rows = source.jacobian_pattern[0]
        columns = self.places[source.jacobian_pattern[1]]
        self._moving = np.zeros(source.count, dtype=bool)
        self._moving[0] = True
        self._moving[rows[columns >= 0]] = True
        self.kept = np.flatnonzero(self._moving)
        self.n_rows = len(self.kept)
        self.constraints = list(itertools.compress(source.constraints, self._moving[1:].tolist()))
        self._row_numbers = (np.cumsum(self._moving) - 1) * self._moving  # Zero for a row that is left out.

        self._jacobian = MergedPattern(self._row_numbers[rows], columns, n_free)
        self.jacobian_pattern = self._jacobian.pattern
        self._column_scale = self.scale[self.jacobian_pattern[1]]

        first = self.places[source.hessian_pattern[0]]
        second = self.places[source.hessian_pattern[1]]
        self._hessian = MergedPattern(np.maximum(first, second), np.minimum(first, second), n_free)
        self.hessian_pattern = self._hessian.pattern
        self._hessian_scale = 1 / (self.scale[self.hessian_pattern[0]] * self.scale[self.hessian_pattern[1]])

    def _find_broken(self, columns: Array) -> None:
        """Check the rows that no free variable moves. IPOPT never sees them, since their gradients are zero."""
        source = self.source
        self.broken: list[Any] = []
        self.constant_violation = 0.0
        rows = np.flatnonzero(~self._moving)
        if not len(rows):
            return
        bodies = source.values(columns)[rows]
        lower = source.lower[rows]
        upper = source.upper[rows]
        with np.errstate(invalid="ignore"):
            units = row_units(bodies, lower, upper, source.largest_coefficients(columns)[rows])
        gaps = violations(bodies, lower, upper, units, source.sizes(columns)[rows])
        self.constant_violation = float(gaps.max())
        for row in rows[gaps > FEASIBLE].tolist():
            self.broken.append(source.constraints[row - 1] if row <= len(source.constraints) else source.name(row))

    def _set_row_scale(self, scale: Array) -> None:
        self.row_scale = scale
        self.row_lower = (self.source.lower[self.kept] * scale)[1:]
        self.row_upper = (self.source.upper[self.kept] * scale)[1:]
        self._entry_scale = scale[self.jacobian_pattern[0]]

    def restarted(self, x: Array, row_scale: Array) -> "Nlp":
        """Return the same program with another start and other factors for its rows. The model is not read again."""
        other = copy.copy(self)
        other.start = x
        other._latest = None
        other._set_row_scale(row_scale)
        return other

    def rows_of(self, component: Any) -> slice | Indices:
        """Return the rows of a grey box's block or of an indexed constraint, as a slice if they are consecutive.

        A member that is left out points to row 0.
        """
        if component.ctype is ExternalGreyBoxBlock:
            rows = self._row_numbers[next(box.rows for box in self.source.boxes if box.name == component.name)]
        else:
            row_of = dict(zip(map(id, self.constraints), itertools.count(1)))
            rows = indices([row_of.get(id(member), 0) for member in component.values()])
        consecutive = len(rows) and rows[0] and (np.diff(rows) == 1).all()
        return slice(int(rows[0]), int(rows[-1]) + 1) if consecutive else rows

    def row_name(self, row: int) -> str:
        """Return the row's name, for a message."""
        return self.source.name(int(self.kept[row]))

    def current(self) -> Array:
        """Return x for the values that the model holds now. All that was computed is dropped, as it may be stale."""
        self._latest = None
        self.source.forget()
        return super().current()

    def _at(self, x: Array) -> _Evaluated:
        """Return what is known at x. IPOPT asks for several things at each point, so the last point is kept."""
        key = x.tobytes()
        if self._latest is None or self._latest.key != key:
            self._latest = _Evaluated(key, self.unscaled(x))
        return self._latest

    def _unscaled_rows(self, x: Array) -> Array:
        known = self._at(x)
        if known.rows is None:
            rows = self.source.values(known.columns)[self.kept]
            self._require_finite(rows, np.arange(self.n_rows), "value")
            known.rows = rows
        return known.rows

    def _unscaled_jacobian(self, x: Array) -> Array:
        """Return the derivatives of the unscaled rows in the scaled variables."""
        known = self._at(x)
        if known.jacobian is None:
            entries = self._jacobian.entries(self.source.jacobian(known.columns))
            entries /= self._column_scale
            self._require_finite(entries, self.jacobian_pattern[0], "derivative")
            known.jacobian = entries
        return known.jacobian

    def rows(self, x: Array) -> Array:
        """Return the objective, and then the body of each constraint."""
        return self._unscaled_rows(x) * self.row_scale

    def jacobian(self, x: Array) -> Array:
        """Return the first derivatives of all rows, in the order of `jacobian_pattern`."""
        return self._unscaled_jacobian(x) * self._entry_scale

    def some_derivatives(self, x: Array, entries: slice) -> Array:
        """Return `jacobian(x)[entries]`, without scaling the other entries."""
        return self._unscaled_jacobian(x)[entries] * self._entry_scale[entries]

    def jacobian_matrix(self, x: Array) -> Any:
        """Return the Jacobian as a CSR matrix of shape (n_rows, len(x)). Its first row is the objective's gradient."""
        rows, columns = self.jacobian_pattern
        starts = np.searchsorted(rows, np.arange(self.n_rows + 1))
        return sparse.csr_array((self.jacobian(x), columns.copy(), starts), shape=(self.n_rows, len(x)))

    def lagrangian_gradient(self, x: Array, multipliers: Array) -> Array:
        """Return the gradient of multipliers'rows, given a multiplier for every row, the objective included."""
        rows, columns = self.jacobian_pattern
        return summed(columns, self.jacobian(x) * multipliers[rows], len(x))

    def hessian(self, x: Array, multipliers: Array) -> Array:
        """Return the lower triangle of the Hessian of multipliers'rows, in the order of `hessian_pattern`."""
        by_part = self.source.hessian(self._at(x).columns, self.spread(multipliers * self.row_scale))
        entries = self._hessian.entries(by_part)
        entries *= self._hessian_scale
        if not np.isfinite(entries).all():
            raise NumericalError("The model has no finite second derivative at this point.")
        return entries

    def sizes(self, x: Array) -> Array:
        """Return the sum of the magnitudes of each row's terms, which sets the row's rounding error."""
        return self.source.sizes(self._at(x).columns)[self.kept] * np.abs(self.row_scale)

    def objective_gradient(self, x: Array) -> Array:
        """Return the objective's gradient without evaluating the constraints. It is NaN where it is undefined."""
        try:
            return self.source.objective_gradient(self.unscaled(x))[self.free] / self.scale * self.row_scale[0]
        except UNDEFINED:
            return np.full(len(x), np.nan)

    def spread(self, numbers: Array) -> Array:
        """Turn a number for each row here into one for each row of `source`, with zero for those left out."""
        spread = np.zeros(self.source.count)
        spread[self.kept] = numbers
        return spread

    def _require_finite(self, numbers: Array, rows: Indices, what: str) -> None:
        """Raise NumericalError, in the name of its row, at the first number that is not finite."""
        finite = np.isfinite(numbers)
        if not finite.all():
            name = self.row_name(rows[np.argmin(finite)])
            raise NumericalError(
                f"'{name}' has no finite {what} at this point. Start or bound its variables where it has."
            )
