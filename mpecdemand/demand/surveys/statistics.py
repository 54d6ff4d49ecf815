"""Statistics such as "mean(age | minivan)", parsed and never run. Each is a function of a few expectations."""

import ast
import re
from dataclasses import dataclass
from typing import Any

from mpecdemand.common.errors import InputError
from mpecdemand.data.formulas import arithmetic

ARGUMENTS = {"mean": 1, "cov": 2, "corr": 2}
SECOND = "second of "  # Starts the name of a second choice's column.
ONE = ast.Constant(1)


@dataclass(frozen=True)
class Statistic:
    text: str
    kind: str
    arguments: tuple[ast.expr, ...]
    condition: ast.expr = ONE

    @classmethod
    def parse(cls, text: object) -> "Statistic":
        found = re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text, re.S) if isinstance(text, str) else None
        if found is None or found[1] not in ARGUMENTS:
            raise InputError(
                f"The moment {text!r} must be mean(x), cov(x, y) or corr(x, y), perhaps with '| condition'."
            )
        bars = [bar.start() for bar in re.finditer(r"\|", arithmetic.QUOTED.sub(lambda m: "x" * len(m[0]), found[2]))]
        if len(bars) > 1:
            raise InputError(f"'{text}' has more than one '|'. Multiply conditions that must all hold.")
        body, condition = (found[2][: bars[0]], parse_expression(found[2][bars[0] + 1 :])) if bars else (found[2], ONE)
        tree = parse_expression(body)
        arguments = tuple(tree.elts) if isinstance(tree, ast.Tuple) else (tree,)
        if len(arguments) != ARGUMENTS[found[1]]:
            raise InputError(f"In '{text}', {found[1]} takes {ARGUMENTS[found[1]]} expression(s).")
        return cls(str(text), found[1], arguments, condition)

    @property
    def parts(self) -> list[tuple[ast.expr, ...]]:
        """The products whose expectations it is made from."""
        c, a, b = self.condition, self.arguments[0], self.arguments[-1]
        every = [(c,), (c, a), (c, b), (c, a, b), (c, a, a), (c, b, b)]
        return every[: {"mean": 2, "cov": 4, "corr": 6}[self.kind]]

    def of(self, totals: Any) -> Any:
        """From those expectations, or any common multiple of them."""
        a, *rest = (total / totals[0] for total in totals[1:])
        if not rest:
            return a
        covariance = rest[1] - a * rest[0]
        return covariance * ((rest[2] - a * a) * (rest[3] - rest[0] * rest[0])) ** -0.5 if rest[2:] else covariance


def parse_expression(text: str) -> ast.expr:
    """second(...) is moved onto the names inside it."""
    try:
        return _Seconds().visit(arithmetic.parse(text))
    except RecursionError:
        raise InputError("A survey's expression is too deeply nested. Simplify it.") from None


class _Seconds(ast.NodeTransformer):
    inside = False

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if arithmetic.called(node) != "second":
            node.args = [self.visit(argument) for argument in node.args]
            return node
        if self.inside or len(node.args) != 1 or node.keywords:
            raise InputError("second() takes one expression, with no second() inside it.")
        self.inside = True
        own, self.inside = self.visit(node.args[0]), False
        return own

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return ast.Name(SECOND + node.id) if self.inside else node
