"""The regression behind FRAC, and the starting values that every model takes from it."""
