"""Flattening Pyomo expressions into a graph that NumPy can evaluate and differentiate.

The graph has two kinds of node: a smooth function of one argument, and a product of two. Every argument, and the body
of every row, is an affine function of the variables and of earlier nodes. For example, log(2 exp(x + y) + 1) becomes

    node 0 = exp(x + y),    node 1 = log(2 node 0 + 1),    body = node 1.

An algebraic demand model has several Pyomo objects for each product and consumer, so the walk here does as little as
it can for each one. It visits a shared subexpression once, does not recurse, and only lists the terms of each sum.
`affine.substitute_sums` then writes out the nested sums, all together, by sparse products.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.expr import numeric_expr as expr

from mpecdemand.common.arrays import Indices
from mpecdemand.common.errors import InputError
from mpecdemand.solver.bridge.affine import FIRST_SUM, AffineForms, SumTable, substitute_sums
from mpecdemand.solver.bridge.columns import Columns
from mpecdemand.solver.bridge.functions import FUNCTIONS, apply, is_data, number, operate
from mpecdemand.solver.bridge.sparsity import indices

PRODUCT = "product"

# What a node does: a function's name, PRODUCT, or the exponent of a power.
Kind = str | float
# A subexpression is reduced to a float if it is constant, and otherwise to a term: (depth, key, coefficient). The key
# says what the coefficient multiplies, as `affine.SumTable` explains. The depth is the longest chain of nodes between
# the term and the variables. It is infinite for what is not smooth, and so for all that is built on it. Terms are
# plain tuples because those are the cheapest objects to make, and the depth is first so that `max` finds the deepest.
Term = tuple[float, int, float]
Reduced = Any  # A float or a Term.


# The usual operations. Their exact type shows that they are neither data nor variables, which saves asking.
PRODUCTS = {expr.ProductExpression, expr.MonomialTermExpression}
OTHER_OPERATIONS = {expr.SumExpression, expr.LinearExpression, expr.NegationExpression, expr.UnaryFunctionExpression}


@dataclass(frozen=True)
class FlatGraph:
    """The nodes and the rows' bodies as arrays. Nodes come after all those that they use.

    Attributes
    ----------
    kinds, kind_codes
        Node n does `kinds[kind_codes[n]]`.
    depths
        Each node's depth: 1 if its arguments hold only variables, and otherwise 1 more than its deepest node.
    argument_starts
        Node n's arguments are those from `argument_starts[n]` up to `argument_starts[n + 1]`.
    arguments, bodies
        The affine form of each argument, and of each expression in the order in which they were flattened.
    """

    kinds: list[Kind]
    kind_codes: Indices
    depths: Indices
    argument_starts: Indices
    arguments: AffineForms
    bodies: AffineForms


class Graph:
    """Collects expressions by `flatten`, and returns them all as arrays by `finish`.

    Params and held variables become numbers. The columns of the held variables that did so are in `folded`.
    """

    def __init__(self, columns: Columns) -> None:
        self.folded: set[int] = set()
        self._columns = columns
        self._reduced: dict[int, Reduced] = {}  # By the id of each subexpression met so far.
        self._roots: list[Any] = []  # Keeps those subexpressions alive, so that their ids are not used again.
        self._bodies: list[Reduced] = []
        self._nodes: list[tuple[Kind, float, list[Term]]] = []  # The kind, the depth and the arguments of each.
        self._sums: list[list[Term]] = []
        self._sum_constants: list[float] = []

    def flatten(self, expression: Any, owner: Any) -> None:
        """Add a row's body. If it is not smooth in the free variables, refuse it in the name of `owner`."""
        self._roots.append(expression)
        body = self._reduced.get(id(expression))
        if body is None:
            body = self._leaf(expression)
        if body is None:
            body = self._walk(expression)
        if type(body) is not float and body[0] == math.inf:
            raise InputError(
                f"'{owner.name}' uses {self._rough_operation(body)}, which has no second derivatives for IPOPT. "
                "Write it smoothly, for example with an extra variable and two inequalities."
            )
        self._bodies.append(body)

    def finish(self) -> FlatGraph:
        """Return the graph as arrays, with a column for every variable that `columns` has met by now."""
        codes: dict[Kind, int] = {}
        kind_codes = indices([codes.setdefault(kind, len(codes)) for kind, _, _ in self._nodes])
        # No body depends on a node that is not smooth, so the depth of such a node does not matter.
        depths = indices([depth if depth < math.inf else 0 for _, depth, _ in self._nodes])
        argument_starts = np.cumsum([0, *(len(arguments) for _, _, arguments in self._nodes)])

        table = self._sum_table()
        first_argument = len(self._sums)
        first_body = first_argument + int(argument_starts[-1])
        arguments, bodies = substitute_sums(
            table,
            [range(first_argument, first_body), range(first_body, len(table.constants))],
            len(self._columns.variables),
            len(self._nodes),
        )
        return FlatGraph(list(codes), kind_codes, depths, argument_starts, arguments, bodies)

    def _sum_table(self) -> SumTable:
        """List the sums, then each node's arguments and each body as further sums of at most one term."""
        terms = list(itertools.chain.from_iterable(self._sums))
        sizes = list(map(len, self._sums))
        arguments = [argument for _, _, arguments in self._nodes for argument in arguments]
        terms += arguments
        sizes += [1] * len(arguments)
        constants = self._sum_constants + [0.0] * len(arguments)
        for body in self._bodies:
            if type(body) is float:
                sizes.append(0)
                constants.append(body)
            else:
                terms.append(body)
                sizes.append(1)
                constants.append(0.0)
        _, keys, coefficients = (
            np.fromiter(itertools.chain.from_iterable(terms), float, 3 * len(terms)).reshape(-1, 3).T
        )
        return SumTable(indices(sizes), indices(keys), coefficients, np.array(constants))

    def _leaf(self, expression: Any) -> Reduced | None:
        """Reduce data or a variable. Returns None for an operation, whose arguments must be reduced first."""
        if type(expression) is float:
            return expression
        if is_data(expression):
            return number(expression)
        if not expression.is_variable_type():
            return None
        column = self._columns(expression)
        leaf: Reduced = (0, column, 1.0)
        if column in self._columns.held:
            self.folded.add(column)
            leaf = self._columns.held[column]
        self._reduced[id(expression)] = leaf
        return leaf

    def _known_multiple(self, factor: Any, other: Any) -> Term | None:
        """Reduce a number times a term that is already reduced, the commonest product, or else return None."""
        term = self._reduced.get(id(other))
        if type(factor) is not float or not factor or type(term) is not tuple:
            return None
        depth, key, coefficient = term
        return depth, key, coefficient * factor

    def _walk(self, expression: Any) -> Reduced:
        """Reduce an operation, depth first. A list stands in for Python's stack, which a recurrence would overflow."""
        reduced = self._reduced
        suspended: list[tuple[Any, Iterator[Any], list[Reduced]]] = []
        waiting = iter(expression.args)
        arguments: list[Reduced] = []
        while True:
            for argument in waiting:
                result = reduced.get(id(argument))
                if result is None:
                    if type(argument) in PRODUCTS:
                        result = self._known_multiple(*argument.args)
                    elif type(argument) not in OTHER_OPERATIONS:
                        result = self._leaf(argument)
                    if result is None:  # Reduce this argument first, and come back to the others afterward.
                        suspended.append((expression, waiting, arguments))
                        expression = argument
                        waiting = iter(argument.args)
                        arguments = []
                        break
                arguments.append(result)
            else:
                result = reduced[id(expression)] = self._combine(expression, arguments)
                if not suspended:
                    return result
                expression, waiting, arguments = suspended.pop()
                arguments.append(result)

    def _combine(self, expression: Any, arguments: list[Reduced]) -> Reduced:
        """Reduce an operation whose arguments are already reduced."""
        if isinstance(expression, expr.SumExpression):
            return self._sum(arguments)
        if isinstance(expression, expr.UnaryFunctionExpression) and type(arguments[0]) is not float:
            name = expression.getname()
            return self._node(name, arguments) if name in FUNCTIONS else self._rough_node(name)
        if isinstance(expression, expr.ProductExpression):
            return self._product(*arguments)
        if expression.is_named_expression_type():
            return arguments[0]
        if isinstance(expression, expr.Expr_ifExpression) and type(arguments[0]) is float:
            return _branch_taken(*arguments)
        if all(type(argument) is float for argument in arguments):
            return operate(expression, arguments)
        return self._rewrite(expression, arguments)

    def _rewrite(self, expression: Any, arguments: list[Reduced]) -> Reduced:
        """Write a negation, a quotient or a power by products and functions. No other operation is smooth."""
        if isinstance(expression, expr.NegationExpression):
            return self._product(-1.0, arguments[0])
        if isinstance(expression, expr.DivisionExpression):
            numerator, denominator = arguments
            return self._product(numerator, self._function(-1.0, denominator))
        if isinstance(expression, expr.PowExpression):
            return self._power(*arguments)
        return self._rough_node("a comparison" if expression.is_logical_type() else expression.getname())

    def _sum(self, arguments: list[Reduced]) -> Reduced:
        constant = 0.0
        terms = arguments
        if float in map(type, arguments):
            constant = sum(argument for argument in arguments if type(argument) is float)
            terms = [argument for argument in arguments if type(argument) is not float]
        if not terms:
            return constant
        self._sums.append(terms)
        self._sum_constants.append(constant)
        return max(terms)[0], FIRST_SUM + len(self._sums) - 1, 1.0

    def _product(self, left: Reduced, right: Reduced) -> Reduced:
        if type(right) is float:
            left, right = right, left
        if type(left) is not float:
            return self._node(PRODUCT, [left, right])
        if type(right) is float:
            return left * right
        if left == 0:  # The other factor is dropped, so it need not be smooth or even defined.
            return 0.0
        depth, key, coefficient = right
        return depth, key, coefficient * left

    def _power(self, base: Reduced, exponent: Reduced) -> Reduced:
        if type(exponent) is not float:
            return self._function("exp", self._product(exponent, self._function("log", base)))
        if exponent == 0:
            return 1.0
        return base if exponent == 1 else self._function(exponent, base)

    def _function(self, kind: Kind, argument: Reduced) -> Reduced:
        if type(argument) is not float:
            return self._node(kind, [argument])
        with np.errstate(all="ignore"):
            return float(apply(kind, np.array(argument))[0])

    def _node(self, kind: Kind, arguments: list[Term]) -> Term:
        depth = 1 + max(arguments)[0]
        self._nodes.append((kind, depth, arguments))
        return depth, -len(self._nodes), 1.0

    def _rough_node(self, name: str) -> Term:
        """Record an operation that is not smooth. It is refused only if a body turns out to depend on it."""
        self._nodes.append((name, math.inf, []))
        return math.inf, -len(self._nodes), 1.0

    def _rough_operation(self, term: Term) -> Kind:
        """Return the name of the operation that gave a term its infinite depth."""
        while True:
            key = term[1]
            if key >= FIRST_SUM:
                terms = self._sums[key - FIRST_SUM]
            else:
                kind, _, terms = self._nodes[~key]
                if not terms:
                    return kind
            term = next(inner for inner in terms if inner[0] == math.inf)


def _branch_taken(condition: float, if_true: Reduced, if_false: Reduced) -> Reduced:
    """Return the branch of an `Expr_if` that a constant condition selects, or NaN if the condition is undefined."""
    if math.isnan(condition):
        return condition
    return if_true if condition else if_false
