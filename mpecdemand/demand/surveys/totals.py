"""Expectations of polynomials in a survey's factors, over markets, consumers and choices, as functions of theta.

Each is linear in a few features of the probabilities, which have no more than two large axes.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.limits import require_memory
from mpecdemand.common.threads import map_blocks
from mpecdemand.data.formulas.expansion import Factor, Polynomial
from mpecdemand.demand.surveys.design import Design
from mpecdemand.demand.surveys.names import evaluate, product
from mpecdemand.kernel.blocks import Block
from mpecdemand.kernel.choices import LogitChoices
from mpecdemand.kernel.implicit import MeanUtilities
from mpecdemand.kernel.markets import Markets
from mpecdemand.kernel.second_choices import all_probabilities, second_choice_terms
from mpecdemand.kernel.sums import Groups, LogitSums
from mpecdemand.kernel.tape import Tape, Traced
from mpecdemand.kernel.traced import Chosen, Trace

Term = tuple[Factor, ...]
KEPT_NUMBERS = 2**25


class Loadings:
    """One block's loadings: for each feature, an array with a leading axis of polynomials."""

    def __init__(self, design: Design, block: Block) -> None:
        self.design, self.block = design, block

    def _multiplier(self) -> Callable[[Iterable[Factor]], Array]:
        lookup = cache(partial(self.design.names.on, self.block))
        value = cache(lambda factor: evaluate(factor.tree, lookup))
        return lambda factors: product([np.ones((1, 1, 1, 1)), *map(value, factors)])


class SeparableLoadings(Loadings):
    """For the mixed logit, when every term is a consumer's value times a first choice's."""

    def __init__(self, design: Design, polynomials: list[Polynomial], block: Block) -> None:
        super().__init__(design, block)
        multiply, weights = (
            cache(self._multiplier()),
            np.broadcast_to(block.weights[:, 0], (len(block.rows), block.weights.shape[2])),
        )
        weights = weights * np.isin(block.markets, design.markets)[:, None]
        loadings: dict[Term, Array] = defaultdict(lambda: np.zeros((len(polynomials), *weights.shape)))
        for m, polynomial in enumerate(polynomials):
            for term, number in polynomial.items():
                own = multiply(tuple(factor for factor in term if "j" not in factor.axes))[:, 0, 0]
                loadings[tuple(factor for factor in term if "j" in factor.axes)][m] += number * _finite(own) * weights
        shape = len(block.rows), block.rows.shape[1] + 1
        values = _finite(np.stack([np.broadcast_to(multiply(term)[:, :, 0, 0], shape) for term in loadings], axis=1))
        self.groups = Groups.of((values[..., 1:] - values[..., :1]) * block.present[:, None])
        self.arrays = np.stack(list(loadings.values()), axis=2)
        self.constant, self.size = np.einsum("mtri,tr->m", self.arrays, values[..., 0]), self.arrays.size


class GeneralLoadings(Loadings):
    """For any demand and any terms. The features are the probabilities, and their sums over second choices."""

    def __init__(self, design: Design, polynomials: list[Polynomial], block: Block) -> None:
        super().__init__(design, block)
        multiply, shape = self._multiplier(), (len(block.rows), block.rows.shape[1] + 1, block.weights.shape[2])
        loadings: dict[Term, Array] = defaultdict(lambda: np.zeros((len(polynomials), *shape)))
        for m, polynomial in enumerate(polynomials):
            for term, number in polynomial.items():
                # A factor of both choices may need the first choice's conditions to hide where it has no value.
                crossed = any({"j", "k"} <= factor.axes for factor in term)
                later = tuple(f for f in term if "k" in f.axes or (crossed and f.axes == {"j"}))
                own = multiply(factor for factor in term if factor not in later or "k" not in factor.axes)
                loadings[later][m] += number * _finite(own[:, :, 0]) * block.weights
        self.arrays, self._seconds = list(loadings.values()), []
        for later in loadings:
            whole = any(len(factor.axes) == 3 for factor in later)
            require_memory(
                32.0 * block.cells * shape[1] * whole,
                "A term in the consumer and both choices at once",
                "Write it as products of simpler terms.",
            )
            by_consumer = [factor for factor in later if "i" in factor.axes and not whole]
            across, down = multiply(f for f in later if f not in by_consumer), multiply(by_consumer)
            self._seconds.append((_finite(across), _finite(down[:, 0])) if later else None)
        self.size = sum(own.size for own in self.arrays) + sum(own[0].size for own in self._seconds if own)

    def features(self, chosen: Chosen) -> list[Any]:
        probabilities, features = all_probabilities(chosen), []
        terms = (
            second_choice_terms(chosen, probabilities, self.design.groups[self.block.rows])
            if any(self._seconds)
            else []
        )
        for own in self._seconds:
            if own is None:
                features.append(probabilities)
            else:
                weighted = probabilities * own[1]
                features.append(
                    sum(factor * _over_seconds(allowed[..., None] * own[0], weighted) for factor, allowed in terms)
                )
        return features


