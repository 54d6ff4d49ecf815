"""The residuals whose moments GMM stacks: of demand, of cost, their product, and their innovations."""
