"""Multiplying out an expression into a sum of products, so that factors of different kinds can be handled apart.

A survey statistic such as (income - prices)**2 varies by consumer and by product. Multiplied out, each of its terms is
a factor in consumers times a factor in products, and can be summed without an array that has both axes.
"""

import ast
from collections.abc import Callable
from dataclasses import dataclass, field

from mpecdemand.data.formulas import arithmetic

# Multiplying out can explode. An expression with more terms than this, or a higher power than the next, is kept whole.
# That changes no value: the two limits are judgements that trade many small sums against one large array.
MOST_TERMS = 400
HIGHEST_POWER = 4
# A larger constant may overflow a float, so it is kept whole and left for evaluation to deal with.
LARGEST_COEFFICIENT = 1e300


@dataclass(frozen=True, order=True)
class Factor:
    """A part of an expression that is not multiplied out.

    Factors are compared and sorted by `key`, which is the text of their `tree`. `axes` holds a letter for each axis
    that the factor varies along, such as consumers or products.
    """

    key: str
    axes: frozenset[str] = field(compare=False)
    tree: ast.expr = field(compare=False)


# Maps each product of factors, in sorted order, to its coefficient. The constant term has no factors.
Polynomial = dict[tuple[Factor, ...], float]


def expand(tree: ast.expr, axes_of: Callable[[str], str]) -> Polynomial:
    """Return an expression as a polynomial in factors. `axes_of` gives a letter for each axis of a name.

    Products are always split. A sum or a power along one axis is kept whole, since nothing is gained by splitting it.
    """
    axes = frozenset("".join(map(axes_of, arithmetic.names_in(tree))))
    is_mixed = len(axes) > 1
    whole: Polynomial = {(Factor(ast.dump(tree), axes, tree),): 1.0}
    match tree:
        case ast.Constant(value=int() | float() as number) if abs(number) < LARGEST_COEFFICIENT:
            expanded: Polynomial = {(): float(number)}
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            expanded = times({(): -1.0}, expand(operand, axes_of))
        case ast.BinOp(left=left, op=ast.Mult(), right=right):
            expanded = times(expand(left, axes_of), expand(right, axes_of))
        case ast.BinOp(left=left, op=ast.Div(), right=right) if not isinstance(left, ast.Constant):
            reciprocal = ast.BinOp(ast.Constant(1), ast.Div(), right)
            expanded = expand(ast.BinOp(left, ast.Mult(), reciprocal), axes_of)
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as op, right=right) if is_mixed:
            sign = 1.0 if isinstance(op, ast.Add) else -1.0
            expanded = expand(left, axes_of)
            for term, coefficient in expand(right, axes_of).items():
                expanded[term] = expanded.get(term, 0.0) + sign * coefficient
        case ast.BinOp(left=base, op=ast.Pow(), right=ast.Constant(value=int(power))) if (
            is_mixed and 0 < power <= HIGHEST_POWER
        ):
            expanded = times(*[expand(base, axes_of)] * power)
        case _:
            expanded = whole
    return expanded if len(expanded) <= MOST_TERMS else whole


def times(*polynomials: Polynomial) -> Polynomial:
    """Return the product of any number of polynomials, with like terms collected."""
    product: Polynomial = {(): 1.0}
    for polynomial in polynomials:
        extended: Polynomial = {}
        for left, left_coefficient in product.items():
            for right, right_coefficient in polynomial.items():
                term = tuple(sorted(left + right))
                extended[term] = extended.get(term, 0.0) + left_coefficient * right_coefficient
        product = extended
    return product
