"""The user's input: files and frames as checked tables, formulas, and the `Problem` that joins them."""
