"""What a model's restrictions mean at its answer: which bind, their prices, and the moves that they leave."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array, Indices, Mask
from mpecdemand.estimators.modeling.open_model import OpenModel
from mpecdemand.estimators.modeling.restrictions import Restriction
from mpecdemand.estimators.modeling.variables import values_of
from mpecdemand.output.results.limits import Limits
from mpecdemand.solver.bridge.optimality import Point

MOST_USERS_VARIABLES = 200


class Restricted:
    """Errors and tests take a restriction that binds as an equality, in whatever way it was written."""

    def __init__(self, model: OpenModel[Any], point: Point) -> None:
        self.model, self.point, program = model, point, point.program
        self._row_of = {id(row): r for r, row in enumerate(program.constraints)} if model.restrictions else {}
        self._places = np.array([program.place(variable) for variable in model.estimator.parameters])
        users = {id(variable) for variable in model.users_variables}
        # Bounds on a variable of the user's that nothing uses restrict nothing.
        self.restrictions = [
            r for r in model.restrictions if id(r.component) not in users or program.place(r.component) >= 0
        ]
        self.binds = self._find_binding()

    def _find_binding(self) -> Mask:
        point, binds = self.point, []
        if not self.restrictions or not np.isfinite(point.violation):
            return np.array([r.is_equality for r in self.restrictions], dtype=bool)
        active, at_bound = point.equalities | point.binding, point.at_bound
        for restriction in self.restrictions:
            if restriction.is_row:
                binds.append((row := self._row_of.get(id(restriction.component))) is not None and active[row])
            elif (place := point.program.place(restriction.component)) < 0:
                binds.append(restriction.is_equality)
            else:
                end = restriction.lower if self._nearer_lower(place) else restriction.upper
                binds.append(at_bound[place] and np.isfinite(end))
        return np.array(binds, dtype=bool)

    def _nearer_lower(self, place: int) -> bool:
        x, program = self.point.x[place], self.point.program
        return bool(x - program.lower[place] < program.upper[place] - x)

    @property
    def binding(self) -> list[Restriction]:
        return [r for r, binds in zip(self.restrictions, self.binds, strict=True) if binds]

    @cached_property
    def flags(self) -> dict[int, str]:
        """By parameter: why it has no ordinary standard error."""
        flags = dict(self._held)
        for p in np.flatnonzero(np.linalg.norm(self._basis, axis=1) < 1e-7).tolist():
            flags.setdefault(p, "set by constraints")
        return dict(sorted(flags.items()))

    @cached_property
    def _held(self) -> dict[int, str]:
        at_bound, values, flags = self.point.at_bound, values_of(self.model.estimator.parameters), {}
        for p, place in enumerate(self._places.tolist()):
            if place < 0:
                flags[p] = "fixed"
            elif at_bound[place]:
                flags[p] = "at lower bound" if self._nearer_lower(place) else "at upper bound"
        for restriction in self.binding:
            if restriction.is_row and (at := restriction.parameter) is not None:
                side = "lower" if values[at] - restriction.limits[0] < restriction.limits[1] - values[at] else "upper"
                flags.setdefault(at, "set by constraints" if restriction.is_equality else f"at {side} bound")
        return flags

    def rows_of(self, restrictions: list[Restriction]) -> Mask:
        return self._mask([restriction.component for restriction in restrictions if restriction.is_row])

    def _mask(self, rows: Sequence[Any]) -> Mask:
        mask = np.zeros(len(self.point.multipliers), dtype=bool)
        mask[[self._row_of[id(row)] for row in rows if id(row) in self._row_of]] = True
        return mask

    def rows_held(self) -> Mask:
        """The program's rows that stay as they are while the parameters move."""
        return (self.point.equalities | self.rows_of(self.binding)) & ~self._mask(self.model.estimator.ties)

    @cached_property
    def _basis(self) -> Array:
        free = np.array([p not in self._held for p in range(len(self._places))])
        basis = np.eye(len(free))[:, free]
        if any(r.parameter is None for r in self.binding) and free.any() and np.isfinite(self.point.violation):
            moves = self.point.tangents(self._places[free], self.rows_held())[self._places[free]]
            vectors, lengths, _ = np.linalg.svd(moves, full_matrices=False)
            basis = basis @ vectors[:, lengths > 1e-9]
        return basis

    @property
    def directions(self) -> Array:
        """The moves of the parameters that the binding restrictions allow, as columns in natural units."""
        return self._basis * self.model.estimator.problem.units[:, None]

    def table(self) -> pd.DataFrame:
        """Each restriction, with the derivative of the objective in its bound."""
        restrictions, duals = self.restrictions, self.point.duals
        prices, on_variables = np.zeros(len(restrictions)), np.array([not r.is_row for r in restrictions], dtype=bool)
        prices[on_variables] = self.point.variable_duals([r.component for r in restrictions if not r.is_row])
        for k in np.flatnonzero(self.binds & ~on_variables):
            prices[k] = duals[self._row_of[id(restrictions[k].component)]]
        columns = {
            "value": self._values,
            "lower": [r.lower for r in restrictions],
            "upper": [r.upper for r in restrictions],
            "binds": self.binds,
            "shadow_price": np.where(self.binds, prices, 0.0),
        }
        return pd.DataFrame(columns, pd.Index([r.name for r in restrictions], name="restriction"))

    @cached_property
    def _values(self) -> Array:
        program = self.point.program
        bodies = (program.rows(self.point.x) / program.row_scale)[1:]
        rows = [self._row_of.get(id(restriction.component)) for restriction in self.restrictions]
        return np.array(
            [r.body() if row is None else bodies[row] for r, row in zip(self.restrictions, rows, strict=True)]
        )

    def limits(self) -> Limits:
        """Where the parameters may be drawn: their own limits, and the slack inequalities to first order."""
        estimator = self.model.estimator
        own = Limits.of_parameters(estimator.problem.parameter_names, *self.model.limits)
        moving = [
            self._row_of.get(id(r.component), self.point.program.place(r.component) if not r.is_row else -1)
            for r in self.restrictions
        ]
        loose = [
            k for k, r in enumerate(self.restrictions) if not self.binds[k] and r.parameter is None and moving[k] >= 0
        ]
        if not loose:
            return own
        slopes = self._slopes([self.restrictions[k] for k in loose], np.array(moving)[loose])
        shift = slopes[:, : len(self._places)] @ values_of(estimator.parameters) - self._values[loose]
        ends = np.array([(self.restrictions[k].lower, self.restrictions[k].upper) for k in loose]) + shift[:, None]
        return own.with_rows([self.restrictions[k].name for k in loose], slopes, ends)

    def _slopes(self, restrictions: list[Restriction], at: Indices) -> Array:
        """Their derivatives in the parameters, and then along each way that the user's variables can move alone."""
        point, program = self.point, self.point.program
        users = np.array([program.place(v) for v in self.model.users_variables[:MOST_USERS_VARIABLES]], dtype=int)
        places = np.concatenate([self._places, users])
        tangents = point.tangents(places[places >= 0], self.rows_held())
        moves = tangents / program.scale[:, None]
        is_row = np.array([restriction.is_row for restriction in restrictions])
        changes = np.empty((len(restrictions), tangents.shape[1]))
        changes[is_row] = (
            program.jacobian_matrix(point.x)[1 + at[is_row]] @ tangents / program.row_scale[1 + at[is_row], None]
        )
        changes[~is_row] = moves[at[~is_row]]
        units = self.model.estimator.problem.units
        left, lengths, right = np.linalg.svd(moves[self._places] * ((self._places >= 0) / units)[:, None])
        rank = int((lengths > 1e-9).sum())
        in_parameters = changes @ (right[:rank].T / lengths[:rank]) @ left[:, :rank].T / units
        return np.hstack([in_parameters, changes @ right[rank:].T])
