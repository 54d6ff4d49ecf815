"""The ways of writing the share equations, and the firms' conditions, for a solver."""
