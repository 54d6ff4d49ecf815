"""FRAC, the fast, "robust" and approximately correct estimator of Salanié and Wolak (2019).

Section numbers in these modules are the paper's. Its equation is in `mpecdemand.demand.approximation`.

- `estimator`: the public `frac`, which runs the rest and reports. Begin here.
- `options`: what a user can choose.
- `regression`: the instrumental-variables regression on one set of shares.
- `instruments`: those of 3SLS, and kernel estimates of the optimal ones.
- `fitting`: minimising the regression's criterion, and the rule for negative variances.
- `program`: that minimisation as a Pyomo model, where the equation is nonlinear.
- `semidefinite`: least squares over positive semidefinite matrices.
- `corrections`: the three ways to reduce the approximation's bias.
- `errors`: standard errors that allow for the weights and the corrections.
- `start`: the starting values that the other estimators take from FRAC.
"""
