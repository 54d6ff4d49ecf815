"""Our own check of a solution, whatever the solver said about it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mpecdemand.common.arrays import Array, Indices, Mask
from mpecdemand.common.errors import NumericalError
from mpecdemand.solver.program import Program

FEASIBLE = 1e-7
STATIONARY = 1e-6
BINDING = 1e-6
NEAR_BOUND = 1e-3
DENSE_SIZE = 200


@dataclass(frozen=True)
class Point:
    """A scaled point with its constraints' multipliers, and how far it is from the first-order conditions."""

    program: Program
    x: Array
    multipliers: Array
    violation: float
    stationarity: float

    @classmethod
    def at(cls, program: Program, x: Array, multipliers: Array) -> "Point":
        try:
            bodies, entries = program.rows(x)[1:], program.jacobian(x)
        except NumericalError:
            return cls(program, x, multipliers, np.inf, np.inf)
        above, below = bodies - program.row_lower, program.row_upper - bodies
        violation = -min(above.min(initial=0), below.min(initial=0))
        rows, columns = program.jacobian_pattern
        terms = entries * np.append(1.0, multipliers)[rows]
        # A gradient is small when it is small beside the terms that cancel in it.
        gradient = np.bincount(columns, terms, len(x)) / np.maximum(np.bincount(columns, np.abs(terms), len(x)), 1)
        room = np.where(gradient > 0, x - program.lower, program.upper - x)
        slack = np.where(multipliers < 0, above, below).clip(0, 1) / max(1, np.abs(multipliers).max(initial=0))
        errors = np.concatenate([np.abs(gradient) * room.clip(0, 1), np.abs(multipliers) * slack])
        return cls(program, x, multipliers, float(violation), float(errors.max(initial=0)))

    @property
    def optimal(self) -> bool:
        return self.violation <= FEASIBLE and self.stationarity <= STATIONARY

    @property
    def duals(self) -> Array:
        """The derivative of the unscaled objective in each Pyomo constraint's bound."""
        scale = self.program.row_scale
        return (-self.multipliers * scale[1:] / scale[0])[: len(self.program.constraints)]

    @property
    def bound_multipliers(self) -> tuple[Array, Array]:
        gradient = (np.append(1.0, self.multipliers) @ self.program.jacobian_matrix(self.x)) * self.at_bound
        return np.maximum(gradient, 0), np.maximum(-gradient, 0)

    @property
    def objective(self) -> float:
        return float(self.program.rows(self.x)[0] / abs(self.program.row_scale[0]))

    def reread(self) -> "Point":
        return Point.at(self.program, self.program.held(), self.multipliers)

    def variable_duals(self, variables: Any) -> Array:
        lower, upper = self.bound_multipliers
        slopes = np.append((lower - upper) * self.program.scale / self.program.row_scale[0], 0.0)
        return slopes[[self.program.place(variable) for variable in variables]]

    def on_bounds(self) -> "Point":
        """An interior-point method stops just short of its bounds. Step onto them where the point stays optimal."""
        lower, upper = self.program.lower, self.program.upper
        nearest = np.where(self.x - lower <= upper - self.x, lower, upper)
        tried = np.zeros(len(self.x), dtype=bool)
        for reach in (NEAR_BOUND, NEAR_BOUND / 30, BINDING, BINDING / 100):
            near = np.abs(self.x - nearest) <= reach
            if (near & (self.x != nearest)).any() and (near != tried).any():
                point, tried = Point.at(self.program, np.where(near, nearest, self.x), self.multipliers), near
                if point.optimal:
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
        bodies = self.program.rows(self.x)[1:]
        slack = np.minimum(bodies - self.program.row_lower, self.program.row_upper - bodies)
        return ~self.equalities & (slack <= np.clip(np.abs(self.multipliers), BINDING / 100, NEAR_BOUND))

    def tangents(self, places: Indices, rows: Mask) -> Array:
        """Orthonormal directions that move the variables at `places` while holding `rows` and the active bounds."""
        moving = np.flatnonzero(~self.at_bound)
        probes = (moving[:, None] == places).astype(float)
        projected = _project(self.program.jacobian_matrix(self.x)[1 + np.flatnonzero(rows)][:, moving], probes)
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


def estimate_multipliers(program: Program, x: Array) -> Array:
    """Least-squares multipliers, for a point from a solver that gave none."""
    point = Point(program, x, np.full(program.n_rows - 1, 10 * BINDING), 0.0, 0.0)
    active, moving = np.flatnonzero(point.equalities | point.binding), np.flatnonzero(~point.at_bound)
    jacobian = program.jacobian_matrix(x)[:, moving]
    multipliers = np.zeros(program.n_rows - 1)
    multipliers[active] = -_least_squares(jacobian[1 + active], jacobian[[0]].toarray().T)[:, 0]
    return multipliers


def _project(matrix: Any, vectors: Array) -> Array:
    """Project onto the matrix's null space."""
    return vectors - matrix.T @ _least_squares(matrix, vectors)


def _least_squares(matrix: Any, vectors: Array) -> Array:
    """The y that brings matrix'y nearest to `vectors`. The rows may be dependent."""
    m, n = matrix.shape
    if m == 0 or n == 0:
        return np.zeros((m, vectors.shape[1]))
    lengths = np.sqrt(matrix.multiply(matrix).sum(axis=1))[:, None]
    lengths[lengths == 0] = 1
    if max(m, n) <= DENSE_SIZE:
        return np.linalg.lstsq((matrix.toarray() / lengths).T, vectors, rcond=1e-11)[0] / lengths
    unit = sparse.diags_array(1 / lengths[:, 0]) @ matrix
    system = sparse.block_array([[sparse.eye_array(n), unit.T], [unit, -1e-13 * sparse.eye_array(m)]], format="csc")
    solve = splu(system, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=1e-4, options={"SymmetricMode": True}).solve
    y = np.zeros((m, vectors.shape[1]))
    for _ in range(4):  # Refinement undoes the regularisation.
        y += solve(np.vstack([vectors - unit.T @ y, np.zeros_like(y)]))[n:]
    return y / lengths
