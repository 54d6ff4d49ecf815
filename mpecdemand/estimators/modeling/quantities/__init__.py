"""Economic quantities as Pyomo variables."""
