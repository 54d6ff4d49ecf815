"""A survey's expectations as functions of the mean utilities as variables, for the full formulation.

They are the sums of `expectations.py`, which reaches the mean utilities through the share inversion instead.
"""

import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.data.formulas.expansion import Polynomial
from mpecdemand.demand.surveys.design import SurveyDesign
from mpecdemand.demand.surveys.loadings import GeneralLoadings, SeparableLoadings, is_separable
from mpecdemand.kernel.blocks import Block, blocks_of
from mpecdemand.kernel.choices import LogitChoices
from mpecdemand.kernel.explicit import LocalPoint, Piece, TracedMarket, TracedPiece, one_by_one
from mpecdemand.kernel.factorisation import diagonal
from mpecdemand.kernel.markets import Markets
from mpecdemand.kernel.tape import Traced
from mpecdemand.kernel.tastes import Tastes


def expectation_pieces(design: SurveyDesign, polynomials: list[Polynomial], markets: Markets) -> list[Piece]:
    """Return the sampled markets' parts of each polynomial's expectation. Their only parameters are theta."""
    blocks = blocks_of(markets.blocks, design.markets)
    if is_separable(design, polynomials):
        return [SeparableExpectations(design, polynomials, block, markets.tastes) for block in blocks]
    return [TracedExpectations(design, polynomials, block, markets.tastes) for block in one_by_one(blocks)]


def _every_output(polynomials: list[Polynomial], block: Block) -> Indices:
    """Send each market's entry for a polynomial to that polynomial's output."""
    return np.tile(np.arange(len(polynomials)), (len(block.rows), 1))


class TracedExpectations(TracedPiece):
    """One market's part of the expectations, for any demand and any terms."""

    def __init__(self, design: SurveyDesign, polynomials: list[Polynomial], block: Block, tastes: Tastes) -> None:
        super().__init__(block, tastes, _every_output(polynomials, block))
        self.loadings = GeneralLoadings(design, polynomials, block)

    def entries(self, market: TracedMarket, point: LocalPoint) -> Traced:
        pairs = zip(self.loadings.features(market.chosen), self.loadings.arrays, strict=True)
        first, *others = (_loaded(feature, array) for feature, array in pairs)
        return sum(others, first)


def _loaded(feature: Traced, loadings: Array) -> Traced:
    """Return each polynomial's sum of its loadings times one market's feature, as (1, 1, polynomials)."""
    matrix = loadings.reshape(len(loadings), -1)
    return feature.linear(
        lambda values: values.reshape(*values.shape[:-2], 1, matrix.shape[1]) @ matrix.T,
        lambda adjoint: (adjoint @ matrix).reshape(feature.value.shape),
    )


class SeparableExpectations(Piece):
    """One block's part of the expectations in the mixed logit, where they are linear in the probabilities."""

    def __init__(self, design: SurveyDesign, polynomials: list[Polynomial], block: Block, tastes: Tastes) -> None:
        super().__init__(block, tastes, _every_output(polynomials, block))
        self.loadings = SeparableLoadings(design, polynomials, block)

    def at(self, point: LocalPoint) -> "_SeparableAt":
        return _SeparableAt(self.loadings, LogitChoices(self.block, self.tastes, point.theta, point.delta))


class _SeparableAt:
    """Separable expectations at one point. Their derivatives all follow from a gradient in the utilities."""

    def __init__(self, loadings: SeparableLoadings, choices: LogitChoices) -> None:
        self.loadings = loadings
        self.choices = choices

    def value(self) -> Array:
        features = self.loadings.groups.sums(np.ones((1, *self.choices.delta.shape)), self.choices.probabilities)[0]
        values = np.einsum("mtri,tri->tm", self.loadings.arrays, features)
        values[0] += self.loadings.constant  # It is the whole block's, and the markets are summed.
        return values

    def jacobian(self) -> Array:
        choices = self.choices
        rows = []
        for on_features in self.loadings.arrays:
            gradient = self._in_utilities(on_features)
            in_coefficients = (choices.block.x.mT @ gradient)[:, choices.tastes.characteristic]
            rows.append(np.hstack([np.vecdot(in_coefficients, choices.coefficient_derivatives), gradient.sum(axis=2)]))
        return np.stack(rows, axis=1)

    def hessian(self, weights: Array) -> Array:
        gradient = self._in_utilities(np.einsum("tm,mtri->tri", weights, self.loadings.arrays))
        cross, in_theta = self.choices.theta_hessian_from_gradient(gradient)
        half = gradient @ self.choices.probabilities.mT
        in_delta = -half - half.mT
        diagonal(in_delta)[:] += gradient.sum(axis=2)
        corner = np.zeros((len(weights), *in_theta.shape))
        corner[0] = in_theta
        return np.block([[corner, cross.mT], [cross, in_delta]])

    def _in_utilities(self, on_features: Array) -> Array:
        """Return the gradient in the utilities of a weighted sum of the features, as (markets, products, consumers)."""
        probabilities = self.choices.probabilities
        gradient = self.loadings.groups.spread(on_features) * probabilities
        gradient -= probabilities * gradient.sum(axis=1, keepdims=True)
        return gradient
