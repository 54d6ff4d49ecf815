"""What an estimated demand system implies: substitution, costs, welfare and counterfactual equilibria."""
