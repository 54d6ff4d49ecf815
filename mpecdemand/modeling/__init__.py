"""What the estimators' Pyomo models share: the parameters, the demand block, and the solve."""
