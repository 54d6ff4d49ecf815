"""Expectations of polynomials in a survey's factors, over markets, consumers and choices, as functions of theta."""

from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.smooth import Evaluation, EvaluationPoint, HessianSweep, Smooth
from mpecdemand.common.threads import map_blocks
from mpecdemand.data.formulas.expansion import Polynomial
from mpecdemand.demand.surveys.design import SurveyDesign
from mpecdemand.demand.surveys.loadings import GeneralLoadings, SeparableLoadings, is_separable
from mpecdemand.kernel.blocks import Block
from mpecdemand.kernel.by_markets import ByMarkets
from mpecdemand.kernel.choices import LogitChoices
from mpecdemand.kernel.markets import Markets
from mpecdemand.kernel.mean_utilities import InvertedShares, UtilityAdjoint
from mpecdemand.kernel.sums import LogitSums
from mpecdemand.kernel.tape import Tape, Traced
from mpecdemand.kernel.traced import Trace

# Loadings are kept between evaluations while they hold fewer numbers than this, which is 256 MB. Past that they are
# made again for each block, which is slower but bounds the memory.
KEPT_NUMBERS = 2**25


class Expectations(Smooth):
    """Each polynomial's sum over the sampled markets, weighted by consumers' weights and choice probabilities.

    In the mixed logit, terms that are a consumer's value times a first choice's take a fast path through
    `kernel.sums`. All others are traced through every probability.
    """

    uses_earlier_evaluation = True

    def __init__(self, design: SurveyDesign, polynomials: list[Polynomial], utilities: Smooth) -> None:
        super().__init__(len(polynomials), [utilities])
        self.design = design
        self.polynomials = polynomials
        self.is_separable = is_separable(design, polynomials)
        self._blocks = ByMarkets[dict[int, Block]]()
        self._loadings = ByMarkets[dict[int, Any]]()

    def evaluate(self, point: EvaluationPoint) -> Evaluation:
        near = point.near(self)
        return near if near and near.arguments[0] is point.of(self.arguments[0]) else super().evaluate(point)

    def value(self, at: Evaluation) -> Array:
        inverted = at.arguments[0]

        def in_block(b: int) -> Array:
            tape, features, arrays, constant = self._features(inverted, b, differentiate=False)[1:]
            tape.steps.clear()
            pairs = zip(features, arrays, strict=True)
            return sum((array.reshape(self.size, -1) @ feature.value.ravel() for feature, array in pairs), constant)

        return sum(self._each_block(inverted, in_block), np.zeros(self.size))

    def jacobian(self, at: Evaluation) -> Array:
        inverted = at.arguments[0]
        n_theta = inverted.theta_jacobian.shape[1]

        def in_block(b: int) -> Any:
            tape, features, arrays, _ = self._features(inverted, b, differentiate=True)[1:]
            tape.steps.clear()
            pairs = zip(features, arrays, strict=True)
            return sum(
                array.reshape(self.size, -1) @ feature.tangent.reshape(n_theta, -1).T for feature, array in pairs
            )

        jacobian = np.zeros((self.size, len(at.x)))
        if n_theta:
            jacobian[:, self.inputs] = sum(self._each_block(inverted, in_block))
        return jacobian

    def backward(self, at: Evaluation, weights: Array, sweep: HessianSweep) -> None:
        inverted = at.arguments[0]
        on_delta = np.zeros(len(inverted.theta_jacobian))

        def in_block(b: int) -> tuple[Array, UtilityAdjoint]:
            source, tape, features, arrays, _ = self._features(inverted, b, differentiate=True)
            adjoints = [np.tensordot(weights, array, axes=1) for array in arrays]
            if isinstance(source, LogitSums):
                hessian, gradient = source.backward(features[0], adjoints[0])
                return hessian, inverted.utility_adjoint(b, gradient)
            for feature, adjoint in zip(features, adjoints, strict=True):
                feature.receive(adjoint)
            hessian = tape.run_backward(features[0], np.zeros((1, 1, 1)))
            self._sampled(inverted.markets)[b].scatter(np.asarray(source.delta.adjoint)[..., 0], on_delta)
            return hessian, UtilityAdjoint()

        for hessian, adjoint in self._each_block(inverted, in_block):
            sweep.add_block(self.inputs, hessian)
            sweep.add(inverted, adjoint)
        sweep.add(inverted, on_delta)

    def _sampled(self, markets: Markets) -> dict[int, Block]:
        """Return the blocks to sum over. The fast path keeps the inversion's own, so that it can use their choices."""

        def choose() -> dict[int, Block]:
            if not self.is_separable:
                return dict(enumerate(self.design.blocks(markets.blocks, markets.tastes.n_theta)))
            return {b: block for b, block in enumerate(markets.blocks) if np.isin(block.markets, sampled).any()}

        sampled = self.design.markets
        return self._blocks.get(markets, choose)

    def _each_block(self, inverted: InvertedShares, function: Any) -> list[Any]:
        self._loadings.get(inverted.markets, dict)  # Made here, once, and not by each thread.
        return map_blocks(function, list(self._sampled(inverted.markets)))

    def _features(
        self, inverted: InvertedShares, b: int, differentiate: bool
    ) -> tuple[LogitSums | Trace, Tape, list[Traced], list[Array], Any]:
        """Return what traced one block, its tape, its features, their loadings, and the constant that they add to."""
        markets = inverted.markets
        blocks, kept = self._sampled(markets), self._loadings.get(markets, dict)
        block, n_theta = blocks[b], len(inverted.theta)
        kind = SeparableLoadings if self.is_separable else GeneralLoadings
        loadings: Any = kept.get(b) or kind(self.design, self.polynomials, block)
        if loadings.size * len(blocks) <= KEPT_NUMBERS:
            kept[b] = loadings
        if self.is_separable:
            choices = inverted.choices(b)
            assert isinstance(choices, LogitChoices)
            directions = inverted.directions(b) if differentiate else np.zeros((*block.rows.shape, n_theta))
            sums = LogitSums(Tape(n_theta * differentiate), slice(None), choices, directions)
            feature = sums.over(loadings.groups, np.ones(block.rows.shape))
            return sums, sums.tape, [feature], [loadings.arrays], loadings.constant
        trace = Trace(markets.tastes, np.empty(0), inverted.theta, differentiate)
        moves = block.gather(inverted.theta_jacobian) if differentiate else None
        features = loadings.features(trace.choices(block, block.gather(inverted.value), moves))
        return trace, trace.tape, features, loadings.arrays, 0.0
