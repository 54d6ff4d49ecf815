"""Coding categories at full rank, by the rule of R and formulaic.

The dummies of an interaction a:b span four separate *pieces*: the constant, a less its first level, b less its first
level, and the products of those two. In general there is a piece for each subset of a term's categories. A term takes
only the pieces that no earlier term has. Two of its pieces that differ by one category then join into one group of
columns, in which that category has all its levels. So "0 + a" has a dummy for every level, and "1 + a" lacks one.
"""

import itertools
from collections.abc import Hashable, Sequence

# A piece is known by the numeric factors that multiply it, and by its subset of categories.
Piece = tuple[frozenset[Hashable], frozenset[Hashable]]
# A group of columns: the categories in it, each with whether it drops its first level.
Coding = dict[Hashable, bool]


def subsets(categories: Sequence[Hashable]) -> list[frozenset[Hashable]]:
    """Return every subset of the categories, the smallest first."""
    sizes = range(len(categories) + 1)
    return [frozenset(subset) for size in sizes for subset in itertools.combinations(categories, size)]


def codings(numeric: frozenset[Hashable], categories: Sequence[Hashable], spanned: set[Piece]) -> list[Coding]:
    """Return the groups of columns that a term adds to the pieces in `spanned`, and add its pieces to that set.

    The term is the product of the `numeric` factors and the `categories`. If it adds nothing, the list is empty.
    """
    new = [subset for subset in subsets(categories) if (numeric, subset) not in spanned]
    spanned.update((numeric, subset) for subset in new)
    groups = [dict.fromkeys(subset, True) for subset in new]
    while joinable := _find_joinable(groups):
        smaller, larger, category = joinable
        larger[category] = False
        groups.remove(smaller)
    return groups


def _find_joinable(groups: list[Coding]) -> tuple[Coding, Coding, Hashable] | None:
    """Return two groups that differ only in a category that drops its first level, and that category, or None."""
    for smaller, larger in itertools.permutations(groups, 2):
        extra = larger.keys() - smaller.keys()
        if len(extra) == 1 and smaller.items() <= larger.items():
            category = extra.pop()
            if larger[category]:
                return smaller, larger, category
    return None
