"""Use an estimate inside a new Pyomo model: one firm sets its prices under capacity limits and a price cap.

Rivals' prices stay where they are. Demand is written out for each simulated consumer, so any solver can read it.
"""

import pyomo.environ as pyo

import mpecdemand as md

MARKET, FIRM, BUYERS = "C01Q1", 1, 1_000_000

products, agents = md.datasets.cereal()
problem = md.Problem(
    products,
    agents,
    linear="0 + prices",
    absorb=["product_ids"],
    random="0 + prices",
    demographics={"prices": ["income"]},
)
fit = md.mpec(problem)
choices = fit.consumers(MARKET)
here = products.assign(cost=fit.costs()).query("market_ids == @MARKET").set_index("product_ids")
ours = here[here["firm_ids"] == FIRM]
capacity = 0.9 * BUYERS * ours["shares"].sum()

model = pyo.ConcreteModel()
model.price = pyo.Var(list(ours.index), initialize=ours["prices"].to_dict(), bounds=(0, None))
change = {j: model.price[j] - here.at[j, "prices"] if j in ours.index else 0.0 for j in here.index}
appeal = {
    (j, i): pyo.exp(choices.utilities.at[j, i] + choices.marginal_utilities.at[j, i] * change[j])
    for j in here.index
    for i in choices.weights.index
}
model.total = pyo.Expression(list(choices.weights.index), rule=lambda _, i: 1 + sum(appeal[j, i] for j in here.index))
model.sales = pyo.Expression(
    list(ours.index), rule=lambda m, j: BUYERS * sum(w * appeal[j, i] / m.total[i] for i, w in choices.weights.items())
)
model.plant = pyo.Constraint(expr=sum(model.sales.values()) <= capacity)
model.line = pyo.Constraint(list(ours.index), rule=lambda m, j: m.sales[j] <= capacity / 3)
model.cap = pyo.Constraint(list(ours.index), rule=lambda m, j: m.price[j] <= 1.05 * ours.at[j, "prices"])
model.profit = pyo.Objective(
    expr=sum((model.price[j] - ours.at[j, "cost"]) * model.sales[j] for j in ours.index), sense=pyo.maximize
)
model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)

pyo.assert_optimal_termination(pyo.SolverFactory("mpecdemand_ipopt").solve(model))
plan = ours[["cost", "prices"]].assign(
    new_price=[p.value for p in model.price.values()], sales=[s() for s in model.sales.values()]
)
print(plan.round(4))
print(f"Profit {model.profit():,.0f}; one more unit of capacity is worth {model.dual[model.plant]:.4f}")
