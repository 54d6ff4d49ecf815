"""A survey's statistics in the model: their values, derivatives in theta, and sampling covariance."""

import itertools
from collections.abc import Callable

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import NumericalError
from mpecdemand.data.formulas.expansion import Polynomial, times
from mpecdemand.demand.surveys.design import Design
from mpecdemand.demand.surveys.totals import Totals
from mpecdemand.kernel.tape import Tape, Traced

AT_ONCE = 40


class FittedStatistics:
    """`totals_of` gives the expectations of polynomials, under some inverse of the shares."""

    def __init__(self, design: Design, totals_of: Callable[[Design, list[Polynomial]], Totals]) -> None:
        self.design, self._totals_of = design, totals_of
        self.totals = totals_of(design, [times(design.sampling, part) for part in design.parts])

    def _traced(self, totals: Array) -> tuple[Tape, list[Traced]]:
        tape, identity = Tape(len(totals)), np.eye(len(totals))[..., None, None, None]
        leaves = [Traced(tape, np.full((1, 1, 1), total), own) for total, own in zip(totals, identity, strict=True)]
        pairs = zip(self.design.statistics, self.design.places, strict=True)
        return tape, [statistic.of([leaves[p] for p in places]) for statistic, places in pairs]

    def _gradients(self, totals: Array) -> Array:
        """Of the statistics in the totals."""
        with np.errstate(all="ignore"):
            return np.array([own.tangent.ravel() for own in self._traced(totals)[1]])

    def values(self, theta: Array) -> Array:
        totals, pairs = self.totals.at(theta, 0)[0], zip(self.design.statistics, self.design.places, strict=True)
        with np.errstate(all="ignore"):
            values = np.array([statistic.of(totals[places]) for statistic, places in pairs])
        for m in np.flatnonzero(~np.isfinite(values)):
            raise NumericalError(f"'{self.design.statistics[m].text}' has no value at these parameters.")
        return values

    def slopes(self, theta: Array) -> Array:
        totals, slopes = self.totals.at(theta)
        return self._gradients(totals) @ slopes

    def curvature(self, theta: Array, weights: Array) -> Array:
        totals, slopes = self.totals.at(theta)
        tape, statistics = self._traced(totals)
        total = sum(
            (own * weight for own, weight in zip(statistics[1:], weights[1:], strict=True)), statistics[0] * weights[0]
        )
        bend = tape.run_backward(total, np.ones((1, 1, 1)))
        return slopes.T @ bend @ slopes + self.totals.curvature(theta, total.tangent.ravel())

    def covariance(self, theta: Array) -> Array:
        """For one observation, by the delta method. Each statistic is free of scale, so its influence has mean zero."""
        design, count = self.design, len(self.design.parts)
        pairs = itertools.combinations_with_replacement(design.parts, 2)
        products = [design.sampling, *(times(design.sampling, a, b) for a, b in pairs)]
        chunks = (products[first : first + AT_ONCE] for first in range(0, len(products), AT_ONCE))
        totals = np.concatenate([self._totals_of(design, chunk).at(theta, 0)[0] for chunk in chunks])
        squares, gradients = np.zeros((count, count)), self._gradients(self.totals.at(theta, 0)[0])
        squares[np.triu_indices(count)] = totals[1:]
        return totals[0] * gradients @ (squares + np.triu(squares, 1).T) @ gradients.T
