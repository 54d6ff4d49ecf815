"""Formulas and arithmetic as users type them. They are parsed, and never run.

`columns_of` turns a formula such as "1 + log(prices) + C(brand)" into a list of `Column`, each a recipe for one column
of numbers. `evaluate` applies those recipes to a table, which may be a changed one, and `differentiate` also gives
their derivatives in one variable.
"""

from mpecdemand.data.formulas.columns import differentiate, evaluate
from mpecdemand.data.formulas.terms import columns_of

__all__ = ["columns_of", "differentiate", "evaluate"]
