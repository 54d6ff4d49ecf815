"""From tables and formulas to a checked `Problem`."""
