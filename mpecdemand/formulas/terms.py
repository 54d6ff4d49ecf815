"""Formulas: formulaic parses them, and the columns they name can be evaluated again on a changed table."""

import ast
import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from operator import mul

import numpy as np
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, listing
from mpecdemand.common.limits import require_memory
from mpecdemand.formulas import arithmetic, derivatives
from mpecdemand.formulas.derivatives import Curve
from mpecdemand.tables.cells import label_text, name_key
from mpecdemand.tables.table import Table

INTERCEPT = "const"

Functions = Mapping[str, Callable[..., Curve]]
# Turns a call that stands for several columns into their trees; any other tree is returned alone.
Expander = Callable[[ast.expr], list[ast.expr]]


@dataclass(frozen=True)
class Column:
    """A product of arithmetic factors and of indicators, each a (column, level, all known levels)."""

    name: str
    factors: tuple[ast.expr, ...] = ()
    indicators: tuple[tuple[str, str, frozenset[str]], ...] = ()

    @property
    def variables(self) -> set[str]:
        """The table's columns that this one is made from, by their `name_key`."""
        names = {name for factor in self.factors for name in arithmetic.names_in(factor)}
        return {name_key(name) for name in names | {indicator[0] for indicator in self.indicators}}

    def uses(self, variable: str) -> bool:
        return name_key(variable) in self.variables

    def is_named(self, name: str) -> bool:
        wanted = name.replace(" ", "").replace("`", "")
        return self.name.replace(" ", "").replace("`", "") == (INTERCEPT if wanted == "1" else wanted)

    def curve(self, table: Table, variable: str | None = None, functions: Functions = derivatives.FUNCTIONS) -> Curve:
        def lookup(name: str) -> Curve:
            moving = variable is not None and name_key(name) == name_key(variable)
            return Curve(table.numbers(name), 1.0 if moving else None)

        with np.errstate(all="ignore"):
            parts = [arithmetic.evaluate(factor, lookup, functions, derivatives.constant) for factor in self.factors]
            parts += [Curve(_indicate(table, *indicator)) for indicator in self.indicators]
            return reduce(mul, parts) if parts else derivatives.constant(1.0)


def evaluate(columns: Sequence[Column], table: Table, functions: Functions = derivatives.FUNCTIONS) -> Array:
    require_memory(
        24 * len(table) * len(columns), f"{len(columns):,} columns of {len(table):,} rows", "Use absorb for dummies."
    )
    matrix = np.empty((len(table), len(columns)), order="F")
    for k, column in enumerate(columns):
        matrix[:, k] = column.curve(table, None, functions).value
        remedy = "Look for a logarithm or a division of zero, or a root of a negative number."
        table.refuse(~np.isfinite(matrix[:, k]), f"The term '{column.name}' is not finite", remedy)
    return matrix


def differentiate(columns: Sequence[Column], table: Table, variable: str) -> Array:
    """The columns with their first and second derivatives in one variable, as (3, rows, columns)."""
    stack = np.zeros((3, len(table), len(columns)))
    for k, column in enumerate(columns):
        curve = column.curve(table, variable)
        stack[0, :, k] = curve.value
        if curve.slope is not None:
            stack[1, :, k], stack[2, :, k] = curve.slope, curve.bend
    return stack


def columns_of(
    formula: str | Sequence[str], table: Table, role: str, intercept: bool, expand: Expander = lambda tree: [tree]
) -> list[Column]:
    """The columns of a formula, or of a list of column names and terms."""
    if isinstance(formula, str):
        terms = list(_terms(formula, role, intercept))
    elif not isinstance(formula, list | tuple) or not all(isinstance(entry, str) for entry in formula):
        raise InputError(f"{role} must be a formula or a list of columns, not {formula!r}.")
    else:
        terms = [()] if intercept else []
        for entry in formula:
            terms += [((entry, True),)] if table.has(entry) else _terms(entry, role, False)
    terms = sorted(dict.fromkeys(terms), key=lambda term: term != ())
    spanned = {frozenset(term) for term in terms}
    columns = []
    for term in terms:
        choices = []
        for text, is_name in term:
            # A category keeps its first level unless the term without it is already in the model.
            margin = frozenset(term) - {(text, is_name)}
            parts, categorical = _parts(text, is_name, table, margin in spanned, expand)
            if categorical:
                spanned.add(margin)
            choices.append(parts)
        for parts_chosen in itertools.product(*choices):
            name = ":".join(part.name for part in parts_chosen) or INTERCEPT
            factors, indicators = (sum((getattr(p, f) for p in parts_chosen), ()) for f in ("factors", "indicators"))
            columns.append(Column(name, factors, indicators))
    return list({column.name: column for column in columns}.values())


