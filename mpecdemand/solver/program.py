"""A Pyomo model as a scaled nonlinear program in its free variables, with exact sparse derivatives."""

from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core import Block, Constraint, Objective, value
from pyomo.core.base.component import ActiveComponent
from scipy import sparse

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError, NumericalError
from mpecdemand.solver.graph import Graph
from mpecdemand.solver.greybox import GreyBoxRows
from mpecdemand.solver.nonlinear import NonlinearRows
from mpecdemand.solver.polynomial import PolynomialRows, is_polynomial
from mpecdemand.solver.sparsity import Columns, Part, Pattern, indices

MOST_ENTRIES = 2**31 - 1
UNDERSTOOD = {"Block", "Constraint", "Objective", "Suffix", "ExternalGreyBoxBlock"}


class Program:
    """Minimise row 0, with the other rows between `row_lower` and `row_upper`.

    Every vector here is scaled. Variables, constraints and the objective take their factors from the model's
    `scaling_factor` suffix; a constraint without one is brought to unit size at the starting point.
    """

    def __init__(self, model: Any, exact_hessian: bool = True, objective_scale: float | None = None) -> None:
        _refuse_unknown_components(model)
        self.objective, self.exact_hessian = active_objective(model), exact_hessian
        self.constraints = list(model.component_data_objects(Constraint, active=True))
        self._columns = Columns()
        self.broken: list[Any] = []
        with PauseGC():
            self._parts, self._boxes = self._read_rows(model, exact_hessian)
        self.n_rows = self._boxes[-1].rows.stop if self._boxes else 1 + len(self.constraints)
        factors = {id(component): factor for component, factor in (model.component("scaling_factor") or {}).items()}
        self._read_variables(factors)
        for box in self._boxes:
            box.find_patterns(self._all)
        self._parts += self._boxes
        self._cache: dict[str, tuple[Array, Array]] = {}
        self._merge_patterns()
        self._scale_rows(factors, objective_scale)

    def _read_rows(self, model: Any, exact_hessian: bool) -> tuple[list[Part], list[GreyBoxRows]]:
        graph, polynomial, general = Graph(self._columns), {}, {}
        relations = [(None, self.objective.expr, None), *(c.to_bounded_expression(True) for c in self.constraints)]
        self._row_bounds = np.array([(low, high) for low, _, high in relations], dtype=float).T
        for row, (owner, (_, body, _)) in enumerate(zip([self.objective, *self.constraints], relations, strict=True)):
            if is_polynomial(body):
                polynomial[row] = body
            else:
                general[row] = graph.flatten(body, owner)
        parts: list[Part] = [PolynomialRows(polynomial, self._columns)]
        boxes: list[GreyBoxRows] = []
        for block in model.component_data_objects(ExternalGreyBoxBlock, active=True):
            first_row = boxes[-1].rows.stop if boxes else 1 + len(self.constraints)
            boxes.append(GreyBoxRows(block, first_row, self._columns, exact_hessian))
        if general:
            parts.append(NonlinearRows(graph, general, len(self._columns.variables)))
        return parts, boxes

    def _read_variables(self, factors: dict[int, float]) -> None:
        every = self._columns.variables
        bounds = np.array([(v.value, v.value) if v.fixed else v.bounds for v in every], dtype=float).reshape(-1, 2)
        lower = np.where(np.isnan(bounds[:, 0]), -np.inf, bounds[:, 0])
        upper = np.where(np.isnan(bounds[:, 1]), np.inf, bounds[:, 1])
        for crossed in np.flatnonzero(lower > upper):
            raise InputError(f"The lower bound of '{every[crossed].name}' is above its upper bound.")
        self._all = np.clip(np.nan_to_num(np.array([v.value for v in every], dtype=float)), lower, upper)
        self._free = np.flatnonzero(lower < upper)
        self._place = np.full(len(every), -1)
        self._place[self._free] = np.arange(len(self._free))
        self.variables = [every[column] for column in self._free]
        self.scale = np.array([factors.get(id(variable), 1.0) for variable in self.variables], dtype=float)
        self._bounds = lower[self._free], upper[self._free]
        self.lower, self.upper = self._bounds[0] * self.scale, self._bounds[1] * self.scale
        self.start = self._all[self._free] * self.scale

    def _merge_patterns(self) -> None:
        n = len(self.variables)
        rows, columns = (np.concatenate([part.jacobian_pattern[side] for part in self._parts]) for side in (0, 1))
        self._jacobian_slots, self.jacobian_pattern = _merge(rows, self._place[columns], n)
        left, right = (self._place[np.concatenate([p.hessian_pattern[side] for p in self._parts])] for side in (0, 1))
        self._hessian_slots, self.hessian_pattern = _merge(np.maximum(left, right), np.minimum(left, right), n)
        self._hessian_scale = 1 / (self.scale[self.hessian_pattern[0]] * self.scale[self.hessian_pattern[1]])

    def _scale_rows(self, factors: dict[int, float], objective_scale: float | None) -> None:
        lower, upper = np.zeros(self.n_rows), np.zeros(self.n_rows)
        own = slice(1, 1 + len(self.constraints))
        lower[own] = np.nan_to_num(self._row_bounds[0, own], nan=-np.inf)
        upper[own] = np.nan_to_num(self._row_bounds[1, own], nan=np.inf)
        for crossed in np.flatnonzero(lower > upper):
            raise InputError(f"The lower bound of '{self.row_name(int(crossed))}' is above its upper bound.")
        self.row_scale = np.ones(self.n_rows)
        if self.constraints:
            # IPOPT moves a start off its bounds, where a logarithm or a root may have no derivative.
            margin = np.minimum(1e-4, (self.upper - self.lower) / 4)
            inside = np.clip(self.start, self.lower + margin, self.upper - margin)
            size = np.abs(np.nan_to_num([lower, upper], posinf=0, neginf=0))
            size = np.minimum(np.maximum(size.max(axis=0), np.abs(self.rows(inside))), 1.0)
            np.maximum.at(size, self.jacobian_pattern[0], np.abs(self.jacobian(inside)))
            automatic = 1 / np.where(size[own] > 1e-14, size[own], 1.0)
            self.row_scale[own] = [
                factors.get(id(c), auto) for c, auto in zip(self.constraints, automatic, strict=True)
            ]
        self.row_scale[0] = int(self.objective.sense) * (objective_scale or factors.get(id(self.objective), 1.0))
        self.row_lower, self.row_upper = (lower * self.row_scale)[1:], (upper * self.row_scale)[1:]

    def place(self, variable: Any) -> int:
        """The variable's position among the free ones, or -1."""
        column = self._columns.places.get(id(variable))
        return -1 if column is None else int(self._place[column])

    def rows_of(self, component: Any) -> slice:
        """The rows of a grey box, or of an indexed constraint whose members are all active."""
        if component.ctype is ExternalGreyBoxBlock:
            return next(box.rows for box in self._boxes if box.name == component.name)
        first = next(iter(component.values()))
        start = next(row for row, constraint in enumerate(self.constraints, 1) if constraint is first)
        return slice(start, start + len(component))

    def row_name(self, row: int) -> str:
        if row <= len(self.constraints):
            return str(self.constraints[row - 1].name if row else self.objective.name)
        return next(box.name for box in self._boxes if row < box.rows.stop)

    def unscaled(self, x: Array) -> Array:
        """Values for all columns. Rounding cannot push one past its bound, nor lift it off."""
        free = np.where(x <= self.lower, self._bounds[0], np.where(x >= self.upper, self._bounds[1], x / self.scale))
        every = self._all.copy()
        # The start maps back to the very values it came from, which keeps grey boxes' caches alive.
        every[self._free] = np.where(x == self.start, self._all[self._free], free)
        return every

    def load(self, x: Array) -> None:
        for variable, number in zip(self._columns.variables, self.unscaled(x).tolist(), strict=True):
            if not variable.fixed:
                variable.set_value(number, skip_validation=True)

    def held(self) -> Array:
        """The scaled values that the model's free variables hold now."""
        return np.array([variable.value for variable in self.variables], dtype=float) * self.scale

    def rows(self, x: Array) -> Array:
        if not self._is_cached("rows", x):
            every, rows = self.unscaled(x), np.zeros(self.n_rows)
            with np.errstate(all="ignore"):
                for part in self._parts:
                    part.add_values(every, rows)
            self._require_finite(rows, np.arange(self.n_rows), "value")
            self._cache["rows"] = x.copy(), rows
        return self._cache["rows"][1] * self.row_scale

    def jacobian(self, x: Array) -> Array:
        rows, columns = self.jacobian_pattern
        if not self._is_cached("jacobian", x):
            every = self.unscaled(x)
            with np.errstate(all="ignore"):
                entries = np.concatenate([part.jacobian(every) for part in self._parts])
            merged = np.bincount(self._jacobian_slots, entries, len(rows) + 1)[:-1] / self.scale[columns]
            self._require_finite(merged, rows, "derivative")
            self._cache["jacobian"] = x.copy(), merged
        return self._cache["jacobian"][1] * self.row_scale[rows]

    def jacobian_matrix(self, x: Array) -> Any:
        return sparse.csr_array((self.jacobian(x), self.jacobian_pattern), shape=(self.n_rows, len(x)))

    def hessian(self, x: Array, multipliers: Array) -> Array:
        """The lower triangle of the Hessian of multipliers'rows."""
        every, weights = self.unscaled(x), multipliers * self.row_scale
        with np.errstate(all="ignore"):
            entries = np.concatenate([part.hessian(every, weights) for part in self._parts])
        merged = np.bincount(self._hessian_slots, entries, len(self._hessian_scale) + 1)[:-1] * self._hessian_scale
        if not np.isfinite(merged).all():
            raise NumericalError("The model has no finite second derivative at this point.")
        return merged

    def _is_cached(self, what: str, x: Array) -> bool:
        return what in self._cache and np.array_equal(self._cache[what][0], x)

    def _require_finite(self, numbers: Array, rows: Indices, what: str) -> None:
        finite = np.isfinite(numbers)
        if not finite.all():
            name = self.row_name(rows[np.argmin(finite)])
            raise NumericalError(
                f"'{name}' has no finite {what} at this point. Start or bound its variables where it has."
            )


def active_objective(model: Any) -> Any:
    objectives = list(model.component_data_objects(Objective, active=True))
    if len(objectives) != 1:
        names = ", ".join(f"'{objective.name}'" for objective in objectives) or "none"
        raise InputError(f"The model must have one active objective, but has {names}. Activate exactly one.")
    return objectives[0]


def objective_value(model: Any) -> float:
    return float(value(active_objective(model)))


def _refuse_unknown_components(model: Any) -> None:
    for component in model.component_objects(active=True, descend_into=Block):
        kind = component.ctype.__name__
        if isinstance(component, ActiveComponent) and kind not in UNDERSTOOD:
            raise InputError(
                f"'{component.name}' is a {kind}, which IPOPT cannot take. Deactivate it, or write it as smooth "
                "constraints on continuous variables."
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
