"""The expansion of inverse demand in the spread of tastes, on which FRAC rests."""
