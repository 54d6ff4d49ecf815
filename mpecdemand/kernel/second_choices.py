"""The joint probability of a first choice, and of a second one once the first's group of products is taken away.

The group is usually the first choice alone, and may be, say, its whole brand. In the arrays here the outside good is
product 0, so their axis of "choices" is one longer than a block's axis of products.

The probability that consumer i chooses j and then k is a sum of one or two terms of the form

    factor[j, i] * allowed[j, k] * probabilities[k, i],

so no array needs all three axes. The functions take traced arrays or arrays of Pyomo expressions alike.
"""

from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.kernel.choices import NEVER_CHOSEN
from mpecdemand.kernel.tape import Traced
from mpecdemand.kernel.traced import Chosen

# This is added to denominators, so that a ratio of two probabilities that have underflowed is zero and not NaN. It is
# far below any probability that matters, and its inverse cube, which a second derivative needs, does not overflow.
TINY = 1e-30

# The outside good is a group and a nest by itself. Products have codes from 0, and the padding has -1.
OUTSIDE_CODE = -2


def with_outside(values: Any, first: float) -> Any:
    """Turn (markets, products, n) into (markets, choices, n), by putting the outside good's value `first` on top."""
    if not isinstance(values, Traced):
        return np.concatenate([np.full((len(values), 1, values.shape[2]), first), values], axis=1)

    def add_row(array: Array) -> Array:
        leading = ((0, 0),) * (array.ndim - 2)  # Tangents have one more leading axis than values.
        return np.pad(array, (*leading, (1, 0), (0, 0)))

    padded = values.linear(add_row, lambda adjoint: adjoint[:, 1:])
    return padded + first * (np.arange(padded.value.shape[1]) == 0)[:, None]


def all_probabilities(chosen: Chosen) -> Any:
    """Return the probabilities with the outside good's, 1 - sum_j P[j, i], on top, as (markets, choices, consumers)."""
    inside = chosen.probabilities
    is_outside = 1.0 * (np.arange(chosen.block.rows.shape[1] + 1) == 0)[:, None]
    return with_outside(inside, 1.0) - inside.sum(axis=-2, keepdims=True) * is_outside


def second_choice_terms(chosen: Chosen, probabilities: Any, groups: Indices) -> list[tuple[Any, Array]]:
    """Return the terms of the joint probability of two choices, each as a pair (factor, allowed).

    `probabilities` is from `all_probabilities`, and `groups` holds a code for each product, as (markets, products).
    Each factor is (markets, choices, consumers), and each `allowed` is (markets, choices, choices), of zeros and ones.

    In the mixed logit there is one term. With G for the group of j, and k outside G, the probability is
    P[j] * P[k] / (1 - P[G]), since taking G away raises the other probabilities in proportion.
    """
    removed = _same_code(np.where(chosen.block.present, groups, -1))
    if chosen.block.nests is None:
        return [(probabilities / ((1 - removed) @ probabilities + TINY), 1 - removed)]
    return _nested_terms(chosen, probabilities, removed)


def _nested_terms(chosen: Chosen, probabilities: Any, removed: Array) -> list[tuple[Any, Array]]:
    """Return the nested logit's two terms: for a second choice in another nest, and for one in the same nest.

    Each group G must lie inside one nest h. Those who choose k once G is gone, and did not before, had chosen in G, and
    P[j] / P[G] of them had chosen j. So the joint probability is P[j] / P[G] times the rise in the probability of k.

    Let r be the probability, given h, of the products that remain in h. Taking G away multiplies the odds of h by
    r^(1 - rho), and the logit's denominator by total = 1 - P[h] + P[h] * r^(1 - rho). Then P[k] is multiplied by
    1 / total if k is in another nest, and by r^(1 - rho) / r / total if k is in h.
    """
    block = chosen.block
    assert block.nests is not None
    same_nest = _same_code(block.nests.codes[0])
    left_in_nest = same_nest * (1 - removed)

    # Where nothing that the consumer can buy is left, r is zero and its power has no derivative. There r is replaced by
    # one, and the odds are set to zero afterward.
    available = block.present[..., None] & (
        True if block.log_availability is None else block.log_availability > NEVER_CHOSEN
    )
    emptied = 1.0 * (left_in_nest @ with_outside(1.0 * available, 1.0) == 0)
    remaining = left_in_nest @ with_outside(chosen.within, 1.0) + emptied
    odds = remaining ** with_outside(chosen.scale, 1.0) * (1 - emptied)

    nest_probability = same_nest @ probabilities
    total = (1 - same_nest) @ probabilities + nest_probability * odds + TINY
    within_group = probabilities / (removed @ probabilities + TINY)
    to_other_nests = within_group * nest_probability * (1.0 - odds) / total
    to_same_nest = within_group * (odds / remaining / total - 1.0)
    return [(to_other_nests, 1 - same_nest), (to_same_nest, left_in_nest)]


def _same_code(codes: Indices) -> Array:
    """From codes of (markets, products), return one where two choices share a code, as (markets, choices, choices)."""
    padded = np.pad(codes, ((0, 0), (1, 0)), constant_values=OUTSIDE_CODE)
    return (padded[:, :, None] == padded[:, None]).astype(float)
