"""How firms compete: ownership, costs, margins, equilibria, counterfactuals and merger screens."""
