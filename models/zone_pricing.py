"""What one price for each product, across a zone of five cities, costs a firm."""

import pyomo.environ as pyo

import mpecdemand as md

tastes = {"random": "0 + prices", "demographics": {"prices": ["income"]}}
fit = md.mpec(md.Problem(*md.datasets.cereal(), linear="0 + prices", absorb=["product_ids"], **tastes))

zone = ["C01Q1", "C03Q1", "C04Q1", "C05Q1", "C07Q1"]
model = md.pricing_model(fit, zone, firm=1)
free = md.decide(model)
model.uniform = pyo.ConstraintList()
for city, product in model.products:
    if city != zone[0]:
        model.uniform.add(model.price[city, product] == model.price[zone[0], product])
plan = md.decide(model)
print(plan.prices[zone[0]])
print(f"Uniform prices cost {1 - plan.profit / free.profit:.1%} of profit.")
