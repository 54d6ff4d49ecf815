"""Arithmetic typed by users, evaluated by walking its syntax tree. No text ever reaches `eval`."""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

from mpecdemand.common.errors import InputError, suggestion

# The only operators that are allowed, by the type of their node in a syntax tree.
OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: lambda value: value,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
# A name between backticks, which may hold spaces or any other character.
QUOTED = re.compile(r"`([^`]*)`")


def parse(text: str) -> ast.expr:
    """Return the syntax tree of an expression in Python's notation. What it may contain is checked by `evaluate`.

    Backticks make one name of anything between them, and np.log is plain log. A dotted name and a comparison with text
    each become one name too, as `_JoinedNames` describes.
    """
    # Python cannot parse backticks, so each quoted name is swapped for a plain one and put back in the tree.
    quoted: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        key = f"_quoted_{len(quoted)}_"
        quoted[key] = match[1]
        return key

    try:
        tree = ast.parse(QUOTED.sub(stand_in, text).strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(f"'{text}' is not valid arithmetic. Put a name with spaces between `backticks`.") from None
    for node in ast.walk(tree):
        match node:
            case ast.Name():
                node.id = quoted.get(node.id, node.id)
            case ast.Call(func=ast.Attribute(value=ast.Name(id="np" | "numpy"), attr=name)):
                node.func = ast.Name(name)
    try:
        return _JoinedNames().visit(tree)
    except RecursionError:
        raise InputError("An expression is too deeply nested. Simplify it.") from None


class _JoinedNames(ast.NodeTransformer):
    """Makes one name of a dotted name such as R's unit.cost, and of a comparison with text such as region == 'US'.

    A table reads the latter name as a dummy, so that arithmetic never has to handle text.
    """

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        left = self.visit(node.value)
        # Something like x.__class__ is no column's name. It stays an attribute, which `evaluate` refuses.
        if isinstance(left, ast.Name) and not node.attr.startswith("_"):
            return ast.Name(f"{left.id}.{node.attr}")
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        constants_last = sorted((node.left, *node.comparators), key=lambda side: isinstance(side, ast.Constant))
        match constants_last, node.ops:
            case [ast.Name(id=name), ast.Constant(value=str(level))], [ast.Eq() | ast.NotEq() as op]:
                test = ast.Name(f"{name} == '{level}'")
                return test if isinstance(op, ast.Eq) else ast.BinOp(ast.Constant(1), ast.Sub(), test)
        return node


def called(node: ast.AST) -> str | None:
    """Return the name of the function that a node calls, or None if it is not a call."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def names_in(tree: ast.expr) -> set[str]:
    """Return the names of the variables in an expression, without those of the functions that it calls."""
    functions = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and id(node) not in functions}


def evaluate(
    tree: ast.expr,
    lookup: Callable[[str], Any],
    functions: Mapping[str, Callable[..., Any]],
    number: Callable[[float], Any] = float,
) -> Any:
    """Return an expression's value, refusing anything but names, numbers, OPERATORS and calls of `functions`.

    `lookup` gives the value of a name, and `number` that of a constant. The operators are those of whatever they
    return, so the same tree can give an array, a `Curve` or a Pyomo expression.
    """

    def call(node: ast.Call, name: str) -> Any:
        if name not in functions:
            raise InputError(f"'{name}' is not a function that can be used here. {suggestion(name, functions)}")
        values = [walk(argument) for argument in node.args]
        try:
            return functions[name](*values)
        except TypeError:
            raise InputError(f"'{ast.unparse(node)}' gives {name} the wrong arguments.") from None

    def walk(node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() as constant):
                return number(float(constant))
            case ast.Name(id=name):
                return lookup(name)
            case ast.UnaryOp(op=op, operand=operand) if type(op) in OPERATORS:
                return OPERATORS[type(op)](walk(operand))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in OPERATORS:
                return OPERATORS[type(op)](walk(left), walk(right))
            case ast.Compare(left=left, ops=[comparison], comparators=[right]) if type(comparison) in OPERATORS:
                return OPERATORS[type(comparison)](walk(left), walk(right))
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return call(node, name)
        raise InputError(
            f"'{ast.unparse(node)}' is not allowed. Use only names, numbers, + - * / **, comparisons and the "
            f"functions {', '.join(functions)}."
        )

    try:
        return walk(tree)
    except InputError:
        raise
    except (RecursionError, ArithmeticError, ValueError, TypeError) as error:
        raise InputError(f"An expression could not be evaluated ({error}). Simplify it.") from None
