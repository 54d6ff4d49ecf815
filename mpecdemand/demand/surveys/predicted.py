"""A survey's statistics as the model predicts them, with their derivatives and their sampling covariance."""

import itertools
from collections.abc import Callable

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import NumericalError
from mpecdemand.common.smooth import Evaluation, HessianSweep, Smooth, WarmStart
from mpecdemand.data.formulas.expansion import Polynomial, times
from mpecdemand.demand.surveys.design import SurveyDesign
from mpecdemand.demand.surveys.expectations import Expectations
from mpecdemand.kernel.markets import Markets
from mpecdemand.kernel.mean_utilities import MeanUtilities
from mpecdemand.kernel.tape import Tape, Traced

# A covariance needs an expectation for each pair of a survey's parts. Their loadings are made this many at a time, so
# that they take no more memory than those of a large survey's own statistics.
AT_ONCE = 40

# Gives the expectations of some polynomials, whether the markets are here or on a cluster.
ExpectationsOf = Callable[[SurveyDesign, list[Polynomial]], Smooth]


class SurveyGaps(Smooth):
    """Each of a survey's statistics in the model, less its `observed` value.

    A statistic, such as a conditional mean, is a simple function of a few expectations, which are the argument.
    """

    def __init__(self, design: SurveyDesign, expectations_of: ExpectationsOf, observed: Array | float = 0.0) -> None:
        self.polynomials = [times(design.sampling, part) for part in design.parts]
        names = [statistic.text for statistic in design.statistics]
        super().__init__(len(names), [expectations_of(design, self.polynomials)], names=names)
        self.design = design
        self.observed = observed + np.zeros(self.size)

    def value(self, at: Evaluation) -> Array:
        with np.errstate(all="ignore"):
            values = np.array(self.statistics_of(list(at.arguments[0].value)))
        if not np.isfinite(values).all():
            undefined = self.names[int(np.argmin(np.isfinite(values)))]
            raise NumericalError(f"'{undefined}' has no value at these parameters.")
        return values - self.observed

    def jacobian(self, at: Evaluation) -> Array:
        return self._in_expectations(at) @ at.arguments[0].jacobian

    def backward(self, at: Evaluation, weights: Array, sweep: HessianSweep) -> None:
        expectations = at.arguments[0]
        tape, statistics = self._traced(expectations.value)
        terms = [statistic * weight for statistic, weight in zip(statistics, weights, strict=True)]
        total = sum(terms[1:], terms[0])
        hessian = tape.run_backward(total, np.ones((1, 1, 1)))
        sweep.hessian += expectations.jacobian.T @ hessian @ expectations.jacobian
        sweep.add(expectations, total.tangent.ravel())

    def statistics_of(self, expectations: list) -> list:
        """Return each statistic, given the expectations as numbers, traced arrays or Pyomo variables."""
        pairs = zip(self.design.statistics, self.design.part_indices, strict=True)
        return [statistic.of([expectations[k] for k in indices]) for statistic, indices in pairs]

    def covariance(self, expectations_of: ExpectationsOf, evaluate: Callable[[Smooth], Evaluation]) -> Array:
        """Return the statistics' sampling covariance for one observation, by the delta method.

        No statistic changes if all its expectations are scaled alike, so its influence has a mean of zero, and the
        parts' second moments need no centring.
        """
        design, count = self.design, len(self.design.parts)
        pairs = itertools.combinations_with_replacement(design.parts, 2)
        products = [design.sampling, *(times(design.sampling, a, b) for a, b in pairs)]
        chunks = (products[first : first + AT_ONCE] for first in range(0, len(products), AT_ONCE))
        totals = np.concatenate([evaluate(expectations_of(design, chunk)).value for chunk in chunks])
        second_moments = np.zeros((count, count))
        second_moments[np.triu_indices(count)] = totals[1:]
        second_moments += np.triu(second_moments, 1).T
        gradients = self._in_expectations(evaluate(self))
        return totals[0] * gradients @ second_moments @ gradients.T

    def _traced(self, expectations: Array) -> tuple[Tape, list[Traced]]:
        tape = Tape(len(expectations))
        tangents = np.eye(len(expectations))[..., None, None, None]
        leaves = [Traced(tape, np.full((1, 1, 1), e), t) for e, t in zip(expectations, tangents, strict=True)]
        return tape, self.statistics_of(leaves)

    def _in_expectations(self, at: Evaluation) -> Array:
        """Return the derivative of each statistic in each expectation."""
        with np.errstate(all="ignore"):
            return np.array([statistic.tangent.ravel() for statistic in self._traced(at.arguments[0].value)[1]])


def predicted_statistics(design: SurveyDesign, markets: Markets, shares: Array, theta: Array, delta: Array) -> Array:
    """Return a survey's statistics at known taste parameters, given the mean utilities that match the shares there."""
    utilities = MeanUtilities(markets, shares)
    gaps = SurveyGaps(design, lambda design, polynomials: Expectations(design, polynomials, utilities))
    return WarmStart.after(utilities.guess(theta, delta)).evaluate(gaps, theta).value
