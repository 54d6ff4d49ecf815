"""How far a point is from the first-order conditions, by measures that the start's scaling cannot affect.

The conditions are those of Karush, Kuhn and Tucker. The rows and bounds hold. The gradient of the Lagrangian,
objective + multipliers'rows, is zero in each variable that is not at a bound. And a row has a multiplier only if it is
at a bound: a negative one at its lower bound, and a positive one at its upper bound.
"""

from functools import cached_property

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.solver.bridge.nlp import Nlp
from mpecdemand.solver.bridge.sparsity import largest, summed
from mpecdemand.solver.bridge.tolerances import FEASIBLE, MARGIN, ROUNDING, STATIONARY, row_units, violations

# The steps, in scaled variables, at which the objective's gradient is sampled to find its units. Scaled variables are
# near 1, so the first is a typical move. The shorter ones serve only if the objective is undefined that far away.
PROBE_LENGTHS = (1.0, 1e-2, 1e-4)
# When the rows are scaled again, none is left further than this from its bound. A slack row that is flat at the point
# would otherwise get an enormous factor. The size is a judgement: at 1e6 the row's rounding error, about 1e-10, is
# still below IPOPT's `constr_viol_tol`.
MOST_SCALED_SLACK = 1e6
# Nor is a row magnified until its rounding error passes IPOPT's `constr_viol_tol`, which IPOPT could then never meet.
MOST_SCALED_ROUNDING = FEASIBLE / MARGIN


