"""The bridge from a Pyomo model to IPOPT, and our own check of a solution. It knows no economics.

Pyomo's own interface to cyipopt needs a compiled library that pip does not install, so the package has this one. A
solve passes through four steps.

1. Reading. `rows.ModelRows` turns the objective and the constraints into NumPy functions with exact derivatives. Sums
   of monomials are read by `polynomial`. Other expressions are flattened by `graph` and `affine`, and then
   differentiated by `products` and `nonlinear`. Grey boxes are called through `greybox`.
2. Scaling. `nlp.Nlp` keeps the free variables and the rows that they move, and brings both to a size near one.
3. Solving. `ipopt.solve_model` runs IPOPT with `options`, through `callbacks`, and returns a `run.Run`.
4. Judging. `optimality.Point` measures the first-order conditions at the answer, whatever the solver reported. The
   measures are in `residuals`, and the thresholds in `tolerances`.

Throughout, a *row* is the objective (row 0) or a constraint, and a *column* is a variable. A variable is *held* if it
is fixed or its bounds are equal, and otherwise it is *free*.
"""
