"""How far a point is from the first-order conditions, by measures that the start's scaling cannot affect."""

from functools import cached_property

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.solver.bridge.nlp import Nlp
from mpecdemand.solver.bridge.sparsity import largest, summed
from mpecdemand.solver.bridge.tolerances import ROUNDING, STATIONARY, row_units, violations

PROBES = (1.0, 1e-2, 1e-4)


class Residuals:
    """The constraints at one point, in their own units. Raises NumericalError where the model is undefined."""

    def __init__(self, program: Nlp, x: Array) -> None:
        bodies = (program.rows(x) / program.row_scale)[1:]  # Before any derivative, so that a grey box can refuse.
        self._program, self._x, self._entries = program, x, program.jacobian(x)
        (rows, columns), scale = program.jacobian_pattern, program.row_scale[1:]
        self._gradient = summed(columns[rows == 0], self._entries[rows == 0], len(x))
        self._sides = bodies, program.source.lower[program.kept[1:]], program.source.upper[program.kept[1:]]
        self._above, self._below = bodies - self._sides[1], self._sides[2] - bodies
        self._steepness = largest(rows, self._entries, program.n_rows)[1:] / scale
        self._lengths = np.where(self._steepness > 0, self._steepness, 1 / scale)
        self._units = row_units(*self._sides, self._steepness)
        sizes = program.sizes(x) + summed(rows, np.abs(self._entries * x[columns]), program.n_rows)
        self.objective_rounding, self._sizes = ROUNDING * float(sizes[0]), sizes[1:] / scale

    def violation(self) -> float:
        program, x = self._program, self._x
        outside = np.maximum(program.lower - x, x - program.upper) / np.minimum(program.scale, 1)
        gaps = np.concatenate([violations(*self._sides, self._units, self._sizes), outside])
        return float(gaps.max(initial=program.constant_violation))

    def distances(self) -> Array:
        """How far the variables are from where each row meets its nearer bound."""
        return (np.minimum(self._above, self._below) - ROUNDING * self._sizes) / self._lengths

    def forces(self, multipliers: Array) -> Array:
        """The multipliers of the rows as if their gradients had unit length."""
        return np.abs(multipliers) * self._program.row_scale[1:] * self._lengths / self.objective_unit

    def stationarity(self, multipliers: Array) -> float:
        program, x = self._program, self._x
        rows, columns = program.jacobian_pattern
        terms = self._entries * np.append(1.0, multipliers)[rows]
        # A gradient is small when it is small beside the terms that cancel in it.
        gradient, totals = summed(columns, terms, len(x)), summed(columns, np.abs(terms), len(x))
        totals = np.maximum(totals, self.objective_unit)
        weights = np.where(gradient > 0, x - program.lower, program.upper - x).clip(0, 1) / totals
        errors = np.abs(gradient) * weights
        if errors.max(initial=0) > STATIONARY:
            errors = (np.abs(gradient) - self._gradient_rounding(gradient)).clip(0) * weights
        # A row may take a share in balancing a gradient only if it is at the bound that its multiplier points to.
        slack = np.where(multipliers < 0, self._above, self._below) - ROUNDING * self._sizes
        shares = largest(rows, terms / totals[columns], program.n_rows)[1:]
        return float(np.concatenate([errors, shares * (slack / self._lengths).clip(0, 1)]).max(initial=0))

    def _gradient_rounding(self, gradient: Array) -> Array:
        """What the last digits of the variables are worth in the objective's gradient."""
        nudged = self._x - ROUNDING * np.abs(self._x) * np.sign(gradient)
        return np.nan_to_num(np.abs(self._program.objective_gradient(nudged) - self._gradient), posinf=0)

    @cached_property
    def objective_unit(self) -> float:
        """At most 1: the objective's slope here or a step away, so that tiny units do not pass for flatness."""
        program, x, gradient = self._program, self._x, self._gradient
        slope = float(np.abs(gradient).max(initial=0))
        if slope == 0 or slope >= 1:
            return 1.0
        down, up = ((x - program.lower) / 2).clip(0, 1), ((program.upper - x) / 2).clip(0, 1)
        step = np.where((down > up) | ((down == up) & (gradient > 0)), -down, up)
        for length in PROBES:
            nearby = np.abs(program.objective_gradient(x + length * step)).max()
            if np.isfinite(nearby):
                return min(max(slope, float(nearby)), 1.0)
        return 1.0

    def row_scale(self) -> Array:
        """Factors under which IPOPT's absolute tolerances ask for what is checked here."""
        apart = np.nan_to_num(np.abs(np.minimum(self._above, self._below)), posinf=0)
        units = np.maximum(self._units, np.maximum(1e-6 * apart, 1e8 * ROUNDING * self._sizes))
        return np.append(self._program.row_scale[0] / self.objective_unit, 1 / units)
