"""Make the cars' mean own elasticity -3, and test whether the data object."""

import pyomo.environ as pyo

import mpecdemand as md

problem = md.Problem(md.datasets.cars(), linear="1 + prices + hpwt + air + mpd + space", random="0 + prices")
model = md.mpec_model(problem)
model.elasticity = pyo.Constraint(expr=md.Quantities(model).mean_own_elasticity() == -3)
fit = md.solve(model)
print(f"Mean own elasticity {fit.own_elasticities().mean():.4f}")
print(md.distance_test(model))
