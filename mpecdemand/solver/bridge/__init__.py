"""The bridge from Pyomo to IPOPT, and our own check of a solution."""
