"""Running solves: steps, searches, fallbacks, verification and the report."""
