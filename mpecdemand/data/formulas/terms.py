"""Formulas: formulaic parses them, and the columns they name can be evaluated again on a changed table."""

import ast
import itertools
import math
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
from mpecdemand.common.errors import InputError, listing, suggestion, warn
from mpecdemand.common.limits import require_memory
from mpecdemand.data.formulas import arithmetic, derivatives
from mpecdemand.data.formulas.coding import Piece, codings, subsets
from mpecdemand.data.formulas.derivatives import Curve
from mpecdemand.data.tables.cells import label_text, level_test, name_key
from mpecdemand.data.tables.table import Table

INTERCEPT = "const"
MANY_DUMMIES, LEAST_ROWS_EACH = 500, 4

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
        names = {level_test(name)[0] for factor in self.factors for name in arithmetic.names_in(factor)}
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
    formula: str | Sequence[str],
    table: Table,
    role: str,
    intercept: bool,
    expand: Expander = lambda tree: [tree],
    absorbed: Sequence[str] = (),
) -> list[Column]:
    """The columns of a formula, or of a list of column names and terms. Categories are coded beside the `absorbed`."""
    if isinstance(formula, str):
        terms = list(_terms(formula, role, intercept))
        if () in terms and () in (written := _terms(formula, role, False)):
            terms = list(written)
    elif not isinstance(formula, list | tuple) or not all(isinstance(entry, str) for entry in formula):
        raise InputError(f"{role} must be a formula or a list of columns, not {formula!r}.")
    else:
        terms = [()] if intercept else []
        for entry in formula:
            terms += (
                [((entry, True),)]
                if table.has(entry) and not table.is_combination(entry)
                else _terms(entry, role, False)
            )
    # Nodes go with the random terms as they are written. Elsewhere the intercept comes first.
    terms = sorted(dict.fromkeys(terms), key=lambda term: term != () and role != "random")
    spanned: set[Piece] = {
        (frozenset(), own) for name in absorbed for own in subsets([*map(name_key, name.split(":"))])
    }
    coded = {term: _coded(term, table, spanned, expand) for term in sorted(terms, key=len)}
    return list({column.name: column for term in terms for column in coded[term]}.values())


def constant_first(formula: str | list[str]) -> str | list[str]:
    """The same terms, with any intercept moved to the front."""
    if not isinstance(formula, str):
        return sorted(formula, key=lambda entry: entry.strip() != "1")
    return f"1 + ({formula} - 1)" if () in _terms(formula, "random", False)[1:] else formula


def _coded(term: tuple[tuple[str, bool], ...], table: Table, spanned: set[Piece], expand: Expander) -> list[Column]:
    categories = {factor: name for factor in term if (name := _category(*factor, table)) is not None}
    keys, numeric = [*dict.fromkeys(map(name_key, categories.values()))], frozenset(term) - set(categories)
    columns = []
    # A term that adds nothing is kept whole, for the check of rank to name.
    for coding in codings(numeric, keys, spanned) or [dict.fromkeys(keys, True)]:
        choices = [
            _dummies(factor[0], categories[factor], table, coding[name_key(categories[factor])])
            if factor in categories
            else _numeric(*factor, table, expand)
            for factor in term
            if factor not in categories or name_key(categories[factor]) in coding
        ]
        if categories and (count := math.prod(map(len, choices))) > max(MANY_DUMMIES, len(table) / LEAST_ROWS_EACH):
            raise InputError(
                f"The term '{':'.join(text for text, _ in term)}' makes {count:,} dummies for {len(table):,} rows. "
                "Use its columns as numbers, or put them in absorb."
            )
        for chosen in itertools.product(*choices):
            factors, indicators = (sum((getattr(p, f) for p in chosen), ()) for f in ("factors", "indicators"))
            columns.append(Column(":".join(part.name for part in chosen) or INTERCEPT, factors, indicators))
    empty = [c for c in columns if c.indicators[1:] and not Column("", (), c.indicators).curve(table).value.any()]
    if empty:
        warn(f"No row has these combinations, so they have no parameter: {listing(c.name for c in empty)}.")
    return [column for column in columns if column not in empty]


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
    except (
        FormulaicError,
        SyntaxError,
        AttributeError,
        IndexError,
        KeyError,
        ValueError,
        RecursionError,
        MemoryError,
    ) as error:
        reason = (str(error).splitlines() or ["it is too long"])[0]
        raise InputError(
            f"The {role} formula '{formula}' cannot be read: {reason} Put a name with spaces between `backticks`."
        ) from None
    if not isinstance(parsed, SimpleFormula):
        raise InputError(f"The {role} formula '{formula}' must be a sum of terms, without ~ or |.")
    return tuple(
        tuple((f.expr, f.eval_method.value == "lookup") for f in term.factors if f.expr != "1") for term in parsed
    )


def _category(text: str, is_name: bool, table: Table) -> str | None:
    """The column whose dummies a factor stands for, if it does."""
    if is_name:
        return text if text != INTERCEPT and table.is_categorical(text) else None
    tree = arithmetic.parse(text)
    if not isinstance(tree, ast.Call) or arithmetic.called(tree) != "C":
        return None
    if len(tree.args) != 1 or tree.keywords or not isinstance(tree.args[0], ast.Name):
        raise InputError(f"'{text}' must name one column, as in C(brand).")
    return tree.args[0].id


def _dummies(text: str, category: str, table: Table, drop_first: bool) -> list[Column]:
    levels = [label_text(level) for level in table.labels(category).levels]
    known, prefix = frozenset(levels), "T." if drop_first else ""
    return [Column(f"{text}[{prefix}{v}]", (), ((category, v, known),)) for v in levels[drop_first:]]


def _numeric(text: str, is_name: bool, table: Table, expand: Expander) -> list[Column]:
    if is_name and text == INTERCEPT:
        return [Column(INTERCEPT, (ast.Name(text),) if table.has(text) else ())]
    if is_name and table.value_labels(text) and len(table.labels(text).levels) > 2:
        warn(f"'{text}' has value labels, but enters as one number. For a dummy for each label, write C({text}).")
    tree = ast.Name(text) if is_name else arithmetic.parse(text)
    for name, level in map(level_test, () if is_name else arithmetic.names_in(tree)):
        if level is not None and (labels := table.labels(name)).find([level])[0] < 0:
            raise InputError(f"No row has {name} = '{level}'. {suggestion(level, labels.aliases or labels.levels)}")
    trees = expand(tree)
    names = [text] if trees == [tree] else [ast.unparse(part) for part in trees]
    return [Column(name, (_Centring(table).visit(part),)) for name, part in zip(names, trees, strict=True)]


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
    if unseen := labels.places.keys() - known:
        raise InputError(f"Column '{name}' has levels with no estimate: {listing(sorted(unseen))}. Use known levels.")
    return 1.0 * (labels.codes == labels.places.get(level, -1))
