"""One `solve` for every program: its restrictions, its search, its verification and its status."""
