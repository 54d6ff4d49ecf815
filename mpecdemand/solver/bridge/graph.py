"""Pyomo expressions flattened into a graph whose nodes are a function of one affine form, or a product of two."""

import heapq
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.expr import numeric_expr as expr

from mpecdemand.common.errors import InputError
from mpecdemand.solver.bridge.columns import Columns
from mpecdemand.solver.bridge.functions import FUNCTIONS, apply, is_data, number, operate

PRODUCT = "product"
LONG_SUM = 64
FIRST_ALIAS = 2**40


@dataclass(slots=True)
class Affine:
    """`terms` maps a free variable's column, or ~n for node n, to its coefficient."""

    constant: float
    terms: dict[int, float]

    def times(self, factor: float) -> "Affine":
        return Affine(self.constant * factor, {key: c * factor for key, c in self.terms.items()} if factor else {})


@dataclass(slots=True)
class Node:
    kind: str | float  # A function's name, PRODUCT, or a power.
    arguments: tuple[Affine, ...]
    depth: float  # Infinite for a node that is not smooth, and so for all that is built on it.


class Graph:
    """Shared subexpressions are flattened once. Held variables become numbers, and are listed in `folded`."""

    def __init__(self, columns: Columns) -> None:
        self.nodes: list[Node] = []
        self.folded: set[int] = set()
        self._columns = columns
        self._seen: dict[int, Affine] = {}
        self._roots: list[Any] = []  # Keeps alive the expressions whose ids are in `_seen`.
        self._long_sums: list[dict[int, float]] = []

    def flatten(self, expression: Any, owner: Any) -> Affine:
        self._roots.append(expression)
        form = self._expanded(self._known(expression) or self._walk(expression))
        name, rough = None, self._rough((form,))
        while rough is not None:
            name, rough = rough.kind, self._rough(rough.arguments)
        if name is not None:
            raise InputError(
                f"'{owner.name}' uses {name}, which has no second derivatives for IPOPT. "
                "Write it smoothly, for example with an extra variable and two inequalities."
            )
        return form

    def _rough(self, forms: tuple[Affine, ...]) -> Node | None:
        nodes = (self.nodes[~key] for form in forms for key in form.terms if key < 0)
        return next((node for node in nodes if node.depth == math.inf), None)

    def _known(self, expression: Any) -> Affine | None:
        if (form := self._seen.get(id(expression))) is not None:
            return form
        if is_data(expression):
            return Affine(number(expression), {})
        if not expression.is_variable_type():
            return None
        if (column := self._columns(expression)) in self._columns.held:
            self.folded.add(column)
            form = Affine(self._columns.held[column], {})
        else:
            form = Affine(0.0, {column: 1.0})
        self._seen[id(expression)] = form
        return form

    def _walk(self, root: Any) -> Affine:
        stack: list[tuple[Any, Any, list[Affine]]] = [(root, iter(root.args), [])]
        while stack:
            expression, waiting, arguments = stack[-1]
            for argument in waiting:
                if (form := self._known(argument)) is None:
                    stack.append((argument, iter(argument.args), []))
                    break
                arguments.append(form)
            else:
                stack.pop()
                form = self._seen[id(expression)] = self._combine(expression, arguments)
                if stack:
                    stack[-1][2].append(form)
        return self._seen[id(root)]

    def _combine(self, expression: Any, arguments: list[Affine]) -> Affine:
        if isinstance(expression, expr.ProductExpression):
            return self._product(*arguments)
        if isinstance(expression, expr.SumExpression):
            return self._sum(arguments)
        if expression.is_named_expression_type():
            return arguments[0]
        if isinstance(expression, expr.Expr_ifExpression) and not arguments[0].terms:
            condition = arguments[0]
            return condition if math.isnan(condition.constant) else arguments[1 if condition.constant else 2]
        if not any(argument.terms for argument in arguments):
            return Affine(operate(expression, [argument.constant for argument in arguments]), {})
        if isinstance(expression, expr.NegationExpression):
            return arguments[0].times(-1.0)
        if isinstance(expression, expr.DivisionExpression):
            return self._product(arguments[0], self._node(-1.0, arguments[1]))
        if isinstance(expression, expr.PowExpression):
            base, power = arguments
            if power.terms:
                return self._node("exp", self._product(power, self._node("log", base)))
            return Affine(1.0, {}) if power.constant == 0 else self._node(power.constant, base)
        if isinstance(expression, expr.UnaryFunctionExpression) and expression.getname() in FUNCTIONS:
            return self._node(expression.getname(), arguments[0])
        # Refused only if a row turns out to depend on it: it may lie in a branch that is not taken.
        name = "a comparison" if expression.is_logical_type() else expression.getname()
        self.nodes.append(Node(name, (), math.inf))
        return Affine(0.0, {-len(self.nodes): 1.0})

    def _sum(self, arguments: list[Affine]) -> Affine:
        constant, terms = 0.0, dict[int, float]()
        for argument in arguments:
            constant += argument.constant
            for key, coefficient in argument.terms.items():
                terms[key] = terms.get(key, 0.0) + coefficient
        if len(terms) > LONG_SUM:
            # One key stands for it, or a deep recurrence would copy all its terms at every level.
            self._long_sums.append(terms)
            terms = {FIRST_ALIAS + len(self._long_sums) - 1: 1.0}
        return Affine(constant, terms)

    def _expanded(self, form: Affine) -> Affine:
        """Without aliases. A long sum refers only to earlier ones, so the latest is written out first."""
        if not self._long_sums or max(form.terms, default=0) < FIRST_ALIAS:
            return form
        terms = dict(form.terms)
        waiting = sorted(-key for key in terms if key >= FIRST_ALIAS)
        while waiting:
            factor = terms.pop(alias := -heapq.heappop(waiting))
            for key, coefficient in self._long_sums[alias - FIRST_ALIAS].items():
                if key >= FIRST_ALIAS and key not in terms:
                    heapq.heappush(waiting, -key)
                terms[key] = terms.get(key, 0.0) + factor * coefficient
        return Affine(form.constant, terms)

    def _product(self, left: Affine, right: Affine) -> Affine:
        if left.terms and right.terms:
            return self._node(PRODUCT, left, right)
        return left.times(right.constant) if left.terms else right.times(left.constant)

    def _node(self, kind: str | float, *arguments: Affine) -> Affine:
        if kind == 1.0:
            return arguments[0]
        if not arguments[0].terms:
            with np.errstate(all="ignore"):
                return Affine(float(apply(kind, np.array(arguments[0].constant))[0]), {})
        if self._long_sums:
            arguments = tuple(map(self._expanded, arguments))
        depths = [self.nodes[~key].depth for argument in arguments for key in argument.terms if key < 0]
        self.nodes.append(Node(kind, arguments, 1 + max(depths, default=0)))
        return Affine(0.0, {-len(self.nodes): 1.0})
