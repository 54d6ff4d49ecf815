"""Write a small model as .nl and GAMS files, for other solvers."""

import pyomo.environ  # noqa: F401  (loads Pyomo's writers)

import mpecdemand as md

problem = md.simulate.vincent(markets=15, products=5, draws=10).problem
model = md.mpec_model(problem, steps=1, formulation="algebraic")
model.write("demand.nl")
model.write("demand.gms", io_options={"symbolic_solver_labels": True})
print(f"Objective {md.solve(model).objective:.5f}")
