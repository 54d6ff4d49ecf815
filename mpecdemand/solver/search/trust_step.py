"""One step of a trust region: the least of a quadratic within a radius, and within bounds."""

from collections.abc import Callable

import numpy as np

from mpecdemand.common.arrays import Array, Mask

# A step covers only this fraction of the way to a bound. A sigma of zero is always a stationary point, so landing on it
# at once would end the descent there.
TOWARD_BOUND = 0.9
# Within this many units of a bound, a step goes all the way.
TOUCHING = 0.02
# A gradient below this is rounding error, and does not hold an unknown against its bound.
NO_GRADIENT = 1e-9
# Eigenvalues are shifted to at least this fraction of the largest, which keeps a singular Hessian's step finite.
LEAST_EIGENVALUE = 1e-12
# An eigenvalue below minus this fraction of the largest is truly negative, and not rounding error.
NEGATIVE_EIGENVALUE = 1e-9
# The radius is a rough bound itself, so a step may pass it by this factor.
RADIUS_SLACK = 1.02
# Newton's method on the shift converges monotonically, within a few of these.
MOST_SHIFTS = 30

# Gives the step of the free unknowns, from their gradient, their Hessian, and the mask that marks them.
FreeStep = Callable[[Array, Array, Mask], Array]


def stop_short_of_bounds(
    free_step: FreeStep, gradient: Array, hessian: Array, below: Array, above: Array, free: Mask, touching: float
) -> Array:
    """Return the step that `free_step` gives the `free` unknowns, kept to below <= step <= above.

    Unknowns that the step would carry past a bound are stopped short of it, or on it if it is within `touching`, and
    the step is found again for the rest.
    """
    step = np.zeros(len(gradient))
    while free.any():
        remaining_gradient = (gradient + hessian[:, ~free] @ step[~free])[free]
        step[free] = free_step(remaining_gradient, hessian[np.ix_(free, free)], free)
        reachable = step.clip(below, above)
        blocked = free & (reachable != step)
        if not blocked.any():
            break
        step[blocked] = (reachable * np.where(np.abs(reachable) < touching, 1, TOWARD_BOUND))[blocked]
        free = free & ~blocked
    return step


def bounded_step(gradient: Array, hessian: Array, radius: float, below: Array, above: Array) -> Array:
    """Return a step s that lowers 2 gradient's + s'hessian s, about within the radius, and with below <= s <= above."""
    held = ((below >= 0) & (gradient > NO_GRADIENT)) | ((above <= 0) & (gradient < -NO_GRADIENT))
    roomier_side = 1.0 * (above > -below) - (above < -below)

    def free_step(free_gradient: Array, free_hessian: Array, free: Mask) -> Array:
        return _within_radius(free_gradient, free_hessian, radius, roomier_side[free])

    step = stop_short_of_bounds(free_step, gradient, hessian, below, above, ~held, TOUCHING)
    if (2 * gradient + hessian @ step) @ step < 0 or not gradient.any():
        return step
    # The bounds spoiled that step, so fall back on steepest descent.
    downhill = (-gradient * radius / np.linalg.norm(gradient)).clip(below, above)
    return downhill * min(1.0, -(gradient @ downhill) / max(downhill @ hessian @ downhill, 1e-300))


def _within_radius(gradient: Array, hessian: Array, radius: float, roomier_side: Array) -> Array:
    """Return the step that minimises the quadratic within the radius, by shifting the Hessian's eigenvalues.

    At a saddle the gradient gives no direction, so the step leaves by the side that has more room.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(hessian)
    largest = max(np.abs(eigenvalues).max(), 1e-30)
    downhill = -gradient @ eigenvectors
    shift = max(0.0, -eigenvalues[0]) + LEAST_EIGENVALUE * largest
    coordinates = downhill / (eigenvalues + shift)
    spare = radius**2 - coordinates @ coordinates
    if eigenvalues[0] < -NEGATIVE_EIGENVALUE * largest and spare > 0:
        coordinates[0] += np.sqrt(spare) * (1 if roomier_side @ eigenvectors[:, 0] >= 0 else -1)
    for _ in range(MOST_SHIFTS):
        length = np.linalg.norm(coordinates)
        if length <= RADIUS_SLACK * radius:
            break
        shift += (length / radius - 1) * length**2 / np.sum(coordinates**2 / (eigenvalues + shift))
        coordinates = downhill / (eigenvalues + shift)
    return eigenvectors @ coordinates
