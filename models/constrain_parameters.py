"""Add a nonlinear constraint to the cereal model, and read its shadow price."""

import pyomo.environ as pyo

import mpecdemand as md

products, agents = md.datasets.cereal()
problem = md.Problem(
    products,
    agents,
    linear="0 + prices",
    absorb=["product_ids"],
    random="1 + prices + sugar + mushy",
    demographics={
        "const": ["income", "age"],
        "prices": ["income", "income_squared", "child"],
        "sugar": ["income", "age"],
        "mushy": ["income", "age"],
    },
)
model = md.mpec_model(problem, steps=1, signed_sigma=True)
model.cap = pyo.Constraint(expr=model.sigma["prices"] ** 2 + pyo.exp(model.sigma["const"]) <= 8)
fit = md.solve(model)
print(f"Objective {fit.objective:.5f}, shadow price {fit.shadow_prices['cap']:.4f}")
