"""Our own check of a solution, whatever the solver said about it, and what the solution's multipliers imply."""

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
from mpecdemand.solver.bridge.residuals import FirstOrderResiduals
from mpecdemand.solver.bridge.tolerances import FEASIBLE, STATIONARY

# An interior-point method never reaches a bound. It stops where the distance times the multiplier is about its
# tolerance, and `FirstOrderResiduals.stationarity` tests that same product. The distances below, all in scaled
# variables, follow from this.
#
# A variable this near a bound counts as on it. It equals STATIONARY, so it is the distance within which our test
# accepts any gradient that pushes against the bound.
BINDING = 1e-6
# The furthest that an active bound can be at a point that passes. If a bound's multiplier vanishes at the answer too,
# the two shrink together, and their product passes when each is the square root of STATIONARY.
NEAR_BOUND = 1e-3
# A row this near its bound binds however small its multiplier is. It equals IPOPT's `constr_viol_tol`, within which a
# solve does not tell the two sides of a bound apart.
TOUCHING = 1e-8
# `on_bounds` tries the variables within each of these distances in turn, in case a wider one takes in a variable whose
# optimum is truly inside. The second is about the square root of IPOPT's `tol`, where IPOPT itself leaves a bound whose
# multiplier vanishes.
REACHES = (NEAR_BOUND, NEAR_BOUND / 30, BINDING, TOUCHING)
# When multipliers are estimated, a row this near its bound may have one. It is wider than BINDING because the point
# comes from another solver, with its own tolerances. A slack row that is wrongly let in still fails our test.
MAY_BIND = 10 * BINDING
# A unit move counts as blocked by the constraints if less than this is left of it after projection. It is a judgement,
# set well above the projection's rounding error and well below any move that a solve can resolve.
BLOCKED = 1e-9