class FirstOrderResiduals:
    """The constraints at the scaled point x, in their own units. Raises NumericalError where the model is undefined.

    Attributes
    ----------
    objective_rounding
        The rounding error of the scaled objective. A smaller change in it means nothing.
    """

    def __init__(self, program: Nlp, x: Array) -> None:
        self._program = program
        self._x = x
        rows, columns = program.jacobian_pattern
        scale = program.row_scale[1:]

        # Values come before any derivative, so that a grey box can refuse the point.
        self._bodies = program.rows(x)[1:] / scale
        self._lower = program.source.lower[program.kept[1:]]
        self._upper = program.source.upper[program.kept[1:]]
        self._above_lower = self._bodies - self._lower
        self._below_upper = self._upper - self._bodies

        self._jacobian = program.jacobian(x)
        in_objective = slice(np.searchsorted(rows, 1))
        self._objective_gradient = summed(columns[in_objective], self._jacobian[in_objective], len(x))
        steepness = largest(rows, self._jacobian, program.n_rows)[1:] / scale
        self._units = row_units(self._bodies, self._lower, self._upper, steepness)
        # Dividing by this turns a change in a row into a distance in the scaled variables.
        self._gradient_lengths = np.where(steepness > 0, steepness, 1 / scale)

        # A row errs both by the rounding of its own terms and by that of the variables, times its derivatives.
        sizes = program.sizes(x) + summed(rows, np.abs(self._jacobian * x[columns]), program.n_rows)
        self.objective_rounding = ROUNDING * float(sizes[0])
        self._sizes = sizes[1:] / scale

    def violation(self) -> float:
        """Return the largest violation of a row or a bound, which `FEASIBLE` limits. Rows left out of IPOPT count."""
        program = self._program
        of_rows = violations(self._bodies, self._lower, self._upper, self._units, self._sizes)
        # A bound is held to the stricter of the variable's scaled and unscaled units.
        of_bounds = np.maximum(program.lower - self._x, self._x - program.upper) / np.minimum(program.scale, 1)
        return float(np.concatenate([of_rows, of_bounds]).max(initial=program.constant_violation))

    def distances(self) -> Array:
        """Return about how far the scaled variables are from where each constraint meets its nearer bound."""
        slack = np.minimum(self._above_lower, self._below_upper)
        return (slack - ROUNDING * self._sizes) / self._gradient_lengths

    def normalised_multipliers(self, multipliers: Array) -> Array:
        """Return the multipliers' magnitudes as they would be if each row's gradient and the objective's had size 1."""
        return np.abs(multipliers) * self._program.row_scale[1:] * self._gradient_lengths / self.objective_unit

    def stationarity(self, multipliers: Array) -> float:
        """Return the largest error in the conditions on the constraints' multipliers, which `STATIONARY` limits.

        An element of the Lagrangian's gradient is a sum of terms, one for each row. It is measured as a share of their
        magnitudes, or of `objective_unit` if that is larger, so that the units of the rows do not matter.
        """
        rows, columns = self._program.jacobian_pattern
        terms = self._jacobian * np.append(1.0, multipliers)[rows]
        gradient = summed(columns, terms, len(self._x))
        totals = np.maximum(summed(columns, np.abs(terms), len(self._x)), self.objective_unit)

        # A row may help to balance the gradient only if it is at the bound that its multiplier's sign points to. So
        # its largest share in any element is multiplied by its distance from that bound, counted as at most 1.
        largest_shares = largest(rows, terms / totals[columns], self._program.n_rows)[1:]
        slack = np.where(multipliers < 0, self._above_lower, self._below_upper) - ROUNDING * self._sizes
        complementarity = largest_shares * (slack / self._gradient_lengths).clip(0, 1)
        return float(np.concatenate([self._gradient_errors(gradient, totals), complementarity]).max(initial=0))

    def _gradient_errors(self, gradient: Array, totals: Array) -> Array:
        """Return |gradient| / totals, times the room (at most 1) that each variable has to move downhill."""
        program = self._program
        room = np.where(gradient > 0, self._x - program.lower, program.upper - self._x).clip(0, 1)
        weights = room / totals
        errors = np.abs(gradient) * weights
        if errors.max(initial=0) > STATIONARY:  # Forgiving rounding costs an evaluation, so it is done only at need.
            errors = (np.abs(gradient) - self._gradient_rounding(gradient)).clip(0) * weights
        return errors

    def _gradient_rounding(self, gradient: Array) -> Array:
        """Return how much the objective's gradient changes when the variables' last digits move downhill.

        Near the minimum of a very steep objective, no float may have a smaller gradient than that.
        """
        nudged = self._x - ROUNDING * np.abs(self._x) * np.sign(gradient)
        change = self._program.objective_gradient(nudged) - self._objective_gradient
        return np.nan_to_num(np.abs(change), posinf=0)

    @cached_property
    def objective_unit(self) -> float:
        """The size of the objective's gradient here or a step away, whichever is the larger, and at most 1.

        A small gradient means a minimum only if it is larger nearby. If it is small there too, the objective is merely
        in tiny units, and the test of stationarity shrinks with them.
        """
        program = self._program
        here = float(np.abs(self._objective_gradient).max(initial=0))
        if here == 0 or here >= 1:
            return 1.0
        # Each variable steps at most halfway to a bound: to the side with more room, or downhill if they are equal.
        room_below = ((self._x - program.lower) / 2).clip(0, 1)
        room_above = ((program.upper - self._x) / 2).clip(0, 1)
        goes_down = (room_below > room_above) | ((room_below == room_above) & (self._objective_gradient > 0))
        step = np.where(goes_down, -room_below, room_above)
        for length in PROBE_LENGTHS:
            nearby = float(np.abs(program.objective_gradient(self._x + length * step)).max())
            if np.isfinite(nearby):
                return min(max(here, nearby), 1.0)
        return 1.0

    def row_scale(self) -> Array:
        """Return factors for all rows, under which IPOPT's absolute tolerances ask for what is checked here."""
        slack = np.nan_to_num(np.abs(np.minimum(self._above_lower, self._below_upper)), posinf=0)
        smallest_units = np.maximum(slack / MOST_SCALED_SLACK, ROUNDING * self._sizes / MOST_SCALED_ROUNDING)
        units = np.maximum(self._units, smallest_units)
        return np.append(self._program.row_scale[0] / self.objective_unit, 1 / units)
