"""Survey statistics such as "mean(age | minivan)". Their text is parsed, and never run as code."""

import ast
import re
from dataclasses import dataclass
from typing import Any

from mpecdemand.common.errors import InputError
from mpecdemand.data.formulas import arithmetic

# The kinds of statistic, with the number of expressions that each takes.
N_ARGUMENTS = {"mean": 1, "cov": 2, "corr": 2}

# Parsing turns second(x) into a name with this prefix, so that later code has only names to look up.
SECOND = "second of "

# The condition of a statistic that has none.
ALWAYS = ast.Constant(1)


@dataclass(frozen=True)
class SurveyStatistic:
    """A mean, covariance or correlation of expressions, among the outcomes that meet a condition.

    With c for the condition and a and b for the arguments, each is a function of a few expectations:

        mean(a | c) = E[c a] / E[c],
        cov(a, b | c) = mean(a b | c) - mean(a | c) * mean(b | c),
        corr(a, b | c) = cov(a, b | c) / sqrt(cov(a, a | c) * cov(b, b | c)).

    The condition is usually zero or one, but any non-negative value serves as a weight.
    """

    text: str  # As the user wrote it.
    kind: str  # "mean", "cov" or "corr"
    arguments: tuple[ast.expr, ...]
    condition: ast.expr = ALWAYS

    @classmethod
    def parse(cls, text: object) -> "SurveyStatistic":
        """Read text of the form "kind(arguments | condition)", in which the condition is optional."""
        call = re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text, re.S) if isinstance(text, str) else None
        if call is None or call[1] not in N_ARGUMENTS:
            raise InputError(
                f"The moment {text!r} must be mean(x), cov(x, y) or corr(x, y), perhaps with '| condition'."
            )
        kind, body = call.groups()

        # A bar inside quotes belongs to a name or a label, so quoted text is masked before the search.
        masked = arithmetic.QUOTED.sub(lambda quoted: "x" * len(quoted[0]), body)
        if masked.count("|") > 1:
            raise InputError(f"'{text}' has more than one '|'. Multiply conditions that must all hold.")
        condition: ast.expr = ALWAYS
        if "|" in masked:
            bar = masked.index("|")
            condition = parse_expression(body[bar + 1 :])
            body = body[:bar]

        tree = parse_expression(body)
        arguments = tuple(tree.elts) if isinstance(tree, ast.Tuple) else (tree,)
        if len(arguments) != N_ARGUMENTS[kind]:
            raise InputError(f"In '{text}', {kind} takes {N_ARGUMENTS[kind]} expression(s).")
        return cls(str(text), kind, arguments, condition)

    @property
    def parts(self) -> list[tuple[ast.expr, ...]]:
        """The products whose expectations make up the statistic, each as a tuple of its factors.

        They are c and c a for a mean; then c b and c a b for a covariance; and then c a a and c b b for a correlation.
        """
        c = self.condition
        a = self.arguments[0]
        if self.kind == "mean":
            return [(c,), (c, a)]
        b = self.arguments[1]
        if self.kind == "cov":
            return [(c,), (c, a), (c, b), (c, a, b)]
        return [(c,), (c, a), (c, b), (c, a, b), (c, a, a), (c, b, b)]

    def of(self, totals: Any) -> Any:
        """Return the statistic, given the expectations of its `parts` or any common multiple of them.

        The totals may be numbers, traced arrays or Pyomo expressions.
        """
        means = [total / totals[0] for total in totals[1:]]
        if self.kind == "mean":
            return means[0]
        mean_a, mean_b, mean_ab = means[:3]
        covariance = mean_ab - mean_a * mean_b
        if self.kind == "cov":
            return covariance
        mean_aa, mean_bb = means[3:]
        return covariance * ((mean_aa - mean_a * mean_a) * (mean_bb - mean_b * mean_b)) ** -0.5


def parse_expression(text: str) -> ast.expr:
    """Return the syntax tree of an expression, in which each name inside second(...) has the prefix `SECOND`."""
    try:
        return _SecondChoiceMarker(inside_second=False).visit(arithmetic.parse(text))
    except RecursionError:
        raise InputError("A survey's expression is too deeply nested. Simplify it.") from None


class _SecondChoiceMarker(ast.NodeTransformer):
    """Replaces each call of second() by its argument, and marks the names in that argument."""

    def __init__(self, inside_second: bool) -> None:
        self._inside_second = inside_second

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if arithmetic.called(node) != "second":
            # Only the arguments are visited, since the name of a function is not a column.
            node.args = [self.visit(argument) for argument in node.args]
            return node
        if self._inside_second or len(node.args) != 1 or node.keywords:
            raise InputError("second() takes one expression, with no second() inside it.")
        return _SecondChoiceMarker(inside_second=True).visit(node.args[0])

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return ast.Name(SECOND + node.id) if self._inside_second else node
