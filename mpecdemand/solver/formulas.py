"""The formulas in components' docs, as plain text and as typeset mathematics.

A doc is a sentence with each formula between backticks, as in "The weighting, `g = A m`." A formula is written once, in
plain text that reads well in a terminal, and its LaTeX is derived from that.
"""

import html
import re

GREEK = ("beta", "gamma", "delta", "theta", "kappa", "mu", "xi", "pi", "rho", "sigma", "phi", "omega")
OPERATORS = ("log", "exp", "sum")
SYMBOLS = {"<=": r"\le ", ">=": r"\ge ", " ": r"\,"}


def as_text(doc: str) -> str:
    """Return a doc without the marks around its formulas."""
    return doc.replace("`", "")


def as_html(doc: str) -> str:
    """Return a doc as HTML, with its formulas in the delimiters that a notebook typesets."""
    words_and_formulas = doc.split("`")
    pieces = [f"${as_latex(piece)}$" if k % 2 else piece for k, piece in enumerate(words_and_formulas)]
    return html.escape("".join(pieces), quote=False)


def as_latex(formula: str) -> str:
    """Return a formula such as "sum_i w_i exp(u_ij - v_i)" in LaTeX."""
    scripts = r"([_^])(?:\(([^)]*)\)|(-?[A-Za-z0-9]+))"
    return re.sub(rf"{scripts}|[A-Za-z]+|<=|>=| ", _token, formula)


def _token(match: re.Match[str]) -> str:
    text = match[0]
    if match[1]:
        return f"{match[1]}{{{match[2] or match[3]}}}"
    if text in GREEK or text in OPERATORS:
        return rf"\{text} "
    return SYMBOLS.get(text) or (text if len(text) == 1 else rf"\mathrm{{{text}}}")
