"""From a formula's terms to columns: categories become dummies, and arithmetic is parsed."""

import ast
import itertools
import math
from collections.abc import Callable, Sequence

from mpecdemand.common.errors import InputError, listing, suggestion, warn
from mpecdemand.data.formulas import arithmetic
from mpecdemand.data.formulas.coding import Piece, codings, subsets
from mpecdemand.data.formulas.columns import INTERCEPT, Column, Indicator, evaluate
from mpecdemand.data.formulas.parsing import CONSTANT, WrittenFactor, WrittenTerm, parse_terms
from mpecdemand.data.tables.cells import label_text, level_test, name_key
from mpecdemand.data.tables.table import Table

# A term is refused if it makes more dummies than this, and also has fewer rows for each than the next number. Such a
# term is most likely a continuous column read as a category. Both are judgements, set so as to pass any likely model.
MANY_DUMMIES = 500
LEAST_ROWS_EACH = 4

# Turns a call that stands for several columns into their trees. Any other tree is returned alone.
Expander = Callable[[ast.expr], list[ast.expr]]


def columns_of(
    formula: str | Sequence[str],
    table: Table,
    role: str,
    intercept: bool,
    expand: Expander = lambda tree: [tree],
    absorbed: Sequence[str] = (),
) -> list[Column]:
    """Return the columns of a formula, in the order written and with distinct names.

    Parameters
    ----------
    formula
        A formula, or a list of column names and terms.
    table
        The estimation sample. It decides which columns are categories, their levels, and the means for center().
    role
        The argument that gave the formula, for messages. The intercept is moved to the front, except for "random",
        whose terms go with the agents' nodes in the order written.
    intercept
        Whether there is an intercept, unless the formula removes it.
    expand
        Expands a call that stands for several columns, such as rivals(x, w).
    absorbed
        The columns, or combinations such as "city:quarter", whose effects are absorbed. Dummies are coded to have full
        rank beside them.
    """
    terms = list(dict.fromkeys(_written_terms(formula, table, role, intercept)))
    if role != "random":
        terms.sort(key=lambda term: term != CONSTANT)

    spanned: set[Piece] = set()
    for name in absorbed:
        categories = [name_key(part) for part in name.split(":")]
        spanned.update((frozenset(), subset) for subset in subsets(categories))
    # Main effects are coded before interactions, wherever they are written.
    coded = {term: _term_columns(term, table, spanned, expand) for term in sorted(terms, key=len)}
    by_name = {column.name: column for term in terms for column in coded[term]}
    return list(by_name.values())


def constant_first(formula: str | list[str]) -> str | list[str]:
    """Return a formula or list for `random` with the same terms, but with any intercept moved to the front."""
    if not isinstance(formula, str):
        return sorted(formula, key=lambda entry: entry.strip() != "1")
    return f"1 + ({formula} - 1)" if CONSTANT in parse_terms(formula, "random", False)[1:] else formula


def _written_terms(formula: str | Sequence[str], table: Table, role: str, intercept: bool) -> Sequence[WrittenTerm]:
    """Return the terms of a formula or a list. A written intercept stays where it is, and an implied one is first."""
    if isinstance(formula, str):
        terms = parse_terms(formula, role, intercept)
        if CONSTANT in terms and CONSTANT in (as_written := parse_terms(formula, role, False)):
            return as_written
        return terms
    if not isinstance(formula, list | tuple) or not all(isinstance(entry, str) for entry in formula):
        raise InputError(f"{role} must be a formula or a list of columns, not {formula!r}.")
    listed = [CONSTANT] if intercept else []
    for entry in formula:
        # A column's name is taken whole, so in a list it needs no backticks.
        if table.has(entry) and not table.is_combination(entry):
            listed.append((WrittenFactor(entry, is_name=True),))
        else:
            listed += parse_terms(entry, role, False)
    return listed


def _term_columns(term: WrittenTerm, table: Table, spanned: set[Piece], expand: Expander) -> list[Column]:
    """Return the columns that a term adds to those that are `spanned`, and add its pieces to that set."""
    categories = {factor: name for factor in term if (name := _category(factor, table)) is not None}
    keys = list(dict.fromkeys(map(name_key, categories.values())))
    numeric = frozenset(term) - set(categories)

    columns = []
    # A term that adds nothing is kept whole, for the check of rank to name.
    for drops_first in codings(numeric, keys, spanned) or [dict.fromkeys(keys, True)]:
        choices = []
        for factor in term:
            if factor not in categories:
                choices.append(_numeric_columns(factor, table, expand))
            elif (key := name_key(categories[factor])) in drops_first:
                choices.append(_dummies(factor.text, categories[factor], table, drops_first[key]))
        if categories:
            _refuse_too_many_dummies(term, math.prod(map(len, choices)), len(table))
        columns += [_product(chosen) for chosen in itertools.product(*choices)]
    return _without_empty_cells(columns, table)


