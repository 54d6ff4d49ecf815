"""Our own check of a solution, whatever the solver said about it."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mpecdemand.common.arrays import Array, Indices, Mask
from mpecdemand.common.errors import NumericalError
from mpecdemand.solver.bridge.leastsquares import least_squares, project
from mpecdemand.solver.bridge.nlp import UNDEFINED, Nlp
from mpecdemand.solver.bridge.residuals import Residuals
from mpecdemand.solver.bridge.tolerances import FEASIBLE, STATIONARY

BINDING = 1e-6
NEAR_BOUND = 1e-3


@dataclass(frozen=True)
class Point:
    """A scaled point with its constraints' multipliers, and how far it is from the first-order conditions."""

    program: Nlp
    x: Array
    multipliers: Array
    violation: float
    stationarity: float

    @classmethod
    def at(cls, program: Nlp, x: Array, multipliers: Array) -> "Point":
        try:
            residuals = Residuals(program, x)
        except NumericalError:
            return cls(program, x, multipliers, np.inf, np.inf)
        return cls(program, x, multipliers, residuals.violation(), residuals.stationarity(multipliers))

    @classmethod
    def tried(cls, program: Nlp, x: Array, multipliers: Array) -> "Point":
        """For a point that may lie on a bound, where a grey box need not be defined."""
        try:
            return cls.at(program, x, multipliers)
        except UNDEFINED:
            return cls(program, x, multipliers, np.inf, np.inf)

    def reread(self) -> "Point":
        """The same multipliers, at the values that the model's free variables hold now."""
        return Point.at(self.program, self.program.current(), self.multipliers)

    @cached_property
    def residuals(self) -> Residuals:
        return Residuals(self.program, self.x)

    @property
    def optimal(self) -> bool:
        return self.violation <= FEASIBLE and self.stationarity <= STATIONARY

    @property
    def objective(self) -> float:
        """Unscaled, and with its sign changed if it is maximised. Infinite where the model is undefined."""
        try:
            return float(self.program.rows(self.x)[0] / abs(self.program.row_scale[0]))
        except NumericalError:
            return np.inf

    @property
    def duals(self) -> Array:
        """The derivative of the unscaled objective in each Pyomo constraint's bound."""
        scale = self.program.row_scale
        return (-self.multipliers * scale[1:] / scale[0])[: len(self.program.constraints)]

    def variable_duals(self, variables: Iterable[Any]) -> Array:
        """The derivative of the unscaled objective in each variable's active bound, or in its value if it is held."""
        program, variables = self.program, list(variables)
        gradient = self._gradient()
        room = np.where(gradient > 0, self.x - program.lower, program.upper - self.x)
        # Under a loose tolerance an active bound is further off, but still nearer than its multiplier is large.
        active = room <= np.clip(np.abs(gradient) / self.residuals.objective_unit, BINDING, 1)
        places = np.array([program.place(variable) for variable in variables], dtype=int)
        duals = np.append(np.where(active, gradient * program.scale / program.row_scale[0], 0.0), 0.0)[places]
        if len(held := np.flatnonzero(places < 0)):
            multipliers = np.append(1.0, self.multipliers * (self.equalities | self.binding))
            weights = program.spread(multipliers * program.row_scale / program.row_scale[0])
            duals[held] = program.source.held_slopes(
                program.unscaled(self.x), weights, program.spread(np.sign(multipliers)), [variables[k] for k in held]
            )
        return duals

    def _gradient(self) -> Array:
        return np.append(1.0, self.multipliers) @ self.program.jacobian_matrix(self.x)

    @property
    def bound_multipliers(self) -> tuple[Array, Array]:
        gradient = self._gradient() * self.at_bound
        return np.maximum(gradient, 0), np.maximum(-gradient, 0)

    def on_bounds(self) -> "Point":
        """An interior-point method stops just short of its bounds. Step onto them where that does no harm."""
        program = self.program
        nearest = np.where(self.x - program.lower <= program.upper - self.x, program.lower, program.upper)
        distance, tried = np.abs(self.x - nearest), np.zeros(len(self.x), dtype=bool)
        if not ((distance > 0) & (distance <= NEAR_BOUND)).any():
            return self
        ceiling = program.rows(self.x)[0] + self.residuals.objective_rounding
        for reach in (NEAR_BOUND, NEAR_BOUND / 30, BINDING, BINDING / 100):
            near = (distance > 0) & (distance <= reach)
            if near.any() and (near != tried).any():
                point, tried = Point.tried(program, np.where(near, nearest, self.x), self.multipliers), near
                if point.optimal and program.rows(point.x)[0] <= ceiling:
                    return point
        return self

    @property
    def at_bound(self) -> Mask:
        return np.minimum(self.x - self.program.lower, self.program.upper - self.x) <= BINDING

    @property
    def equalities(self) -> Mask:
        return self.program.row_lower == self.program.row_upper

    @property
    def binding(self) -> Mask:
        """The inequality rows that hold the point back."""
        residuals = self.residuals
        reach = np.clip(residuals.forces(self.multipliers), BINDING / 100, NEAR_BOUND)
        return ~self.equalities & (residuals.distances() <= reach)

    def tangents(self, places: Indices, rows: Mask) -> Array:
        """Orthonormal directions that move the variables at `places` while holding `rows` and the active bounds."""
        moving = np.flatnonzero(~self.at_bound)
        probes = (moving[:, None] == places).astype(float)
        projected = project(self.program.jacobian_matrix(self.x)[1 + np.flatnonzero(rows)][:, moving], probes)
        vectors, lengths, _ = np.linalg.svd(projected, full_matrices=False)
        basis = np.zeros((len(self.x), int((lengths > 1e-9).sum())))
        basis[moving] = vectors[:, : basis.shape[1]]
        return basis

    def curvature(self, places: Indices) -> tuple[Array, Array]:
        """Eigenvalues and directions of the Lagrangian's Hessian along the active constraints."""
        basis = self.tangents(places, self.equalities | self.binding)
        entries = self.program.hessian(self.x, np.append(1.0, self.multipliers))
        rows, columns = self.program.hessian_pattern
        halved = sparse.csr_array((entries / (1 + (rows == columns)), (rows, columns)), shape=(len(self.x),) * 2)
        half = basis.T @ (halved @ basis)
        values, vectors = np.linalg.eigh(half + half.T)
        return values, basis @ vectors


def estimate_multipliers(program: Nlp, x: Array) -> Array:
    """Least-squares multipliers, for a point from a solver that gave none."""
    point = Point(program, x, np.zeros(program.n_rows - 1), 0.0, 0.0)
    active = np.flatnonzero(point.equalities | (point.residuals.distances() <= 10 * BINDING))
    moving = np.flatnonzero(~point.at_bound)
    jacobian = program.jacobian_matrix(x)[:, moving]
    multipliers = np.zeros(program.n_rows - 1)
    multipliers[active] = -least_squares(jacobian[1 + active], jacobian[[0]].toarray().T)[:, 0]
    return multipliers
