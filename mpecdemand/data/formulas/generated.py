"""Instruments that formulas generate: sums over rivals, polynomials, and Gandhi and Houde's differentiation sets."""

import ast
import itertools
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError
from mpecdemand.data.formulas import arithmetic, derivatives
from mpecdemand.data.formulas.derivatives import Curve
from mpecdemand.data.formulas.terms import Column, Functions
from mpecdemand.data.tables.table import Table

IN_MARKET = ("others", "same_firm", "rivals")
GROUPS = (*IN_MARKET, *(f"{group}_in_{level}" for level in ("nest", "subnest") for group in IN_MARKET))
DIFFERENTIATION = ("local", "quadratic")
MOST_MONOMIALS = 2000

# Sums, over the other products of each row's group, of some function of the pair.
PairSum = Callable[..., Array]


class Generators:
    """No sum here forms the matrix of pairs, so memory is linear in the number of products."""

    def __init__(self, table: Table, firm: str, nests: Sequence[str] = ()) -> None:
        self.table, self.firm, self.nests = table, firm, nests
        self._monomials: set[str] = set()

    @property
    def functions(self) -> Functions:
        sums: dict[str, PairSum] = {"": _plain_sum, "local_": self._local_sum, "quadratic_": _quadratic_sum}
        own = {kind + group: partial(self._over, sums[kind], group) for kind in sums for group in GROUPS}
        return derivatives.FUNCTIONS | own

    def made(self, column: Column) -> bool:
        """Whether the column is generated, and so may be dropped if it turns out degenerate."""
        calls = {arithmetic.called(node) for factor in column.factors for node in ast.walk(factor)}
        return column.name in self._monomials or bool(calls & (set(self.functions) - set(derivatives.FUNCTIONS)))

    def expand(self, tree: ast.expr) -> list[ast.expr]:
        name = arithmetic.called(tree)
        if not isinstance(tree, ast.Call) or name not in (*GROUPS, *DIFFERENTIATION, "polynomial"):
            return [tree]
        if name == "polynomial":
            return self._polynomial(tree.args, _keyword(tree, "degree", 2))
        if name in GROUPS:
            return [tree] if len(tree.args) < 2 or tree.keywords else [_call(name, x) for x in tree.args]
        arguments: list[tuple[ast.expr, ...]] = [(x,) for x in tree.args]
        if _keyword(tree, "interact", False):
            arguments += (
                itertools.product(tree.args, repeat=2) if name == "local" else itertools.combinations(tree.args, 2)
            )
        groups = IN_MARKET[1:] if self.table.has(self.firm) else IN_MARKET[:1]
        return [_call(f"{name}_{group}", *each) for group in groups for each in arguments]

    def _polynomial(self, variables: list[ast.expr], degree: int) -> list[ast.expr]:
        degrees = (itertools.combinations_with_replacement(variables, d) for d in range(1, degree + 1))
        products = list(itertools.islice(itertools.chain.from_iterable(degrees), MOST_MONOMIALS + 1))
        if not 0 < len(products) <= MOST_MONOMIALS:
            raise InputError(f"polynomial() must make from 1 to {MOST_MONOMIALS} columns. Change its degree.")
        monomials = []
        for product in products:
            powers = [x if n == 1 else ast.BinOp(x, ast.Pow(), ast.Constant(n)) for x, n in Counter(product).items()]
            monomials.append(reduce(lambda a, b: ast.BinOp(a, ast.Mult(), b), powers))
        self._monomials |= {ast.unparse(monomial) for monomial in monomials}
        return monomials

    def _over(self, pair_sum: PairSum, group: str, *columns: Curve) -> Curve:
        values = [np.broadcast_to(column.value, len(self.table)) for column in columns]
        (who, _, level), codes = group.partition("_in_"), self.table.markets.codes
        if (depth := ["", "nest", "subnest"].index(level)) > len(self.nests):
            raise InputError(
                f"{group}() needs the problem to have {'nests' if depth == 1 else 'two levels of nests'}. Give nest."
            )
        for name in self.nests[:depth]:
            codes = self.table.labels(name).within(codes)
        if who == "others":
            return Curve(pair_sum(codes, *values))
        firms = self.table.labels(self.firm).within(codes)
        if who == "same_firm":
            return Curve(pair_sum(firms, *values))
        # A monopolist has no rivals, whatever rounding leaves of the difference.
        has_rivals = np.bincount(codes)[codes] > np.bincount(firms)[firms]
        return Curve((pair_sum(codes, *values) - pair_sum(firms, *values)) * has_rivals)

    def _local_sum(self, groups: Indices, x: Array, y: Array | None = None) -> Array:
        """How many products lie within one standard deviation of differences in x, or their summed difference in y."""
        markets = self.table.markets.codes
        sizes = np.bincount(markets)
        radius = np.sqrt(_quadratic_sum(markets, x).sum() / max(sizes @ (sizes - 1), 1))
        # Complex numbers sort by their real part and then their imaginary part: here by group and then x.
        keys = groups + 1j * x
        order = np.argsort(keys)
        low = np.searchsorted(keys[order], keys - 1j * radius, side="right")
        high = np.maximum(np.searchsorted(keys[order], keys + 1j * radius, side="left"), low)
        if y is None:
            return np.maximum(high - low - 1.0, 0)
        centred = _centred(groups, y)
        running = np.append(0, np.cumsum(centred[order]))
        return (running[high] - running[low] - (high - low) * centred) * (high - low > 1)


def _centred(groups: Indices, x: Array) -> Array:
    return x - (np.bincount(groups, x) / np.bincount(groups))[groups]


def _plain_sum(groups: Indices, x: Array) -> Array:
    return np.bincount(groups, x)[groups] - x


def _quadratic_sum(groups: Indices, x: Array, y: Array | None = None) -> Array:
    product = _centred(groups, x) * _centred(groups, x if y is None else y)
    return np.bincount(groups)[groups] * product + np.bincount(groups, product)[groups]


def _call(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name), list(arguments), [])


def _keyword(call: ast.Call, name: str, default: int) -> int:
    for keyword in call.keywords:
        if (
            keyword.arg != name
            or not isinstance(keyword.value, ast.Constant)
            or not isinstance(keyword.value.value, int)
        ):
            raise InputError(f"'{ast.unparse(call)}' takes only the option {name}, as in {name}={default}.")
        return keyword.value.value
    return default
