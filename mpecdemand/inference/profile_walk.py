"""The end of an interval that inverts a test: walk along a profile until the verdict changes, then narrow the gap.

A profile holds one quantity at a value, fits everything else, and tests the point that results. The walks return a
`Bracket`, which has an accepted value on one side of the edge and a rejected one on the other. Each fit starts from
the last accepted point, which is the nearest one that is known to be sound.

Where the accepted set is the feasible set of a smooth model, a solver can find its end at once. That is in
`estimators.extremes`.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from mpecdemand.common.arrays import Array

# An interpolated value keeps this fraction of the bracket's width from each of its ends. So every probe removes at
# least that much of the bracket, however curved the profile is.
INTERPOLATION_MARGIN = 0.1
# Interpolation gives up after this many probes. It needs only a few where the excess is nearly linear, so this bounds
# the work where the excess jumps.
MOST_INTERPOLATIONS = 12


@dataclass(frozen=True)
class Probe:
    """The test's verdict with the quantity held at `value`, and the `point` at which everything else was fitted.

    `excess` is the test's statistic less its critical value, on any scale that keeps the sign. It is NaN if the fit
    failed.
    """

    value: float
    excess: float
    point: Array

    @property
    def failed(self) -> bool:
        """Whether the fit failed, so that nothing was tested."""
        return bool(np.isnan(self.excess))

    @property
    def accepted(self) -> bool:
        """Whether the value is in the set. A failed fit counts as a rejection."""
        return not self.failed and bool(self.excess <= 0)


# A profile takes the value at which to hold the quantity, and a point from which to start the fit.
Profile = Callable[[float, Array], Probe]


@dataclass(frozen=True)
class Bracket:
    """An accepted probe, and a rejected one beyond it. `outside` is None if the walk found no edge."""

    inside: Probe
    outside: Probe | None = None

    def with_probe(self, probe: Probe) -> "Bracket":
        """Return the bracket with a new probe in place of the end that has the same verdict."""
        return replace(self, inside=probe) if probe.accepted else replace(self, outside=probe)


def walk_out(profile: Profile, origin: Probe, values: Iterable[float]) -> Bracket:
    """Try values ever farther from an accepted origin, and return the bracket at the first that is rejected.

    This finds the nearest edge, so it suits a set without gaps. Each fit starts close to its answer.
    """
    bracket = Bracket(origin)
    for value in values:
        probe = profile(value, bracket.inside.point)
        bracket = bracket.with_probe(probe)
        if not probe.accepted:
            break
    return bracket


def walk_in(profile: Profile, origin: Probe, values: Iterable[float]) -> Bracket:
    """Try values ever nearer to an accepted origin, and return the bracket at the first that is accepted.

    This finds the farthest edge, so it spans any gaps in the set, though it misses a piece that lies wholly between
    two of the values. If even the first value is accepted, the bracket has no outside.
    """
    bracket = Bracket(origin)
    for value in values:
        probe = profile(value, bracket.inside.point)
        bracket = bracket.with_probe(probe)
        if probe.accepted:
            break
    return bracket


def bisect_edge(profile: Profile, bracket: Bracket, times: int) -> Bracket:
    """Halve a bracket so many times, and return it. This uses only the verdicts, so the excess may have any shape."""
    for _ in range(times):
        assert bracket.outside is not None
        middle = (bracket.inside.value + bracket.outside.value) / 2
        bracket = bracket.with_probe(profile(middle, bracket.inside.point))
    return bracket


def interpolate_edge(profile: Profile, bracket: Bracket, origin: Probe, precision: float) -> float:
    """Return the value in a bracket at which the excess is zero, by the method of false position.

    This takes fewer probes than bisection if the excess is nearly linear. It stops when the edge is known to within
    `precision` times its distance from the origin, or the excess is within `precision` times that at the origin.
    """
    for _ in range(MOST_INTERPOLATIONS):
        inside, outside = bracket.inside, bracket.outside
        assert outside is not None
        width = outside.value - inside.value
        fraction = 0.0 if outside.failed else np.divide(inside.excess, inside.excess - outside.excess)
        value = inside.value + np.clip(fraction, INTERPOLATION_MARGIN, 1 - INTERPOLATION_MARGIN) * width
        if abs(width) / 2 <= precision * abs(outside.value - origin.value):
            break
        probe = profile(value, inside.point)
        if abs(probe.excess) <= precision * abs(origin.excess):
            break
        bracket = bracket.with_probe(probe)
    return float(value)
