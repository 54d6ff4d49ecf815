"""When a row holds."""

import numpy as np

from mpecdemand.common.arrays import Array

FEASIBLE = 1e-7
STATIONARY = 1e-6
ROUNDING = 16 * float(np.finfo(float).eps)


def row_units(bodies: Array, lower: Array, upper: Array, steepness: Array) -> Array:
    """What each unscaled row's violation is measured in: its own units or its gradient, whichever is the smaller."""
    bound = np.abs(np.where(bodies - lower < upper - bodies, lower, upper))
    bound[~np.isfinite(bound)] = 0
    flat = np.where(bound > 0, bound, 1.0)
    return np.minimum(np.maximum(bound, 1), np.where(steepness > 0, steepness, flat))


def violations(bodies: Array, lower: Array, upper: Array, units: Array, sizes: Array) -> Array:
    """`sizes` are the magnitudes of the rows' terms, whose rounding error is forgiven."""
    with np.errstate(all="ignore"):
        gaps = (np.maximum(lower - bodies, bodies - upper) - ROUNDING * sizes).clip(0) / units
    return np.where(np.isfinite(bodies), gaps, np.inf)
