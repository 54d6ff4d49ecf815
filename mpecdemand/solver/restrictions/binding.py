"""What a model's restrictions mean at its answer: which bind, their shadow prices, and the moves that they leave."""

from collections.abc import Sequence
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array, Mask
from mpecdemand.solver.bridge.optimality import Point
from mpecdemand.solver.components.variables import values_of
from mpecdemand.solver.open_model import OpenModel
from mpecdemand.solver.program import Program
from mpecdemand.solver.restrictions.reading import Restriction

# Directions have length one, in units. A part of one that is below this is rounding error from the projection.
NO_MOVE = 1e-9
# An unknown that the free directions move by less than this is set by the constraints. It is looser than NO_MOVE
# because the constraints' gradients are themselves taken at a point that is only as exact as the solve.
HELD_STILL = 1e-7
# Each variable of the user's that is followed costs one projection.
MOST_USERS_VARIABLES = 200


class Hold(Enum):
    """What keeps an unknown from moving."""

    FIXED = auto()
    LOWER_BOUND = auto()
    UPPER_BOUND = auto()
    CONSTRAINTS = auto()


class Restricted:
    """The restrictions at one point. Errors and tests take one that binds as an equality, however it was written.

    `restrictions` lists those that concern the solve, and `binds` marks the ones that hold the point back.
    """

    def __init__(self, model: OpenModel[Program], point: Point) -> None:
        self.model = model
        self.point = point
        nlp = point.program
        self._row_of = {id(row): r for r, row in enumerate(nlp.constraints)} if model.restrictions else {}
        # Each unknown's column in the solver's problem, or -1 if it is fixed.
        self._columns = np.array([nlp.place(variable) for variable in model.program.variables], dtype=int)
        # Bounds on a variable of the user's that nothing uses restrict nothing.
        users = {id(variable) for variable in model.users_variables}
        self.restrictions = [
            r for r in model.restrictions if id(r.component) not in users or nlp.place(r.component) >= 0
        ]
        self.binds = self._find_binding()

    @property
    def binding(self) -> list[Restriction]:
        """The equalities, and the inequalities that hold the point back."""
        return [r for r, binds in zip(self.restrictions, self.binds, strict=True) if binds]

    @cached_property
    def holds(self) -> dict[int, Hold]:
        """For each unknown that cannot move, by its index, what holds it."""
        holds = dict(self._held_alone)
        for p in np.flatnonzero(np.linalg.norm(self._free_basis, axis=1) < HELD_STILL).tolist():
            holds.setdefault(p, Hold.CONSTRAINTS)
        return dict(sorted(holds.items()))

    @property
    def directions(self) -> Array:
        """The moves of the unknowns that the binding restrictions allow, as (unknowns, directions)."""
        return self._free_basis * self.model.program.units[:, None]

    def rows_of(self, restrictions: Sequence[Restriction]) -> Mask:
        """Mark the solver's rows that are these restrictions."""
        return self._mask([restriction.component for restriction in restrictions if restriction.is_row])

    def rows_held(self) -> Mask:
        """Mark the solver's rows that stay as they are while the unknowns move."""
        return (self.point.equalities | self.rows_of(self.binding)) & ~self._mask(self.model.program.ties)

    def shadow_prices(self) -> Array:
        """Return the objective's derivative in each restriction's bound, which is zero if that does not bind."""
        restrictions, duals = self.restrictions, self.point.duals
        on_variables = np.array([not r.is_row for r in restrictions], dtype=bool)
        prices = np.zeros(len(restrictions))
        prices[on_variables] = self.point.variable_duals([r.component for r in restrictions if not r.is_row])
        for k in np.flatnonzero(self.binds & ~on_variables):
            prices[k] = duals[self._row_of[id(restrictions[k].component)]]
        return np.where(self.binds, prices, 0.0)

    def table(self) -> pd.DataFrame:
        """Return each restriction's value and bounds, whether it binds, and its shadow price."""
        restrictions = self.restrictions
        columns = {
            "value": self._bodies,
            "lower": [r.lower for r in restrictions],
            "upper": [r.upper for r in restrictions],
            "binds": self.binds,
            "shadow_price": self.shadow_prices(),
        }
        return pd.DataFrame(columns, pd.Index([r.name for r in restrictions], name="restriction"))

    def slack_inequalities(self) -> tuple[list[str], Array, Array] | None:
        """Return the general inequalities that do not bind, made linear at the point, or None if there are none.

        The result is their names, a matrix A, and their ends as (inequalities, 2), such that ends[:, 0] <= A z <=
        ends[:, 1]. z holds the unknowns, and then each way in which the user's own variables can move alone.
        """
        nlp = self.point.program
        positions = [
            self._row_of.get(id(r.component), -1) if r.is_row else nlp.place(r.component) for r in self.restrictions
        ]
        slack = [k for k, r in enumerate(self.restrictions) if not self.binds[k] and r.unknown is None]
        slack = [k for k in slack if positions[k] >= 0]
        if not slack:
            return None
        restrictions = [self.restrictions[k] for k in slack]
        jacobian = self._jacobian(restrictions, np.array(positions)[slack])
        shift = jacobian[:, : len(self._columns)] @ values_of(self.model.program.variables) - self._bodies[slack]
        ends = np.array([(r.lower, r.upper) for r in restrictions]) + shift[:, None]
        return [r.name for r in restrictions], jacobian, ends

    def _find_binding(self) -> Mask:
        point = self.point
        if not self.restrictions or not np.isfinite(point.violation):
            return np.array([r.is_equality for r in self.restrictions], dtype=bool)
        active, at_bound = point.equalities | point.binding, point.at_bound
        binds = []
        for restriction in self.restrictions:
            if restriction.is_row:
                row = self._row_of.get(id(restriction.component))
                binds.append(row is not None and active[row])
            elif (column := point.program.place(restriction.component)) < 0:
                binds.append(restriction.is_equality)
            else:
                end = restriction.lower if self._is_nearer_lower(column) else restriction.upper
                binds.append(at_bound[column] and np.isfinite(end))
        return np.array(binds, dtype=bool)

    def _is_nearer_lower(self, column: int) -> bool:
        x, nlp = self.point.x[column], self.point.program
        return bool(x - nlp.lower[column] < nlp.upper[column] - x)

    @cached_property
    def _held_alone(self) -> dict[int, Hold]:
        """The unknowns that are held by a bound or a row that involves no other."""
        at_bound, values = self.point.at_bound, values_of(self.model.program.variables)
        holds = {}
        for p, column in enumerate(self._columns.tolist()):
            if column < 0:
                holds[p] = Hold.FIXED
            elif at_bound[column]:
                holds[p] = Hold.LOWER_BOUND if self._is_nearer_lower(column) else Hold.UPPER_BOUND
        for restriction in self.binding:
            if restriction.is_row and restriction.unknown is not None:
                value, (low, high) = values[restriction.unknown], restriction.limits
                bound = Hold.LOWER_BOUND if value - low < high - value else Hold.UPPER_BOUND
                holds.setdefault(restriction.unknown, Hold.CONSTRAINTS if restriction.is_equality else bound)
        return holds

    def _mask(self, rows: Sequence[Any]) -> Mask:
        mask = np.zeros(len(self.point.multipliers), dtype=bool)
        mask[[self._row_of[id(row)] for row in rows if id(row) in self._row_of]] = True
        return mask

    @cached_property
    def _free_basis(self) -> Array:
        """An orthonormal basis for the allowed moves of the unknowns, each measured in its own unit."""
        free = np.array([p not in self._held_alone for p in range(len(self._columns))], dtype=bool)
        basis = np.eye(len(free))[:, free]
        if any(r.unknown is None for r in self.binding) and free.any() and np.isfinite(self.point.violation):
            moves = self.point.tangents(self._columns[free], self.rows_held())[self._columns[free]]
            vectors, singular_values, _ = np.linalg.svd(moves, full_matrices=False)
            basis = basis @ vectors[:, singular_values > NO_MOVE]
        return basis

    @cached_property
    def _bodies(self) -> Array:
        """The value of each restriction's body."""
        nlp = self.point.program
        bodies = (nlp.rows(self.point.x) / nlp.row_scale)[1:]
        rows = [self._row_of.get(id(restriction.component)) for restriction in self.restrictions]
        return np.array(
            [r.body() if row is None else bodies[row] for r, row in zip(self.restrictions, rows, strict=True)]
        )

    def _jacobian(self, restrictions: list[Restriction], positions: Array) -> Array:
        """Return the bodies' derivatives in the unknowns, then along each way that the user's variables move alone.

        `positions` holds each restriction's row in the solver's problem, or its variable's column.
        """
        point, nlp = self.point, self.point.program
        users = np.array([nlp.place(v) for v in self.model.users_variables[:MOST_USERS_VARIABLES]], dtype=int)
        columns = np.concatenate([self._columns, users])
        tangents = point.tangents(columns[columns >= 0], self.rows_held())
        moves = tangents / nlp.scale[:, None]

        # How each body changes along each tangent.
        is_row = np.array([restriction.is_row for restriction in restrictions])
        rows = 1 + positions[is_row]
        changes = np.empty((len(restrictions), tangents.shape[1]))
        changes[is_row] = nlp.jacobian_matrix(point.x)[rows] @ tangents / nlp.row_scale[rows, None]
        changes[~is_row] = moves[positions[~is_row]]

        # The tangents split into those that move the unknowns, and those that do not.
        units = self.model.program.units
        left, singular_values, right = np.linalg.svd(moves[self._columns] * ((self._columns >= 0) / units)[:, None])
        rank = int((singular_values > NO_MOVE).sum())
        in_unknowns = changes @ (right[:rank].T / singular_values[:rank]) @ left[:, :rank].T / units
        return np.hstack([in_unknowns, changes @ right[rank:].T])
