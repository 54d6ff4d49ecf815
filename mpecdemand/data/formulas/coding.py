"""Coding categories at full rank, by the rule of R and formulaic.

A term's categories span one piece for each subset of them, in which those of the subset lack their first level. A term
takes the pieces that no earlier one has, and two pieces that differ by one category join, with all its levels.
"""

import itertools
from collections.abc import Hashable, Sequence

Piece = tuple[frozenset[Hashable], frozenset[Hashable]]  # Numeric factors, and categories.


def subsets(categories: Sequence[Hashable]) -> list[frozenset[Hashable]]:
    return [frozenset(own) for n in range(len(categories) + 1) for own in itertools.combinations(categories, n)]


def codings(
    numeric: frozenset[Hashable], categories: Sequence[Hashable], spanned: set[Piece]
) -> list[dict[Hashable, bool]]:
    """For each group of columns: the categories in it, with whether each drops its first level. `spanned` grows."""
    new = [own for own in subsets(categories) if (numeric, own) not in spanned]
    spanned.update((numeric, own) for own in new)
    pieces = [dict.fromkeys(own, True) for own in new]
    while True:
        for short, long in itertools.permutations(pieces, 2):
            extra = long.keys() - short.keys()
            if len(extra) == 1 and short.items() <= long.items() and long[added := extra.pop()]:
                long[added] = False
                pieces.remove(short)
                break
        else:
            return pieces