def _category(factor: WrittenFactor, table: Table) -> str | None:
    """Return the column whose dummies a factor stands for, as a column of text or C(brand) does, or else None."""
    if factor.is_name:
        return factor.text if factor.text != INTERCEPT and table.is_categorical(factor.text) else None
    tree = arithmetic.parse(factor.text)
    if not isinstance(tree, ast.Call) or arithmetic.called(tree) != "C":
        return None
    if len(tree.args) != 1 or tree.keywords or not isinstance(tree.args[0], ast.Name):
        raise InputError(f"'{factor.text}' must name one column, as in C(brand).")
    return tree.args[0].id


def _dummies(text: str, category: str, table: Table, drop_first: bool) -> list[Column]:
    """Return a category's dummies, named as formulaic names them: text[level], or text[T.level] beside a base level."""
    levels = [label_text(level) for level in table.labels(category).levels]
    known = frozenset(levels)
    prefix = "T." if drop_first else ""
    kept = levels[1:] if drop_first else levels
    return [Column(f"{text}[{prefix}{level}]", (), (Indicator(category, level, known),)) for level in kept]


def _numeric_columns(factor: WrittenFactor, table: Table, expand: Expander) -> list[Column]:
    """Return the column of a numeric factor, or several if `expand` makes several of it."""
    text = factor.text
    if factor.is_name and text == INTERCEPT:
        return [Column(INTERCEPT, (ast.Name(text),) if table.has(text) else ())]
    tree: ast.expr
    if factor.is_name:
        # Two labelled values are already a dummy. More are probably the codes of categories.
        if table.value_labels(text) and len(table.labels(text).levels) > 2:
            warn(f"'{text}' has value labels, but enters as one number. For a dummy for each label, write C({text}).")
        tree = ast.Name(text)
    else:
        tree = arithmetic.parse(text)
        _require_known_levels(tree, table)
    trees = expand(tree)
    names = [text] if trees == [tree] else [ast.unparse(part) for part in trees]
    return [Column(name, (_Centring(table).visit(part),)) for name, part in zip(names, trees, strict=True)]


def _require_known_levels(tree: ast.expr, table: Table) -> None:
    """Refuse a comparison such as region == 'Us' that no row meets, which is most likely misspelled."""
    for name, level in map(level_test, arithmetic.names_in(tree)):
        if level is None:
            continue
        labels = table.labels(name)
        if labels.find([level])[0] < 0:
            raise InputError(f"No row has {name} = '{level}'. {suggestion(level, labels.aliases or labels.levels)}")


def _refuse_too_many_dummies(term: WrittenTerm, count: int, n_rows: int) -> None:
    if count > max(MANY_DUMMIES, n_rows / LEAST_ROWS_EACH):
        raise InputError(
            f"The term '{':'.join(factor.text for factor in term)}' makes {count:,} dummies for {n_rows:,} rows. "
            "Use its columns as numbers, or put them in absorb."
        )


def _product(parts: Sequence[Column]) -> Column:
    """Return the interaction of some columns. That of none is the intercept."""
    factors = tuple(factor for part in parts for factor in part.factors)
    indicators = tuple(indicator for part in parts for indicator in part.indicators)
    return Column(":".join(part.name for part in parts) or INTERCEPT, factors, indicators)


def _without_empty_cells(columns: list[Column], table: Table) -> list[Column]:
    """Return the columns without those for a combination of categories that no row has, with a warning if any."""

    def is_empty(column: Column) -> bool:
        return len(column.indicators) > 1 and not Column("", (), column.indicators).curve(table).value.any()

    empty = [column for column in columns if is_empty(column)]
    if empty:
        warn(f"No row has these combinations, so they have no parameter: {listing(column.name for column in empty)}.")
    return [column for column in columns if column not in empty]


class _Centring(ast.NodeTransformer):
    """Rewrites center(x) and scale(x) as (x - mean) / spread, with the estimation sample's numbers written in.

    A counterfactual evaluates the same column on a changed table, and must not centre it again.
    """

    def __init__(self, table: Table) -> None:
        self.table = table

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        function = arithmetic.called(node)
        if function not in ("center", "scale") or len(node.args) != 1 or node.keywords:
            return node
        values = evaluate([Column(ast.unparse(node), (node.args[0],))], self.table)
        centred = ast.BinOp(node.args[0], ast.Sub(), ast.Constant(float(values.mean())))
        spread = values.std(ddof=1) if function == "scale" else 1.0
        return ast.BinOp(centred, ast.Div(), ast.Constant(float(spread)))
