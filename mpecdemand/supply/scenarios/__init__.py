"""Implied costs, merger screens and counterfactuals, which all read one description of what changes."""
