"""The joint probability of a first choice, and of a second one once the first's group is taken away.

In arrays here the outside good is product 0. The probability of (j, k) for consumer i is a sum of one or two terms
factor[j, i] * allowed[j, k] * probabilities[k, i], so no array has all three axes.
"""

from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.kernel.choices import NEVER_CHOSEN
from mpecdemand.kernel.tape import Traced
from mpecdemand.kernel.traced import Chosen

TINY = 1e-30  # Keeps a ratio of two vanished probabilities finite.


def with_outside(values: Any, first: float) -> Any:
    """With a row on top that holds `first`."""
    if isinstance(values, Traced):
        widths = ((0, 0), (1, 0), (0, 0))
        padded = values.linear(lambda v: np.pad(v, ((0, 0),) * (v.ndim - 3) + widths), lambda a: a[:, 1:])
        return padded + first * (np.arange(padded.value.shape[1]) == 0)[:, None]
    return np.concatenate([np.full((len(values), 1, values.shape[2]), first), values], axis=1)


def all_probabilities(chosen: Chosen) -> Any:
    inside, is_outside = chosen.probabilities, 1.0 * (np.arange(chosen.block.rows.shape[1] + 1) == 0)[:, None]
    return with_outside(inside, 1.0) - inside.sum(axis=-2, keepdims=True) * is_outside


def second_choice_terms(chosen: Chosen, probabilities: Any, groups: Indices) -> list[tuple[Any, Array]]:
    """`groups` holds a code for each product. With nests, a group must lie inside one."""
    block = chosen.block
    removed = _same(np.where(block.present, groups, -1))
    if block.nests is None:
        return [(probabilities / ((1 - removed) @ probabilities + TINY), 1 - removed)]
    mates = _same(block.nests.codes[0])
    left = mates * (1 - removed)
    open_to = block.present[..., None] & (True if block.barriers is None else block.barriers > NEVER_CHOSEN)
    emptied = 1.0 * (left @ with_outside(1.0 * open_to, 1.0) == 0)
    # What remains of the nest, as a fraction of the sum inside its inclusive value, and then of the nest's odds.
    remaining = left @ with_outside(chosen.within, 1.0) + emptied
    odds, nest = remaining ** with_outside(chosen.scale, 1.0) * (1 - emptied), mates @ probabilities
    total, in_group = (1 - mates) @ probabilities + nest * odds + TINY, probabilities / (removed @ probabilities + TINY)
    return [(in_group * nest * (1.0 - odds) / total, 1 - mates), (in_group * (odds / remaining / total - 1.0), left)]


def _same(codes: Indices) -> Array:
    own = np.pad(codes, ((0, 0), (1, 0)), constant_values=-2)
    return (own[:, :, None] == own[:, None]).astype(float)
