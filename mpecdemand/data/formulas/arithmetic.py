"""Arithmetic typed by users, evaluated by walking its syntax tree. No text ever reaches `eval`."""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

from mpecdemand.common.errors import InputError, suggestion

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
QUOTED = re.compile(r"`([^`]*)`")


def parse(text: str) -> ast.expr:
    """Backticks make one name of anything between them, and `np.log` is plain `log`."""
    quoted: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        quoted[key := f"_quoted_{len(quoted)}_"] = match[1]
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
        return _Names().visit(tree)
    except RecursionError:
        raise InputError("An expression is too deeply nested. Simplify it.") from None


class _Names(ast.NodeTransformer):
    """Makes one name of R's unit.cost, and of a comparison with text."""

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        left = self.visit(node.value)
        return ast.Name(f"{left.id}.{node.attr}") if isinstance(left, ast.Name) and node.attr[0] != "_" else node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        match sorted((node.left, *node.comparators), key=lambda side: isinstance(side, ast.Constant)), node.ops:
            case [ast.Name(id=name), ast.Constant(value=str(level))], [ast.Eq() | ast.NotEq() as op]:
                test = ast.Name(f"{name} == '{level}'")
                return test if isinstance(op, ast.Eq) else ast.BinOp(ast.Constant(1), ast.Sub(), test)
        return node


def called(node: ast.AST) -> str | None:
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def names_in(tree: ast.expr) -> set[str]:
    functions = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and id(node) not in functions}


def evaluate(
    tree: ast.expr,
    lookup: Callable[[str], Any],
    functions: Mapping[str, Callable[..., Any]],
    number: Callable[[float], Any] = float,
) -> Any:
    """Evaluate with the operators of whatever `lookup` and `number` return: arrays, or Pyomo expressions."""

    def walk(node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() as constant):
                return number(float(constant))
            case ast.Name(id=name):
                return lookup(name)
            case ast.UnaryOp(op=op, operand=operand) if type(op) in OPERATORS:
                return OPERATORS[type(op)](walk(operand))
            case ast.BinOp(left=a, op=op, right=b) | ast.Compare(left=a, ops=[op], comparators=[b]) if (
                type(op) in OPERATORS
            ):
                return OPERATORS[type(op)](walk(a), walk(b))
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                if name not in functions:
                    raise InputError(f"'{name}' is not a function that can be used here. {suggestion(name, functions)}")
                values = [walk(argument) for argument in arguments]
                try:
                    return functions[name](*values)
                except TypeError:
                    raise InputError(f"'{ast.unparse(node)}' gives {name} the wrong arguments.") from None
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