@dataclass(frozen=True)
class Point:
    """A scaled point with its constraints' multipliers, and how far it is from the first-order conditions.

    Attributes
    ----------
    program, x
        The program, and the values of its scaled free variables.
    multipliers
        One for each scaled row but the objective, with IPOPT's sign: the Lagrangian is objective + multipliers'rows.
    violation, stationarity
        The two measures of `FirstOrderResiduals`. Both are infinite where the model is undefined.
    """

    program: Nlp
    x: Array
    multipliers: Array
    violation: float
    stationarity: float

    @classmethod
    def at(cls, program: Nlp, x: Array, multipliers: Array) -> "Point":
        """Measure the first-order conditions at x with these multipliers."""
        try:
            residuals = FirstOrderResiduals(program, x)
        except NumericalError:
            return cls(program, x, multipliers, np.inf, np.inf)
        point = cls(program, x, multipliers, residuals.violation(), residuals.stationarity(multipliers))
        vars(point)["residuals"] = residuals  # This fills the cached property, which would compute them again.
        return point

    @classmethod
    def tried(cls, program: Nlp, x: Array, multipliers: Array) -> "Point":
        """Do as `at` does, but also forgive a grey box's own errors, since x may be on a bound of its domain."""
        try:
            return cls.at(program, x, multipliers)
        except UNDEFINED:
            return cls(program, x, multipliers, np.inf, np.inf)

    def reread(self) -> "Point":
        """Return the point that the model's free variables hold now, measured with the same multipliers."""
        return Point.at(self.program, self.program.current(), self.multipliers)

    @cached_property
    def residuals(self) -> FirstOrderResiduals:
        """The rows and their gradients at this point."""
        return FirstOrderResiduals(self.program, self.x)

    @property
    def optimal(self) -> bool:
        """Whether the first-order conditions hold within our tolerances. `curvature` gives the second-order ones."""
        return self.violation <= FEASIBLE and self.stationarity <= STATIONARY

    @property
    def objective(self) -> float:
        """The unscaled objective, with its sign changed if it is maximised. Infinite where the model is undefined."""
        try:
            return float(self.program.rows(self.x)[0] / abs(self.program.row_scale[0]))
        except NumericalError:
            return np.inf

    @property
    def duals(self) -> Array:
        """The derivative of the unscaled optimal objective in the bound of each of `program.constraints`."""
        scale = self.program.row_scale
        return (-self.multipliers * scale[1:] / scale[0])[: len(self.program.constraints)]

    def variable_duals(self, variables: Iterable[Any]) -> Array:
        """Return the derivative of the unscaled optimal objective in each Pyomo variable's active bound.

        That is zero for a free variable with no active bound. For a held variable it is the derivative in its value.
        """
        variables = list(variables)
        positions = np.array([self.program.place(variable) for variable in variables], dtype=int)
        is_free = positions >= 0
        duals = np.zeros(len(variables))
        duals[is_free] = self._bound_duals()[positions[is_free]]
        if not is_free.all():
            duals[~is_free] = self._held_duals([variables[k] for k in np.flatnonzero(~is_free)])
        return duals

    def _bound_duals(self) -> Array:
        """Return the Lagrangian's unscaled gradient in each free variable that a bound stops, and zero in the rest."""
        program = self.program
        gradient = self._lagrangian_gradient()
        room = np.where(gradient > 0, self.x - program.lower, program.upper - self.x)
        # Under a loose tolerance an active bound is further off, but still nearer than its multiplier is large.
        active = room <= np.clip(np.abs(gradient) / self.residuals.objective_unit, BINDING, 1)
        return np.where(active, gradient * program.scale / program.row_scale[0], 0.0)

    def _held_duals(self, variables: list[Any]) -> Array:
        """Return the Lagrangian's unscaled derivatives in held variables: by the envelope theorem, their duals."""
        program = self.program
        multipliers = np.append(1.0, self.multipliers * (self.equalities | self.binding))
        weights = program.spread(multipliers * program.row_scale / program.row_scale[0])
        sides = program.spread(np.sign(multipliers))
        return program.source.held_derivatives(program.unscaled(self.x), weights, sides, variables)

    def _lagrangian_gradient(self) -> Array:
        return self.program.lagrangian_gradient(self.x, np.append(1.0, self.multipliers))

    @property
    def bound_multipliers(self) -> tuple[Array, Array]:
        """The multipliers of the lower and of the upper bounds, as IPOPT takes them for a warm start."""
        gradient = self._lagrangian_gradient() * self.at_bound
        return np.maximum(gradient, 0), np.maximum(-gradient, 0)

    def on_bounds(self) -> "Point":
        """Return the point with variables that are just short of their bounds put on them, where that does no harm.

        The new point must still be optimal, and its objective may be higher only by rounding error.
        """
        program = self.program
        nearest = np.where(self.x - program.lower <= program.upper - self.x, program.lower, program.upper)
        distance = np.abs(self.x - nearest)
        if not ((distance > 0) & (distance <= NEAR_BOUND)).any():
            return self
        highest = program.rows(self.x)[0] + self.residuals.objective_rounding
        already_tried = np.zeros(len(self.x), dtype=bool)
        for reach in REACHES:
            near = (distance > 0) & (distance <= reach)
            if near.any() and (near != already_tried).any():
                already_tried = near
                point = Point.tried(program, np.where(near, nearest, self.x), self.multipliers)
                if point.optimal and program.rows(point.x)[0] <= highest:
                    return point
        return self

    @property
    def at_bound(self) -> Mask:
        """Which free variables are on one of their bounds."""
        return np.minimum(self.x - self.program.lower, self.program.upper - self.x) <= BINDING

    @property
    def equalities(self) -> Mask:
        """Which constraints are equations."""
        return self.program.row_lower == self.program.row_upper

    @property
    def binding(self) -> Mask:
        """Which constraints are inequalities that hold the point back.

        Of a row's distance from its bound and its multiplier, one should be zero. It binds if the distance is smaller.
        """
        reach = np.clip(self.residuals.normalised_multipliers(self.multipliers), TOUCHING, NEAR_BOUND)
        return ~self.equalities & (self.residuals.distances() <= reach)

    def tangents(self, places: Indices, rows: Mask) -> Array:
        """Return orthonormal directions that move some variables while some constraints and the active bounds hold.

        `places` holds those variables' indices in x, and `rows` marks those constraints. The other variables adjust as
        the constraints require. The result has shape (len(x), number of directions).
        """
        moving = np.flatnonzero(~self.at_bound)
        jacobian = self.program.jacobian_matrix(self.x)[1 + np.flatnonzero(rows)]
        if len(moving) < len(self.x):
            jacobian = jacobian[:, moving]
        unit_moves = (moving[:, None] == places).astype(float)
        directions, lengths, _ = np.linalg.svd(project(jacobian, unit_moves), full_matrices=False)
        rank = int((lengths > BLOCKED).sum())
        basis = np.zeros((len(self.x), rank))
        basis[moving] = directions[:, :rank]
        return basis

    def curvature(self, places: Indices) -> tuple[Array, Array]:
        """Return the eigenvalues, in rising order, and the directions of the Lagrangian's Hessian along `tangents`.

        The tangents keep to all the active constraints. A negative eigenvalue shows that the point is not a minimum.
        """
        basis = self.tangents(places, self.equalities | self.binding)
        entries = self.program.hessian(self.x, np.append(1.0, self.multipliers))
        rows, columns = self.program.hessian_pattern
        # The Hessian is L + L', where L is its lower triangle with the diagonal halved.
        starts = np.searchsorted(rows, np.arange(len(self.x) + 1))
        lower = sparse.csr_array((entries / (1 + (rows == columns)), columns, starts), shape=(len(self.x),) * 2)
        half = basis.T @ (lower @ basis)
        eigenvalues, eigenvectors = np.linalg.eigh(half + half.T)
        return eigenvalues, basis @ eigenvectors


def estimate_multipliers(program: Nlp, x: Array) -> Array:
    """Return the multipliers that come nearest to making the Lagrangian's gradient zero, for a point that has none.

    Only rows that may bind get one, and variables on their bounds are left out of the fit.
    """
    multipliers = np.zeros(program.n_rows - 1)
    unmeasured = Point(program, x, multipliers, 0.0, 0.0)
    active = np.flatnonzero(unmeasured.equalities | (unmeasured.residuals.distances() <= MAY_BIND))
    jacobian = program.jacobian_matrix(x)[:, np.flatnonzero(~unmeasured.at_bound)]
    objective_gradient = jacobian[[0]].toarray().T
    multipliers[active] = -least_squares(jacobian[1 + active], objective_gradient)[:, 0]
    return multipliers
