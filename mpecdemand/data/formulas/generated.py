"""Instruments that formulas generate: sums over rivals, polynomials, and Gandhi and Houde's differentiation sets.

A call such as rivals(x, w) or local(x) stands for several columns. It is first expanded into one call for each, such
as rivals(x) and rivals(w), and those are then evaluated like any other function in a formula.
"""

import ast
import itertools
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError
from mpecdemand.data.formulas import arithmetic, derivatives
from mpecdemand.data.formulas.columns import Column, Functions
from mpecdemand.data.formulas.derivatives import Curve
from mpecdemand.data.formulas.terms import columns_of
from mpecdemand.data.tables.table import Table

# Which other products a sum runs over: all of them, those with the same owner, or those with another.
RELATIONS = ("others", "same_firm", "rivals")
# The ending of a function's name that confines its sum to the market, to the nest, or to the inner nest.
SCOPES = ("", "_in_nest", "_in_subnest")
# The name of each plain sum, with its relation and the number of levels of nests that confine it.
GROUPS = {relation + scope: (relation, depth) for depth, scope in enumerate(SCOPES) for relation in RELATIONS}
DIFFERENTIATION = ("local", "quadratic")

# The number of monomials explodes with the degree. This limit is a judgement: far more than a model can use, and
# small enough that a mistyped degree is refused at once.
MOST_MONOMIALS = 2000

# Takes each row's group and one or two columns. Returns, for each row, a sum over the other rows of its group.
PairSum = Callable[..., Array]


class Generators:
    """The functions that generate instruments from a table of products, whose owners and nests are in named columns.

    No sum forms the matrix of all pairs, so memory is linear in the number of products.
    """

    def __init__(self, table: Table, firm: str, nests: Sequence[str] = ()) -> None:
        self.table = table
        self.firm = firm
        self.nests = nests

    @property
    def functions(self) -> Functions:
        """Every function that an expanded formula may call: the usual ones, and sums such as local_rivals."""
        return derivatives.FUNCTIONS | self._sums

    @property
    def _sums(self) -> dict[str, Callable[..., Curve]]:
        """The sums over other products, by name."""
        pair_sums: dict[str, PairSum] = {"": _plain_sum, "local_": self._local_sum, "quadratic_": _quadratic_sum}
        return {
            prefix + group: partial(self._sum_over, pair_sum, group)
            for prefix, pair_sum in pair_sums.items()
            for group in GROUPS
        }

    def read(
        self, formula: str | Sequence[str], role: str, absorbed: Sequence[str] = ()
    ) -> tuple[list[Column], set[str]]:
        """Return the columns of a formula for instruments, and the names of those that were generated.

        A generated column is a monomial of polynomial(), or involves a sum over other products. The user did not
        choose it by itself, so it may be dropped if it is degenerate. No intercept is added. `role` and `absorbed`
        are as in `columns_of`.
        """
        generated: set[str] = set()

        def expand_and_record(tree: ast.expr) -> list[ast.expr]:
            trees = self.expand(tree)
            if arithmetic.called(tree) == "polynomial":
                generated.update(map(ast.unparse, trees))
            return trees

        columns = columns_of(formula, self.table, role, intercept=False, expand=expand_and_record, absorbed=absorbed)
        sums = self._sums
        for column in columns:
            if any(arithmetic.called(node) in sums for factor in column.factors for node in ast.walk(factor)):
                generated.add(column.name)
        return columns, generated

    def expand(self, tree: ast.expr) -> list[ast.expr]:
        """Return one expression for each column that a call stands for. Any other expression is returned alone."""
        if not isinstance(tree, ast.Call):
            return [tree]
        name = arithmetic.called(tree)
        if name == "polynomial":
            return _monomials(tree.args, _keyword(tree, "degree", 2))
        if name in DIFFERENTIATION:
            return self._differentiation_calls(name, tree)
        if name in GROUPS and len(tree.args) > 1 and not tree.keywords:
            return [_call(name, argument) for argument in tree.args]
        return [tree]

    def _differentiation_calls(self, name: str, call: ast.Call) -> list[ast.expr]:
        """Expand local() or quadratic() into sums over the firm's products and over its rivals', or over all others."""
        arguments: list[tuple[ast.expr, ...]] = [(x,) for x in call.args]
        if _keyword(call, "interact", False):
            # The quadratic sum is symmetric in its two columns, and the local sum is not.
            if name == "local":
                arguments += itertools.product(call.args, repeat=2)
            else:
                arguments += itertools.combinations(call.args, 2)
        relations = ("same_firm", "rivals") if self.table.has(self.firm) else ("others",)
        return [_call(f"{name}_{relation}", *each) for relation in relations for each in arguments]

    def _sum_over(self, pair_sum: PairSum, group: str, *columns: Curve) -> Curve:
        """Evaluate `pair_sum` of some columns over the products that `group`, a key of GROUPS, names."""
        values = [np.broadcast_to(column.value, len(self.table)) for column in columns]
        relation, depth = GROUPS[group]
        if depth > len(self.nests):
            needed = "nests" if depth == 1 else "two levels of nests"
            raise InputError(f"{group}() needs the problem to have {needed}. Give nest.")
        scope = self.table.markets.codes
        for name in self.nests[:depth]:
            scope = self.table.labels(name).within(scope)
        if relation == "others":
            return Curve(pair_sum(scope, *values))
        firms = self.table.labels(self.firm).within(scope)
        if relation == "same_firm":
            return Curve(pair_sum(firms, *values))
        # A monopolist has no rivals, whatever rounding leaves of the difference.
        has_rivals = np.bincount(scope)[scope] > np.bincount(firms)[firms]
        return Curve((pair_sum(scope, *values) - pair_sum(firms, *values)) * has_rivals)

    def _local_sum(self, groups: Indices, x: Array, y: Array | None = None) -> Array:
        """Return, for each product j, the number of others k in its group with |x[k] - x[j]| below a radius.

        The radius is the standard deviation of those differences over all pairs of products that share a market. With
        `y`, the result is the sum of y[k] - y[j] over those neighbours.
        """
        markets = self.table.markets.codes
        sizes = np.bincount(markets)
        n_pairs = max(sizes @ (sizes - 1), 1)
        radius = np.sqrt(_quadratic_sum(markets, x).sum() / n_pairs)
        # Complex numbers sort by their real part and then their imaginary part: here by group and then x. In that
        # order a product's neighbours, and the product itself, are the run from `low` up to `high`.
        keys = groups + 1j * x
        order = np.argsort(keys)
        low = np.searchsorted(keys[order], keys - 1j * radius, side="right")
        high = np.maximum(np.searchsorted(keys[order], keys + 1j * radius, side="left"), low)
        if y is None:
            return np.maximum(high - low - 1.0, 0)
        # Centring leaves differences alone, and keeps the running sum small so that it loses few digits.
        centred = _centred(groups, y)
        running = np.append(0, np.cumsum(centred[order]))
        has_neighbours = high - low > 1
        return (running[high] - running[low] - (high - low) * centred) * has_neighbours


