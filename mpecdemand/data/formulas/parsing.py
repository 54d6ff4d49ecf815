"""Splitting a formula into its terms. The library formulaic does the parsing, and evaluates nothing."""

import re
from functools import lru_cache
from typing import NamedTuple

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from mpecdemand.common.errors import InputError
from mpecdemand.data.formulas import arithmetic

# Malformed text makes the parser raise many errors beside its own.
PARSER_ERRORS = (
    FormulaicError,
    SyntaxError,
    AttributeError,
    IndexError,
    KeyError,
    ValueError,
    RecursionError,
    MemoryError,
)
# Simulations and bootstraps read the same few formulas many times. This is ample for those, and bounds the memory.
FORMULAS_CACHED = 256


class WrittenFactor(NamedTuple):
    """One factor of a term: its `text`, and whether that is the bare name of a column, as opposed to arithmetic."""

    text: str
    is_name: bool


# A term is a product of factors, written as in x:C(brand). The intercept is the empty product.
WrittenTerm = tuple[WrittenFactor, ...]
CONSTANT: WrittenTerm = ()


@lru_cache(maxsize=FORMULAS_CACHED)
def parse_terms(formula: str, role: str, intercept: bool) -> tuple[WrittenTerm, ...]:
    """Return a formula's terms in the order written. `role` names its argument, for messages.

    With `intercept`, the constant comes first unless the formula removes it.
    """
    _refuse_bare_power(formula, role)
    try:
        parsed = Formula(formula, _parser=DefaultFormulaParser(include_intercept=intercept), _ordering="none")
    except PARSER_ERRORS as error:
        reason = (str(error).splitlines() or ["it is too long"])[0]
        raise InputError(
            f"The {role} formula '{formula}' cannot be read: {reason} Put a name with spaces between `backticks`."
        ) from None
    if not isinstance(parsed, SimpleFormula):
        raise InputError(f"The {role} formula '{formula}' must be a sum of terms, without ~ or |.")
    terms = []
    for term in parsed:
        factors = [factor for factor in term.factors if factor.expr != "1"]
        terms.append(tuple(WrittenFactor(factor.expr, factor.eval_method.value == "lookup") for factor in factors))
    return tuple(terms)


def _refuse_bare_power(formula: str, role: str) -> None:
    """Refuse x**2 or log(x)^2 outside brackets. In a formula that is an interaction of x with itself, which is x."""
    # Brackets are replaced by "#" from the inside out, so that only the top level remains.
    top_level = arithmetic.QUOTED.sub("x", formula)
    while (stripped := re.sub(r"\([^()]*\)|\{[^{}]*\}", "#", top_level)) != top_level:
        top_level = stripped
    if re.search(r"\w#?\s*(\*\*|\^)", top_level):
        raise InputError(f"In the {role} formula '{formula}', a power of one column needs I(), as in I(x**2).")
