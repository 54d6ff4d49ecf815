"""Shrink the spreads of tastes with a ridge penalty, over a range of its weight."""

import pyomo.environ as pyo

import mpecdemand as md

model = md.mpec_model(md.simulate.dube_fox_su(draws=100).problem, steps=1)
model.weight = pyo.Param(initialize=0.0, mutable=True)
model.objective.expr += model.weight * sum(sigma**2 for sigma in model.sigma.values())
path = md.sweep(model, model.weight, [0, 10, 100])
print(path.table.filter(like="sigma").round(3))
