"""Reading users' tables, from files or frames, into checked columns.

`table.py` has `Table`, through which the rest of the package reads every column. `files.py` opens a file,
`delimited.py` splits text into cells, and `interpretation.py` decides which cells are numbers.
"""
