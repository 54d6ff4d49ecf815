"""Choice probabilities in their generic form, which runs on NumPy arrays, traced arrays and Pyomo expressions.

Every array has three axes, (markets, products, consumers), of which any may have length one. Pyomo expressions come
in NumPy arrays of objects, one market at a time and without padding. `choices.py` and `nested.py` hold the fast form
of the same probabilities, for numbers only, and a test holds the two equal.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError
from mpecdemand.kernel.blocks import Block
from mpecdemand.kernel.nest_levels import Nest
from mpecdemand.kernel.tape import Traced
from mpecdemand.kernel.tastes import Tastes


@dataclass(frozen=True)
class Level:
    """One level of the tree of choices: a level of nests, or at the top the whole market.

    A level's branches are the products if it is the innermost, and otherwise the nests of the level below. Values
    that belong to a nest or a branch are repeated for each of its products.
    """

    codes: Indices | None  # (markets, products): each product's nest, or None for the whole market.
    scale: Any  # One less the nesting parameter, as (markets, products, 1), or None for the whole market.
    within: Any  # The probability of each product, given its nest.
    branch: Any = None  # The probability of each product's branch, given its nest.
    inclusive: Any = None  # The expected utility of the best choice in the nest.


class Fork(NamedTuple):
    """The choice that is made at one level of the tree: among the branches of each nest."""

    level: int  # Counted from the innermost, which is zero.
    nests: Indices | None  # (markets, products): each product's nest, or None for the whole market.
    branches: Indices | None  # Likewise its branch, or None if the branches are the products themselves.
    scale: Any  # As in `Level`.


# Takes the branches' values at a fork, and returns their probabilities and the nests' inclusive values.
Logit = Callable[[Any, Fork], tuple[Any, Any]]


def same_group(codes: Indices) -> Array:
    """Return a (markets, products, products) array that is one for pairs with equal codes, and otherwise zero."""
    return (codes[:, :, None] == codes[:, None]).astype(float)


def utilities_of(block: Block, tastes: Tastes, delta: Any, coefficients: Any, taste: Callable[[int], Any]) -> Any:
    """Return each consumer's utility from each product, without the logit error.

    That is delta + x'coefficients + the pair terms + log(availability). `delta` is (markets, products, 1), and
    `taste(p)` gives theta[p].
    """
    utilities = block.x @ coefficients + delta
    for p, term in tastes.pair_terms(block.x, block.pairs):
        utilities = utilities + taste(p) * term
    if block.log_availability is not None:
        utilities = utilities + block.log_availability
    return utilities


def numeric_logit(values: Any, fork: Fork) -> tuple[Any, Any]:
    """The `Logit` for NumPy and traced arrays. It subtracts each nest's largest value, so that nothing overflows."""
    _, nests, branches, scale = fork
    # A branch's value is repeated for each of its products, and must count only once in a sum.
    fractions = None if branches is None else 1 / same_group(branches).sum(axis=1, keepdims=True)
    if nests is None:
        largest = np.maximum(_numbers(values).max(axis=1, keepdims=True), 0)
        odds = _exp(values - largest)
        inside = odds.sum(axis=-2, keepdims=True) if fractions is None else fractions @ odds
        total = inside + np.exp(-largest)
        return odds / total, _log(total) + largest
    scaled = values / scale
    largest = Nest(nests, np.ones(1), np.ones(1)).reduce(_numbers(scaled), np.maximum)
    odds = _exp(scaled - largest)
    members = same_group(nests) if fractions is None else same_group(nests) * fractions
    total = members @ odds
    return odds / total, scale * (_log(total) + largest)


