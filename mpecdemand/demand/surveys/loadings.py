"""The weights that turn choice probabilities into expectations of polynomials in a survey's factors.

An expectation is a sum over markets, consumers, first choices and perhaps second choices. Each is linear in a few
features of the probabilities, and those weights are its loadings. Neither has more than two large axes, so no array of
consumers by first choices by second choices is made unless a term truly needs it.

A factor's `axes` say what it varies with: "i" for the consumer, "j" for the first choice and "k" for the second.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.limits import require_memory
from mpecdemand.data.formulas.expansion import Factor, Polynomial
from mpecdemand.demand.surveys.design import SurveyDesign
from mpecdemand.demand.surveys.names import evaluate, product
from mpecdemand.kernel.blocks import Block
from mpecdemand.kernel.second_choices import all_probabilities, second_choice_terms
from mpecdemand.kernel.sums import Groups
from mpecdemand.kernel.tape import Traced
from mpecdemand.kernel.traced import Chosen

Term = tuple[Factor, ...]


def is_separable(design: SurveyDesign, polynomials: list[Polynomial]) -> bool:
    """Say whether demand is the mixed logit, and every term is a consumer's value times a first choice's."""
    factors = [factor for polynomial in polynomials for term in polynomial for factor in term]
    simple = all("k" not in factor.axes and len(factor.axes) < 2 for factor in factors)
    return simple and design.problem.nests is None and not design.problem.tastes.pairs


class Loadings:
    """One block's loadings: for each feature, an array with a leading axis of polynomials."""

    def __init__(self, design: SurveyDesign, block: Block) -> None:
        self.design, self.block = design, block

    def _multiplier(self) -> Callable[[Iterable[Factor]], Array]:
        """Return a function that multiplies factors, as (markets, first choices, second choices, consumers)."""
        lookup = cache(partial(self.design.names.on, self.block))
        value = cache(lambda factor: evaluate(factor.tree, lookup))
        return lambda factors: product([np.ones((1, 1, 1, 1)), *map(value, factors)])


class SeparableLoadings(Loadings):
    """The loadings in the mixed logit, when every term is a consumer's value times a first choice's.

    The features are then each consumer's expectations of a few values of the first choice. `groups` holds those values
    less the outside good's, `arrays` is (polynomials, markets, features, consumers), and `constant` is what the
    outside good's values add to each expectation.
    """

    def __init__(self, design: SurveyDesign, polynomials: list[Polynomial], block: Block) -> None:
        super().__init__(design, block)
        multiply = cache(self._multiplier())
        weights = np.broadcast_to(block.weights[:, 0], (len(block.rows), block.weights.shape[2]))
        weights = weights * np.isin(block.markets, design.markets)[:, None]
        loadings: dict[Term, Array] = defaultdict(lambda: np.zeros((len(polynomials), *weights.shape)))
        for m, polynomial in enumerate(polynomials):
            for term, number in polynomial.items():
                of_consumer = multiply(tuple(factor for factor in term if "j" not in factor.axes))[:, 0, 0]
                of_choice = tuple(factor for factor in term if "j" in factor.axes)
                loadings[of_choice][m] += number * _finite(of_consumer) * weights
        shape = len(block.rows), block.rows.shape[1] + 1
        values = _finite(np.stack([np.broadcast_to(multiply(term)[:, :, 0, 0], shape) for term in loadings], axis=1))
        self.groups = Groups.of((values[..., 1:] - values[..., :1]) * block.present[:, None])
        self.arrays = np.stack(list(loadings.values()), axis=2)
        self.constant = np.einsum("mtri,tr->m", self.arrays, values[..., 0])
        self.size = self.arrays.size


class GeneralLoadings(Loadings):
    """The loadings for any demand and any terms.

    The features are the probabilities, and their sums over second choices. `arrays` has one entry for each feature, as
    (polynomials, markets, first choices, consumers), where choice 0 is the outside good.
    """

    def __init__(self, design: SurveyDesign, polynomials: list[Polynomial], block: Block) -> None:
        super().__init__(design, block)
        multiply = self._multiplier()
        shape = (len(block.rows), block.rows.shape[1] + 1, block.weights.shape[2])
        loadings: dict[Term, Array] = defaultdict(lambda: np.zeros((len(polynomials), *shape)))
        for m, polynomial in enumerate(polynomials):
            for term, number in polynomial.items():
                # A factor of both choices may need the first choice's conditions to hide where it has no value.
                crossed = any({"j", "k"} <= factor.axes for factor in term)
                later = tuple(f for f in term if "k" in f.axes or (crossed and f.axes == {"j"}))
                earlier = multiply(factor for factor in term if factor not in later or "k" not in factor.axes)
                loadings[later][m] += number * _finite(earlier[:, :, 0]) * block.weights
        self.arrays = list(loadings.values())
        # For each feature, its values by both choices and by the consumer, or None if it has no second choice.
        self._seconds: list[tuple[Array, Array] | None] = []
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
        self.size = sum(array.size for array in self.arrays) + sum(pair[0].size for pair in self._seconds if pair)

    def features(self, chosen: Chosen) -> list[Any]:
        """Return the features of these choices, which may be traced arrays or arrays of Pyomo expressions."""
        probabilities = all_probabilities(chosen)
        groups = self.design.groups[self.block.rows]
        terms = second_choice_terms(chosen, probabilities, groups) if any(self._seconds) else []
        features = []
        for pair in self._seconds:
            if pair is None:
                features.append(probabilities)
                continue
            by_choices, by_consumer = pair
            weighted = probabilities * by_consumer
            features.append(
                sum(factor * _over_seconds(allowed[..., None] * by_choices, weighted) for factor, allowed in terms)
            )
        return features


def _over_seconds(weights: Array, values: Any) -> Any:
    """Return the sum over second choices k of weights[t, j, k, i] * values[t, k, i]."""
    if weights.shape[3] == 1:
        return weights[..., 0] @ values
    if not isinstance(values, Traced):
        return (weights * values[:, None]).sum(axis=2)
    return values.linear(
        lambda v: np.einsum("tjki,...tki->...tji", weights, v), lambda a: np.einsum("tjki,tji->tki", weights, a)
    )


def _finite(values: Array) -> Array:
    """Return the values with zero for any that is not finite.

    The survey has already been refused if such a value counts, so these lie where another factor of the term is zero.
    """
    return np.nan_to_num(values, nan=0.0, posinf=0.0, neginf=0.0)
