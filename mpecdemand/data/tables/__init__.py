"""Reading users' tables, from files or frames, into checked columns."""
