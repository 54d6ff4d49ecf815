"""The contraction of Berry, Levinsohn and Pakes, accelerated by SQUAREM.

The contraction repeats delta <- delta + log S - log s(delta), where S holds the observed shares. It needs no Jacobian,
but it converges only linearly, and slowly when the outside share is small. SQUAREM takes two such steps, r and then
r + v, and extrapolates along them to

    delta + 2 * a * r + a^2 * v,    with the length a = |r| / |v|.

A length of one gives the two plain steps. If the errors shrank by a constant factor, this length would land on the
solution.
"""

import numpy as np

from mpecdemand.common.arrays import Array, Mask
from mpecdemand.kernel.choices import Choices
from mpecdemand.kernel.factorisation import Solve
from mpecdemand.kernel.inversion.target import EPSILON, TOLERANCE, Target

# The most rounds, of three evaluations each. It is generous, since no safeguard follows this method.
MOST_ROUNDS = 5000

# The largest error in log shares that counts as solved. A linear method stops just inside its tolerance, and further
# from the solution than its last step suggests, so this is tighter than the tolerance of Newton's method.
CONTRACTION_TOLERANCE = 0.1 * TOLERANCE

# A step smaller than about EPSILON * |delta| cannot change delta, so a few times that is added to the tolerance.
ROUNDING_PER_UTILITY = 4 * EPSILON

# The limit on the length starts at one, and is multiplied by this whenever it binds. So a long extrapolation is tried
# only after shorter ones have given finite shares.
LIMIT_GROWTH = 4


def contraction(choices: Choices, target: Target, solve: Solve | None = None) -> tuple[Choices, Mask]:
    """Invert the shares, starting from the delta of `choices`. `solve` is not used.

    Return the choices at the solution, and a mask of (markets,) that is true where none was found.
    """
    # With nests, log shares respond to delta up to 1 / (1 - rho) times as much, so the steps are shortened to match.
    damping = 1.0
    if target.block.nests is not None:
        damping = min(1.0, 1 - choices.theta[choices.tastes.n_tastes :].max())

    def step(delta: Array) -> Array:
        return damping * target.log_gap(choices.moved(delta))

    delta = choices.delta
    limit = np.ones((len(delta), 1))
    for _ in range(MOST_ROUNDS):
        first = step(delta)
        error = np.abs(first).max(axis=1) / damping
        tolerance = CONTRACTION_TOLERANCE + ROUNDING_PER_UTILITY * np.abs(delta).max(axis=1) / damping
        failed = ~(error <= tolerance)  # Written so that NaN also fails.
        if not (failed & np.isfinite(error)).any():
            break

        second = step(delta + first)
        difference = second - first
        ratio = np.sqrt((first**2).sum(axis=1, keepdims=True) / (difference**2).sum(axis=1, keepdims=True))
        length = np.clip(np.nan_to_num(ratio, nan=1.0), 1, limit)
        extrapolated = delta + 2 * length * first + length**2 * difference
        extrapolated += step(extrapolated)  # One plain step steadies the extrapolation.

        # A market whose extrapolation overflowed takes the two plain steps, and its limit starts again.
        finite = np.isfinite(extrapolated).all(axis=1, keepdims=True)
        limit = np.where(finite, np.where(length == limit, LIMIT_GROWTH * limit, limit), 1)
        delta = np.where(failed[:, None], np.where(finite, extrapolated, delta + first + second), delta)
    return choices.moved(delta), failed