def _centred(groups: Indices, x: Array) -> Array:
    """Return x less its mean in each group."""
    return x - (np.bincount(groups, x) / np.bincount(groups))[groups]


def _plain_sum(groups: Indices, x: Array) -> Array:
    """Return, for each product, the sum of x over the others in its group."""
    return np.bincount(groups, x)[groups] - x


def _quadratic_sum(groups: Indices, x: Array, y: Array | None = None) -> Array:
    """Return, for each product j, the sum of (x[k] - x[j]) * (y[k] - y[j]) over its group. By default y is x.

    Once x and y are centred in a group of n products, that sum is n * x[j] * y[j] plus the group's sum of x * y.
    """
    product = _centred(groups, x) * _centred(groups, x if y is None else y)
    return np.bincount(groups)[groups] * product + np.bincount(groups, product)[groups]


def _monomials(variables: list[ast.expr], degree: int) -> list[ast.expr]:
    """Return every product of from one to `degree` of the variables, lowest degree first, written as in x ** 2 * w."""
    by_degree = (itertools.combinations_with_replacement(variables, d) for d in range(1, degree + 1))
    products = list(itertools.islice(itertools.chain.from_iterable(by_degree), MOST_MONOMIALS + 1))
    if not 0 < len(products) <= MOST_MONOMIALS:
        raise InputError(f"polynomial() must make from 1 to {MOST_MONOMIALS} columns. Change its degree.")
    monomials = []
    for product in products:
        powers = [x if n == 1 else ast.BinOp(x, ast.Pow(), ast.Constant(n)) for x, n in Counter(product).items()]
        monomials.append(reduce(lambda left, right: ast.BinOp(left, ast.Mult(), right), powers))
    return monomials


def _call(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name), list(arguments), [])


def _keyword(call: ast.Call, name: str, default: int) -> int:
    """Return the whole number or flag that a call gives for its one option, or the default if it gives none."""
    if not call.keywords:
        return default
    match call.keywords[0]:
        case ast.keyword(arg=given, value=ast.Constant(value=int(value))) if given == name:
            return value
    raise InputError(f"'{ast.unparse(call)}' takes only the option {name}, as in {name}={default}.")
