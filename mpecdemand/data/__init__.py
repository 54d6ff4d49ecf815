"""The user's input: files and frames as checked tables, formulas, and the `Problem` that joins them.

`tables` reads and checks columns, `formulas` turns text into functions of those columns, and `problem` uses both to
build everything that an estimator needs.
"""
