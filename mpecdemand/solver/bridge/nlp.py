"""A Pyomo model as a scaled nonlinear program in its free variables, with exact sparse derivatives."""

import copy
import itertools
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from scipy import sparse

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError, NumericalError
from mpecdemand.solver.bridge.columns import Columns
from mpecdemand.solver.bridge.components import active_objective, objective_value
from mpecdemand.solver.bridge.factors import Factors
from mpecdemand.solver.bridge.rows import Rows
from mpecdemand.solver.bridge.sparsity import Pattern, indices, largest, summed
from mpecdemand.solver.bridge.tolerances import FEASIBLE, row_units, violations
from mpecdemand.solver.bridge.variables import FreeVariables

__all__ = ["Nlp", "active_objective", "objective_value"]

MOST_ENTRIES = 2**31 - 1
UNDEFINED = (ArithmeticError, ValueError)  # A grey box may raise what `math` does.


class Nlp(FreeVariables):
    """Minimise row 0, with the other rows between `row_lower` and `row_upper`.

    Every vector here is scaled. Variables, constraints and the objective take their factors from the model's
    `scaling_factor` suffixes; a constraint without one is brought to unit size at the starting point. Rows that no
    free variable moves are left out, and those of them that are violated are listed in `broken`.
    """

    def __init__(
        self, model: Any, exact_hessian: bool = True, objective_scale: float | None = None, hold_integers: bool = False
    ) -> None:
        with PauseGC():
            self.source = source = Rows(model, Columns(hold_integers), exact_hessian)
            factors = Factors(model)
            super().__init__(source.columns, source.used(), factors.declared)
        self.objective, self.exact_hessian = source.objective, exact_hessian
        for box in source.boxes if factors.applied else []:
            box.undo_scaling(factors.applied_to, self.objective)
        self._settle_start()
        own = slice(1, 1 + len(self.constraints))
        declared = np.array([factors.declared.get(id(row), np.nan) for row in self.constraints], dtype=float)
        self.row_scale[own] = np.where(np.isnan(declared), self.row_scale[own], declared)
        sense = 1 if self.objective is None else int(self.objective.sense)
        self.row_scale[0] = sense * (objective_scale or factors.of_objective(self.objective))
        self._set_row_scale(self.row_scale)

    def _settle_start(self) -> None:
        """Begin at the first of the possible starts where the model is defined."""
        errors = []
        for inside in self.possible_starts():
            try:
                return self._begin_at(inside)
            except InputError:
                raise
            except UNDEFINED as error:
                errors.append(error)
        raise errors[0]

    def _begin_at(self, inside: Array) -> None:
        self._point: bytes | None = None
        self.source.find_patterns(every := self.unscaled(inside))
        self._merge_patterns()
        self._find_broken(every)
        self._set_row_scale(np.ones(self.n_rows))
        if self.broken or not (self.constraints or self.unset.any() or (inside != self.start).any()):
            return
        bounds = np.abs(np.nan_to_num([self.source.lower[self.kept], self.source.upper[self.kept]], posinf=0, neginf=0))
        size = np.minimum(np.maximum(bounds.max(axis=0), np.abs(self.rows(inside))), 1.0)
        size = np.maximum(size, largest(self.jacobian_pattern[0], self.jacobian(inside), self.n_rows))
        own = slice(1, 1 + len(self.constraints))
        self.row_scale[own] = 1 / np.where(size[own] > 1e-14, size[own], 1.0)

    def _merge_patterns(self) -> None:
        source, n = self.source, len(self.variables)
        rows, columns = source.jacobian_pattern[0], self.places[source.jacobian_pattern[1]]
        self._moving = np.zeros(source.count, dtype=bool)
        self._moving[0] = self._moving[rows[columns >= 0]] = True
        self.kept = np.flatnonzero(self._moving)
        self.n_rows = len(self.kept)
        self.constraints = list(itertools.compress(source.constraints, self._moving[1:].tolist()))
        self._renumbered = (np.cumsum(self._moving) - 1) * self._moving
        self._jacobian_slots, self.jacobian_pattern = _merge(self._renumbered[rows], columns, n)
        left, right = (self.places[side] for side in source.hessian_pattern)
        self._hessian_slots, self.hessian_pattern = _merge(np.maximum(left, right), np.minimum(left, right), n)
        self._column_scale = self.scale[self.jacobian_pattern[1]]
        self._hessian_scale = 1 / (self.scale[self.hessian_pattern[0]] * self.scale[self.hessian_pattern[1]])

    def _find_broken(self, every: Array) -> None:
        source, rows = self.source, np.flatnonzero(~self._moving)
        self.broken: list[Any] = []
        self.constant_violation = 0.0
        if len(rows):
            sides = source.values(every)[rows], source.lower[rows], source.upper[rows]
            with np.errstate(invalid="ignore"):
                units = row_units(*sides, source.largest_coefficients(every)[rows])
            gaps = violations(*sides, units, source.sizes(every)[rows])
            self.constant_violation = float(gaps.max())
            for row in rows[gaps > FEASIBLE].tolist():
                self.broken.append(source.constraints[row - 1] if row <= len(source.constraints) else source.name(row))

    def _set_row_scale(self, scale: Array) -> None:
        self.row_scale = scale
        self.row_lower, self.row_upper = (
            (side[self.kept] * scale)[1:] for side in (self.source.lower, self.source.upper)
        )

    def restarted(self, x: Array, row_scale: Array) -> "Nlp":
        """The same program with another start and other factors for its rows."""
        other = copy.copy(self)
        other.start, other._point = x, None
        other._set_row_scale(row_scale)
        return other

    def rows_of(self, component: Any) -> slice | Indices:
        """The rows of a grey box or an indexed constraint. A member that is left out points to row 0."""
        if component.ctype is ExternalGreyBoxBlock:
            rows = self._renumbered[next(box.rows for box in self.source.boxes if box.name == component.name)]
        else:
            row_of = dict(zip(map(id, self.constraints), itertools.count(1)))
            rows = indices([row_of.get(id(member), 0) for member in component.values()])
        unbroken = len(rows) and rows[0] and (np.diff(rows) == 1).all()
        return slice(int(rows[0]), int(rows[-1]) + 1) if unbroken else rows

    def row_name(self, row: int) -> str:
        return self.source.name(int(self.kept[row]))

    def current(self) -> Array:
        self._point = None
        self.source.forget()
        return super().current()

    def _at(self, x: Array) -> dict[str, Array]:
        """What is known at the latest point."""
        if (point := x.tobytes()) != self._point:
            self._point, self._known = point, {"every": self.unscaled(x)}
        return self._known

    def rows(self, x: Array) -> Array:
        if "rows" not in (known := self._at(x)):
            rows = self.source.values(known["every"])[self.kept]
            self._require_finite(rows, np.arange(self.n_rows), "value")
            known["rows"] = rows
        return known["rows"] * self.row_scale

    def jacobian(self, x: Array) -> Array:
        rows = self.jacobian_pattern[0]
        if "jacobian" not in (known := self._at(x)):
            entries = self.source.jacobian(known["every"])
            merged = summed(self._jacobian_slots, entries, len(rows) + 1)[:-1] / self._column_scale
            self._require_finite(merged, rows, "derivative")
            known["jacobian"] = merged
        return known["jacobian"] * self.row_scale[rows]

    def jacobian_matrix(self, x: Array) -> Any:
        return sparse.csr_array((self.jacobian(x), self.jacobian_pattern), shape=(self.n_rows, len(x)))

    def hessian(self, x: Array, multipliers: Array) -> Array:
        """The lower triangle of the Hessian of multipliers'rows."""
        entries = self.source.hessian(self._at(x)["every"], self.spread(multipliers * self.row_scale))
        merged = summed(self._hessian_slots, entries, len(self._hessian_scale) + 1)[:-1] * self._hessian_scale
        if not np.isfinite(merged).all():
            raise NumericalError("The model has no finite second derivative at this point.")
        return merged

    def sizes(self, x: Array) -> Array:
        """The magnitude of each row's terms."""
        return self.source.sizes(self._at(x)["every"])[self.kept] * np.abs(self.row_scale)

    def objective_gradient(self, x: Array) -> Array:
        """NaN where the objective is undefined."""
        try:
            return self.source.objective_gradient(self.unscaled(x))[self.free] / self.scale * self.row_scale[0]
        except UNDEFINED:
            return np.full(len(x), np.nan)

    def spread(self, numbers: Array) -> Array:
        """One number for each row of the source, with zero for those left out."""
        every = np.zeros(self.source.count)
        every[self.kept] = numbers
        return every

    def _require_finite(self, numbers: Array, rows: Indices, what: str) -> None:
        finite = np.isfinite(numbers)
        if not finite.all():
            name = self.row_name(rows[np.argmin(finite)])
            raise NumericalError(
                f"'{name}' has no finite {what} at this point. Start or bound its variables where it has."
            )


def _merge(rows: Indices, columns: Indices, width: int) -> tuple[Indices, Pattern]:
    """The distinct entries, and each given entry's slot among them. Fixed columns go to one last, unused slot."""
    kept = columns >= 0
    keys, slots = np.unique(indices(rows[kept]) * width + columns[kept], return_inverse=True)
    if len(keys) > MOST_ENTRIES:
        raise InputError(f"The derivatives have {len(keys):,} entries, more than IPOPT's 32-bit indices can count.")
    every = np.full(len(rows), len(keys))
    every[kept] = slots
    return every, (keys // max(width, 1), keys % max(width, 1))
