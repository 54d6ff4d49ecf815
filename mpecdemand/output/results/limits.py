"""The region in which a fit's restrictions let its parameters lie.

A normal draw of the parameters, or a bias correction, can land outside it, for example at a negative sigma. Such a
point is moved to the nearest one inside.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array
from mpecdemand.common.linear_algebra import Eigensystem
from mpecdemand.data.problem.parameters import LARGEST_RHO
from mpecdemand.output.results.intervals import errors_and_correlations
from mpecdemand.output.results.methods import traits_of
from mpecdemand.output.results.record import Record

# A constraint may also involve variables that the user added to the model. They are not estimates, so moving them
# should be free, but the least-distance problem needs a cost for each move. Theirs is smaller than a parameter's by
# this factor: a larger one would be nearer to free, and would condition the problem worse.
AUXILIARY_DISCOUNT = 1e4

# A constraint whose gradient along the allowed moves is shorter than this is rounding error: no move affects it.
NEGLIGIBLE_GRADIENT = 1e-12

# The dual's last residual is -1 / (1 + |x|^2) at the solution x, and zero if the constraints conflict. One that is
# within this of zero is taken for a conflict.
CONFLICT_RESIDUAL = 1e-14

# Each iteration of non-negative least squares adds or drops one constraint, so the limit grows with their number. It is
# generous because reaching it raises an error, and it costs nothing when it is not reached.
ITERATIONS_PER_CONSTRAINT = 30
SPARE_ITERATIONS = 100


@dataclass(frozen=True)
class Limits:
    """Linear inequalities on the P parameters. Each row of `table` says that lower <= coefficients @ x <= upper.

    The columns are `lower`, `upper`, a coefficient for each parameter, and then one for each way in which the user's
    auxiliary variables can move alone. The first P rows are the parameters' bounds, and any others are constraints,
    to first order.
    """

    table: pd.DataFrame

    @classmethod
    def of_parameters(cls, names: list[str], lower: Array, upper: Array) -> "Limits":
        """Return the limits that only bound each parameter. `lower` and `upper` have shape (P,) and may be infinite."""
        numbers = np.column_stack([lower, upper, np.eye(len(names))])
        return cls(pd.DataFrame(numbers, names, ["lower", "upper", *names]))

    def with_rows(self, names: list[str], jacobian: Array, ends: Array) -> "Limits":
        """Return these limits with R more constraints.

        `ends` has shape (R, 2) and holds their lower and upper ends. `jacobian` has R rows, a column for each
        parameter, and after those a column for each free move of the auxiliary variables.
        """
        numbers = np.hstack([ends, jacobian])
        free_moves = [f"free move {k + 1}" for k in range(numbers.shape[1] - self.table.shape[1])]
        rows = pd.DataFrame(numbers, names, [*self.table.columns, *free_moves])
        return Limits(pd.concat([self.table, rows]).fillna(0.0))

    def nearest(self, values: Array, directions: Array) -> Array:
        """Return the allowed point `values + directions @ step` that has the shortest step.

        `values` has shape (P,), and `directions` has P rows and a column for each way to move. If no such point is
        allowed, the result is `values` clipped to the parameters' bounds.
        """
        count = len(values)
        numbers = self.table.to_numpy()
        lower, upper = numbers[:, 0], numbers[:, 1]
        on_parameters, on_auxiliaries = numbers[:, 2 : 2 + count], numbers[:, 2 + count :]
        bodies = on_parameters @ values
        if ((lower <= bodies) & (bodies <= upper)).all():
            return values
        jacobian = np.hstack([on_parameters @ directions, AUXILIARY_DISCOUNT * on_auxiliaries])
        step = _least_distance(np.vstack([jacobian, -jacobian]), np.concatenate([lower - bodies, bodies - upper]))
        moved = values + directions @ step[: directions.shape[1]]
        return np.clip(moved, lower[:count], upper[:count])


def limits_of(fit: Record) -> Limits:
    """Return a fit's limits: those that its solve recorded, or else the bounds in its options and the default ones."""
    if "limits" in fit.tables:
        return Limits(fit.tables["limits"])
    given = {name.replace(" ", ""): ends for name, ends in (fit.options.get("bounds") or {}).items()}
    bounds = pd.DataFrame({"lower": -np.inf, "upper": np.inf}, fit.params.index)
    for parameter in fit.problem.parameters:
        if parameter.name not in bounds.index:  # FRAC reports a variance in place of each sigma.
            continue
        if parameter.family == "rho" and traits_of(fit.method).is_regression:
            # The estimate itself may be negative, but shares are not defined at a rho of one.
            lower, upper = None, LARGEST_RHO
        else:
            default = parameter.default_bounds(fit.options.get("signed_sigma", False))
            lower, upper = given.get(parameter.name.replace(" ", ""), default)
        bounds.loc[parameter.name] = -np.inf if lower is None else lower, np.inf if upper is None else upper
    return Limits.of_parameters(list(bounds.index), *bounds.to_numpy().T)


def directions_of(cov: Array, units: Array) -> Array:
    """Return a basis, of shape (P, rank), for the directions in which a (P, P) covariance lets the parameters vary.

    Its columns are orthonormal when each parameter is measured in its entry of `units`. A parameter whose covariance
    is NaN does not move.
    """
    errors, correlations = errors_and_correlations(cov)
    spanning = Eigensystem.of(correlations).column_space * (errors / units)[:, None]
    return np.linalg.qr(spanning)[0] * units[:, None]


def _least_distance(matrix: Array, floors: Array) -> Array:
    """Return the shortest x with `matrix @ x >= floors`, or zero if there is none.

    The dual is a non-negative least-squares problem: with E = [matrix, floors]' and e the last unit vector, minimise
    |E u - e| over u >= 0. If r is its residual, then x = -r[:-1] / r[-1].
    """
    from scipy.optimize import nnls

    no_step = np.zeros(matrix.shape[1])
    lengths = np.linalg.norm(matrix, axis=1)
    kept = np.isfinite(floors) & (lengths > NEGLIGIBLE_GRADIENT)
    if not kept.any():
        return no_step
    stacked = (np.column_stack([matrix, floors])[kept] / lengths[kept, None]).T
    target = np.eye(len(stacked))[-1]
    most_iterations = ITERATIONS_PER_CONSTRAINT * stacked.shape[1] + SPARE_ITERATIONS
    multipliers = nnls(stacked, target, maxiter=most_iterations)[0]
    residual = stacked @ multipliers - target
    if residual[-1] < -CONFLICT_RESIDUAL:
        return -residual[:-1] / residual[-1]
    return no_step
