"""The thresholds at which a point counts as optimal, and the units in which a row's violation is measured.

These decide `converged`. IPOPT's own tests are absolute, in the scaling of the start. Ours are relative, at the answer,
so the two cannot agree exactly. Each of ours is `MARGIN` times a tolerance that IPOPT is given in
`options.DEFAULTS`, so that a well-scaled answer which satisfies IPOPT also satisfies us.
"""

import numpy as np

from mpecdemand.common.arrays import Array

# One digit between IPOPT's tolerances and ours. It is a judgement: with less, sound answers would be solved again over
# a small difference in units, and with more, we would accept answers that are much worse than we asked for.
MARGIN = 10
# The largest violation of a row or a bound, in the units of `row_units`. It is MARGIN times IPOPT's `constr_viol_tol`.
FEASIBLE = 1e-7
# The largest share of the Lagrangian's gradient that may fail to cancel. It is MARGIN times IPOPT's `acceptable_tol`.
STATIONARY = 1e-6
# The error that is put down to rounding, as a share of the sum of the magnitudes of a row's terms. No solver can meet
# a row more closely than it can be computed. Each operation errs by up to half of the machine's precision, and a term
# passes through several. The factor 16 is a judgement, which allows for those and forgives about the last digit only.
ROUNDING = 16 * float(np.finfo(float).eps)


def row_units(bodies: Array, lower: Array, upper: Array, steepness: Array) -> Array:
    """Return the unit in which each unscaled row's violation is measured, which is the stricter of two.

    One is the row's own unit: 1, or its nearer bound if that is larger. The other is `steepness`, the row's largest
    derivative. A violation divided by that is how far a variable must move to mend it, so a row cannot be made to pass
    by multiplying it by a tiny number. A row with no derivative uses its bound instead, or 1 if the bound is zero.
    """
    bound = np.abs(np.where(bodies - lower < upper - bodies, lower, upper))
    bound[~np.isfinite(bound)] = 0
    if_flat = np.where(bound > 0, bound, 1.0)
    return np.minimum(np.maximum(bound, 1), np.where(steepness > 0, steepness, if_flat))


def violations(bodies: Array, lower: Array, upper: Array, units: Array, sizes: Array) -> Array:
    """Return how far each row is outside its bounds, in `units`. That is infinite for a row that is undefined.

    `sizes` holds the sum of the magnitudes of each row's terms, whose rounding error is forgiven.
    """
    with np.errstate(all="ignore"):
        outside = np.maximum(lower - bodies, bodies - upper)
        gaps = np.maximum(outside - ROUNDING * sizes, 0) / units
    return np.where(np.isfinite(bodies), gaps, np.inf)