def _over_seconds(weights: Array, values: Any) -> Any:
    if weights.shape[3] == 1:
        return weights[..., 0] @ values
    if not isinstance(values, Traced):
        return (weights * values[:, None]).sum(axis=2)
    return values.linear(
        lambda v: np.einsum("tjki,...tki->...tji", weights, v), lambda a: np.einsum("tjki,tji->tki", weights, a)
    )


def _finite(values: Array) -> Array:
    """`Design.ranges` has refused any that count, so these are where another factor of the term is zero."""
    return np.nan_to_num(values, nan=0.0, posinf=0.0, neginf=0.0)


class Totals:
    def __init__(self, design: Design, polynomials: list[Polynomial], utilities: MeanUtilities) -> None:
        self.design, self.polynomials, self.utilities = design, polynomials, utilities
        simple = all(
            len(factor.axes - {"k"}) == len(factor.axes) < 2 for p in polynomials for term in p for factor in term
        )
        self._separable = simple and design.problem.nests is None and not design.problem.tastes.pairs
        self._markets: Markets | None = None
        self._last: tuple[Array | None, int, Array, Array] = None, 0, np.empty(0), np.empty(0)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.design, self.polynomials, self.utilities)

    def at(self, theta: Array, order: int = 1) -> tuple[Array, Array]:
        """Their values and, for `order` 1, their slopes in theta."""
        delta = self.utilities(theta)
        if delta is not self._last[0] or order > self._last[1]:
            values, slopes = (np.sum(own, axis=0) for own in zip(*self._each(theta, order), strict=True))
            self._last = delta, order, values, slopes
        return self._last[2:]

    def curvature(self, theta: Array, weights: Array) -> Array:
        if not len(theta):
            return np.zeros((0, 0))
        pulled = np.zeros(len(self.utilities.shares))
        hessian = np.sum(self._each(theta, 1, weights, pulled), axis=0)
        return hessian if self._separable else hessian + self.utilities.hessian(theta, pulled)

    def _each(self, theta: Array, order: int, weights: Array | None = None, pulled: Any = None) -> list[Any]:
        """Each block's values and slopes or, given `weights`, its Hessian. Its gradient in delta goes in `pulled`."""
        utilities, markets, delta = self.utilities, self.utilities.markets, self.utilities(theta)
        directions = utilities.jacobian(theta) if order else np.zeros((len(delta), len(theta)))
        if markets is not self._markets:  # At first, and when the integration rule is refined.
            self._markets, self._kept = markets, dict[int, Any]()
            sampled = {
                b: own for b, own in enumerate(markets.blocks) if np.isin(own.markets, self.design.markets).any()
            }
            self._blocks = (
                sampled if self._separable else dict(enumerate(self.design.blocks(markets.blocks, len(theta))))
            )

        def in_block(b: int) -> Any:
            block, kind = self._blocks[b], SeparableLoadings if self._separable else GeneralLoadings
            loadings: Any = self._kept.get(b) or kind(self.design, self.polynomials, block)
            if loadings.size * len(self._blocks) <= KEPT_NUMBERS:
                self._kept[b] = loadings
            if isinstance(loadings, SeparableLoadings):
                choices = utilities.choices(b)
                assert isinstance(choices, LogitChoices)
                sums = LogitSums(Tape(len(theta) * order), slice(None), choices, block.gather(directions))
                feature = sums.over(loadings.groups, np.ones(block.rows.shape))
                if weights is None:
                    return _forward(sums.tape, [feature], [loadings.arrays], loadings.constant)
                return sums.run_backward(feature, np.tensordot(weights, loadings.arrays, axes=1), utilities, b)
            trace = Trace(markets.tastes, np.empty(0), theta, order > 0)
            features = loadings.features(trace.choices(block, block.gather(delta), block.gather(directions)))
            if weights is None:
                return _forward(trace.tape, features, loadings.arrays, 0.0)
            for feature, own in zip(features, loadings.arrays, strict=True):
                feature.receive(np.tensordot(weights, own, axes=1))
            hessian = trace.tape.run_backward(features[0], np.zeros((1, 1, 1)))
            block.scatter(np.asarray(trace.delta.adjoint)[..., 0], pulled)
            return hessian

        return map_blocks(in_block, list(self._blocks))


def _forward(tape: Tape, features: list[Traced], loadings: list[Array], constant: Array | float) -> tuple[Array, Array]:
    tape.steps.clear()
    pairs = [(feature, own.reshape(len(own), -1)) for feature, own in zip(features, loadings, strict=True)]
    values = np.sum([own @ feature.value.ravel() for feature, own in pairs], axis=0) + constant
    return values, np.sum([own @ feature.tangent.reshape(-1, own.shape[1]).T for feature, own in pairs], axis=0)
