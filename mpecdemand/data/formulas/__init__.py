"""Formulas and arithmetic as users type them. They are parsed, and never run."""

from mpecdemand.data.formulas.terms import columns_of, differentiate, evaluate

__all__ = ["columns_of", "differentiate", "evaluate"]