@dataclass(frozen=True)
class SymbolicLogit:
    """The `Logit` for Pyomo expressions, in which a branch's probability is exp((value - inclusive value) / scale).

    The inclusive values are variables of the model, which keeps every expression short. The caller supplies them by
    `inclusive_values(values, fork, products)`, which is called once for each nest in the order of their codes, with
    the (branches, consumers) values and the nest's columns of the block. It returns one entry for each consumer, and
    the caller must also declare what defines them. `exp` exponentiates an array of expressions.
    """

    exp: Callable[[Any], Any]
    inclusive_values: Callable[[np.ndarray, Fork, Indices], np.ndarray]

    def __call__(self, values: Any, fork: Fork) -> tuple[Any, Any]:
        _, nests, branches, scale = fork
        n_products = values.shape[1]
        nest_codes = np.zeros(n_products, dtype=int) if nests is None else nests[0]
        branch_codes = np.arange(n_products) if branches is None else branches[0]
        probabilities = np.empty(values.shape, dtype=object)
        inclusive = np.empty(values.shape, dtype=object)
        for code in np.unique(nest_codes):
            rows = np.flatnonzero(nest_codes == code)
            # One product stands for each branch, and the others share its expression.
            _, firsts, branch_of_row = np.unique(branch_codes[rows], return_index=True, return_inverse=True)
            branch_values = values[0, rows[firsts]]
            inclusive[0, rows] = self.inclusive_values(branch_values, fork, rows)
            gaps = branch_values - inclusive[0, rows[0]]
            if scale is not None:
                gaps = gaps / scale[0, rows[0]]
            probabilities[0, rows] = self.exp(gaps)[branch_of_row]
        return probabilities, inclusive


def choose(block: Block, utilities: Any, scales: Sequence[Any], logit: Logit = numeric_logit) -> list[Level]:
    """Return the levels of the nested logit from the innermost out. The last one's `within` is the probabilities.

    `scales` has an entry for each level of nests. At each level, consumers make a logit choice among a nest's
    branches, and the nest's inclusive value becomes its value as a branch of the next. At the top the outside good
    joins in, with a value of zero. Without nests, that is the only level.
    """
    nest_codes = [] if block.nests is None else list(block.nests.codes)
    levels: list[Level] = []
    values = utilities
    for codes, scale in zip([*nest_codes, None], [*scales, None], strict=True):
        below = levels[-1] if levels else None
        branch, values = logit(values, Fork(len(levels), codes, None if below is None else below.codes, scale))
        within = branch if below is None else below.within * branch
        levels.append(Level(codes, scale, within, branch, values))
    return levels


# Given some sums as (consumers,) expressions and the products that use them, returns what is to stand for the sums.
Abbreviate = Callable[[np.ndarray, Indices], np.ndarray]


def weighted_sums(weights: Array, values: Any, abbreviate: Abbreviate | None = None) -> Any:
    """Return weights @ values, for constant (markets, products, products) weights.

    With Pyomo expressions, terms of no weight are left out, and equal rows of `weights`, such as those of one firm's
    products, share one sum. `abbreviate` may then put variables in the place of the sums.
    """
    if not _is_symbolic(values):
        return weights @ values
    distinct, row_kinds = np.unique(weights[0], axis=0, return_inverse=True)
    sums = np.empty((1, weights.shape[1], values.shape[2]), dtype=object)
    for kind, row in enumerate(distinct):
        users = np.flatnonzero(row_kinds.ravel() == kind)
        total = (row[row != 0, None] * values[0, row != 0]).sum(axis=0)
        sums[0, users] = total if abbreviate is None else abbreviate(total, users)
    return sums


def solve(matrices: Any, sides: Any) -> Any:
    """Solve each market's linear system, given (markets, n, n) matrices and (markets, n, columns) right-hand sides.

    A singular matrix raises `numpy.linalg.LinAlgError`. Pyomo expressions are refused.
    """
    if _is_symbolic(matrices) or _is_symbolic(sides):
        raise InputError("This model needs the inverse of a matrix, so it has no algebraic form.")
    if not isinstance(sides, Traced):
        return matrices.solve(sides) if isinstance(matrices, Traced) else np.linalg.solve(matrices, sides)
    return solve(matrices, np.eye(sides.value.shape[1])[None]) @ sides


def _is_symbolic(values: Any) -> bool:
    return isinstance(values, np.ndarray) and values.dtype == object


def _numbers(values: Any) -> Array:
    return values.value if isinstance(values, Traced) else values


def _exp(values: Any) -> Any:
    return values.exp() if isinstance(values, Traced) else np.exp(values)


def _log(values: Any) -> Any:
    return values.log() if isinstance(values, Traced) else np.log(values)
