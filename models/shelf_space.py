"""A store that keeps every margin fills a shelf with ten cereals, at least one from each firm."""

import pyomo.environ as pyo

import mpecdemand as md

products, agents = md.datasets.cereal()
tastes = {"random": "0 + prices", "demographics": {"prices": ["income"]}}
fit = md.mpec(md.Problem(products, agents, linear="0 + prices", absorb=["product_ids"], **tastes))

ranges = products.query("market_ids == 'C01Q1'").groupby("firm_ids")["product_ids"].agg(list).to_dict()
model = md.assortment_model(fit, "C01Q1", firm=list(ranges))
model.shelf = pyo.Constraint(expr=sum(model.offered.values()) <= 10)
model.variety = pyo.Constraint(list(ranges), rule=lambda m, firm: sum(m.offered[j] for j in ranges[firm]) >= 1)
print(md.decide(model))