@lru_cache(maxsize=256)
def _terms(formula: str, role: str, intercept: bool) -> tuple[tuple[tuple[str, bool], ...], ...]:
    """Each term as its factors' texts, with whether the text is a bare name. The intercept has no factors."""
    outer = arithmetic.QUOTED.sub("x", formula)
    while (stripped := re.sub(r"\([^()]*\)|\{[^{}]*\}", "#", outer)) != outer:
        outer = stripped
    if re.search(r"\w#?\s*(\*\*|\^)", outer):
        raise InputError(f"In the {role} formula '{formula}', a power of one column needs I(), as in I(x**2).")
    try:
        parsed = Formula(formula, _parser=DefaultFormulaParser(include_intercept=intercept), _ordering="none")
    except (FormulaicError, SyntaxError, KeyError, ValueError, RecursionError, MemoryError) as error:
        reason = (str(error).splitlines() or ["it is too long"])[0]
        raise InputError(
            f"The {role} formula '{formula}' cannot be read: {reason} Put a name with spaces between `backticks`."
        ) from None
    if not isinstance(parsed, SimpleFormula):
        raise InputError(f"The {role} formula '{formula}' must be a sum of terms, without ~ or |.")
    return tuple(
        tuple((f.expr, f.eval_method.value == "lookup") for f in term.factors if f.expr != "1") for term in parsed
    )


def _parts(text: str, is_name: bool, table: Table, drop_first: bool, expand: Expander) -> tuple[list[Column], bool]:
    """The columns that one factor stands for, and whether it is a category."""
    if is_name and text == INTERCEPT:
        return [Column(INTERCEPT, (ast.Name(text),) if table.has(text) else ())], False
    tree = ast.Name(text) if is_name else arithmetic.parse(text)
    category = text if is_name and table.is_categorical(text) else None
    if isinstance(tree, ast.Call) and arithmetic.called(tree) == "C":
        if len(tree.args) != 1 or tree.keywords or not isinstance(tree.args[0], ast.Name):
            raise InputError(f"'{text}' must name one column, as in C(brand).")
        category = tree.args[0].id
    if category is not None:
        levels = [label_text(level) for level in table.labels(category).levels]
        known, prefix = frozenset(levels), "T." if drop_first else ""
        return [Column(f"{text}[{prefix}{v}]", (), ((category, v, known),)) for v in levels[drop_first:]], True
    trees = expand(tree)
    names = [text] if trees == [tree] else [ast.unparse(part) for part in trees]
    return [Column(name, (_Centring(table).visit(part),)) for name, part in zip(names, trees, strict=True)], False


class _Centring(ast.NodeTransformer):
    """Writes the estimation sample's mean and spread into center() and scale(), so a changed table keeps them."""

    def __init__(self, table: Table) -> None:
        self.table = table

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        if arithmetic.called(node) not in ("center", "scale") or len(node.args) != 1 or node.keywords:
            return node
        values = evaluate([Column(ast.unparse(node), (node.args[0],))], self.table)
        centred = ast.BinOp(node.args[0], ast.Sub(), ast.Constant(float(values.mean())))
        spread = values.std(ddof=1) if arithmetic.called(node) == "scale" else 1.0
        return ast.BinOp(centred, ast.Div(), ast.Constant(float(spread)))


def _indicate(table: Table, name: str, level: str, known: frozenset[str]) -> Array:
    labels = table.labels(name)
    texts = [label_text(label) for label in labels.levels]
    if unseen := set(texts) - known:
        raise InputError(f"Column '{name}' has levels with no estimate: {listing(sorted(unseen))}. Use known levels.")
    return np.array([text == level for text in texts], dtype=float)[labels.codes]
