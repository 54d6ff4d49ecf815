"""One firm sets its prices under a plant's capacity and a price cap, while its rivals' prices stay."""

import pyomo.environ as pyo

import mpecdemand as md

tastes = {"random": "0 + prices", "demographics": {"prices": ["income"]}}
fit = md.mpec(md.Problem(*md.datasets.cereal(), linear="0 + prices", absorb=["product_ids"], **tastes))

model = md.pricing_model(fit, "C01Q1", firm=1)  # It starts at the observed prices.
model.plant = pyo.Constraint(expr=sum(model.share.values()) <= 0.9 * sum(share() for share in model.share.values()))
model.cap = pyo.Constraint(model.products, rule=lambda m, j: m.price[j] <= 1.05 * m.price[j].value)
print(md.decide(model))
