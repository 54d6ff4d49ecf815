"""The bridge from a Pyomo model to IPOPT. Nothing here knows economics."""
