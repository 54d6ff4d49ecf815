"""Multiplying out an expression into a sum of products, so that factors of different kinds can be handled apart."""

import ast
from collections.abc import Callable
from dataclasses import dataclass, field

from mpecdemand.data.formulas import arithmetic

MOST_TERMS, HIGHEST_POWER = 400, 4


@dataclass(frozen=True, order=True)
class Factor:
    """A part that is not multiplied out. `axes` holds a letter for each axis that it varies along."""

    key: str
    axes: frozenset[str] = field(compare=False)
    tree: ast.expr = field(compare=False)


Polynomial = dict[tuple[Factor, ...], float]


def expand(tree: ast.expr, axes_of: Callable[[str], str]) -> Polynomial:
    """Products are always split. A sum along one axis is kept whole, since nothing is gained by splitting it."""
    axes = frozenset("".join(map(axes_of, arithmetic.names_in(tree))))
    whole: Polynomial = {(Factor(ast.dump(tree), axes, tree),): 1.0}
    match tree:
        case ast.Constant(value=int() | float() as number) if abs(number) < 1e300:
            return {(): float(number)}
        case ast.UnaryOp(op=ast.USub(), operand=a):
            return times({(): -1.0}, expand(a, axes_of))
        case ast.BinOp(left=a, op=ast.Mult(), right=b):
            own = times(expand(a, axes_of), expand(b, axes_of))
        case ast.BinOp(left=a, op=ast.Div(), right=b) if not isinstance(a, ast.Constant):
            own = expand(ast.BinOp(a, ast.Mult(), ast.BinOp(ast.Constant(1), ast.Div(), b)), axes_of)
        case ast.BinOp(left=a, op=ast.Add() | ast.Sub() as op, right=b) if len(axes) > 1:
            own, sign = expand(a, axes_of), 1.0 if isinstance(op, ast.Add) else -1.0
            for term, number in expand(b, axes_of).items():
                own[term] = own.get(term, 0.0) + sign * number
        case ast.BinOp(left=a, op=ast.Pow(), right=ast.Constant(value=int(n))) if (
            len(axes) > 1 and 0 < n <= HIGHEST_POWER
        ):
            own = times(*[expand(a, axes_of)] * n)
        case _:
            return whole
    return own if len(own) <= MOST_TERMS else whole


def times(*polynomials: Polynomial) -> Polynomial:
    product: Polynomial = {(): 1.0}
    for polynomial in polynomials:
        earlier, product = product, {}
        for left, a in earlier.items():
            for right, b in polynomial.items():
                term = tuple(sorted(left + right))
                product[term] = product.get(term, 0.0) + a * b
    return product
