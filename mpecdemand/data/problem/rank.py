"""Refusing terms that are collinear, with a message that says what they are collinear with."""

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, listing
from mpecdemand.common.linear_algebra import DEPENDENT, dependent_columns, lengths, triangle
from mpecdemand.data.problem.effects import Effects


def require_independent(argument: str, names: list[str], x: Array, absorbed: Array, effects: Effects) -> None:
    """Raise an error about the first term that the earlier terms and the `effects` span.

    `x` holds the terms as (rows, terms), and `absorbed` holds their residuals on the effects. What remains of a term
    is judged beside its length in `x`, since of a fully absorbed term only rounding error remains. `argument` is the
    argument of `Problem` that listed the terms.
    """
    upper = triangle(absorbed)
    sizes = lengths(x)
    dependent = dependent_columns(upper, sizes)
    if dependent:
        k = min(dependent)
        reason = why_redundant(upper[:, k], sizes[k], [names[j] for j in dependent[k]], effects)
        raise InputError(f"The term '{names[k]}' {reason}. Remove it from {argument}.")


def why_redundant(absorbed: Array, size: float, partners: list[str], effects: Effects) -> str:
    """Return the reason that a term adds nothing, as the middle of a sentence.

    `size` is the term's length, and `absorbed` is any vector as long as its residual on the effects. `partners` names
    the earlier terms that span it.
    """
    if size == 0:
        return "is zero in every row"
    if np.linalg.norm(absorbed) <= DEPENDENT * size:
        return f"is fully absorbed by the effects of {listing(effects.dimensions)}"
    return f"is collinear with {listing(partners)}" + (" and the absorbed effects" if effects else "")
