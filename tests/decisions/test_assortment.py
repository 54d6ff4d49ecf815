"""Assortment plans, against a list of every assortment."""

import itertools

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from support import fitted, may_warn

import mpecdemand as md


def enumerated(fit, market, firms, allowed):
    """The best assortment by brute force, from the consumers' own utilities."""
    here, consumers = fit.problem.products.query("market_ids == @market"), fit.consumers(market)
    own, margins = here["firm_ids"].isin(firms).to_numpy(), (here["prices"] - fit.costs()[here.index]).to_numpy()
    scale = 1 - consumers.rho.to_numpy() if consumers.rho.size else np.ones((len(here), 1))
    nests = consumers.nests.to_numpy() if consumers.rho.size else np.arange(len(here))[:, None]
    best = (-np.inf, None)
    for subset in itertools.product((False, True), repeat=own.sum()):
        offered = ~own
        offered[own] = subset
        odds = np.exp(consumers.utilities.to_numpy() / scale) * offered[:, None]
        odds = odds * np.maximum((nests == nests.T) @ odds, 1e-300) ** (scale - 1)
        shares = odds / (1 + odds.sum(axis=0)) @ consumers.weights.to_numpy()
        if allowed(np.array(subset), shares[own]):
            best = max(best, ((margins * shares)[own].sum(), subset))
    return best


@pytest.mark.parametrize("tastes", ["normal", "demographics", "lognormal", "nested", "per_nest"])
@pytest.mark.parametrize("limit", ["count", "width", "volume"])
@may_warn("costs are negative")
def test_the_plan_is_the_best_of_all_assortments(tastes, limit):
    fit = fitted(tastes)
    market = fit.problem.products.groupby("market_ids").size().idxmax()
    model = md.assortment_model(fit, market, [0, 1, 2])
    widths, most = 1 + np.arange(len(model.offered)) % 3, 0.6 * sum(share() for share in model.share.values())
    rule = {
        "count": lambda offered, shares: sum(offered) <= 3,
        "width": lambda offered, shares: sum(w * x for w, x in zip(widths.tolist(), offered, strict=True)) <= 7,
        "volume": lambda offered, shares: sum(shares) <= most,
    }[limit]
    model.limit = pyo.Constraint(expr=rule(list(model.offered.values()), list(model.share.values())))
    before = [component.name for component in model.component_objects(active=True)]
    plan, (profit, subset) = md.decide(model), enumerated(fit, market, [0, 1, 2], rule)
    assert plan.converged and plan.gap <= 1e-6 and plan.profit == pytest.approx(profit) == model.profit()
    assert tuple(plan.offered) == subset and before == [
        component.name for component in model.component_objects(active=True)
    ]


def logit():
    prices = np.linspace(1, 3, 10)
    frame = pd.DataFrame({"market_ids": 1, "product_ids": range(10), "firm_ids": 1, "prices": prices, "shares": 0.08})
    return md.calibrate(md.Problem(frame, linear="1 + prices"), market_elasticity=-1.0)


def test_a_logits_best_assortment_is_ordered_by_revenue_and_a_looser_limit_is_seen():
    model = md.assortment_model(logit(), 1, costs=0.0)
    model.shelf = pyo.Constraint(expr=sum(model.offered.values()) <= 2)
    assert md.decide(model).offered.sum() == 2
    model.shelf.deactivate()
    plan = md.decide(model)
    assert 2 < plan.offered.sum() < 10 and list(plan.offered) == list(plan.prices > plan.profit)


def test_conflicts_and_nonlinear_rows_are_named():
    model = md.assortment_model(logit(), 1, costs=0.0)
    model.shelf = pyo.Constraint(expr=sum(model.offered.values()) <= 2)
    model.harmless = pyo.Constraint(expr=model.offered[0] <= model.offered[1])
    model.volume = pyo.Constraint(expr=sum(model.share.values()) >= 0.7)
    with pytest.warns(md.EstimationWarning, match=r"meets shelf, volume\."):
        assert md.decide(model).status == "infeasible"
    model.curved = pyo.Constraint(expr=model.share[0] ** 2 <= 1)
    with pytest.raises(md.InputError, match="curved is not"):
        md.decide(model)


def test_a_plan_that_is_cut_short_is_not_called_optimal():
    model = md.assortment_model(fitted("normal"), [f"m{t:02}" for t in range(6)], [0, 1, 2, 3], draws=2)
    model.shelf = pyo.Constraint(expr=sum(model.offered.values()) <= 9)
    with pytest.warns(md.EstimationWarning):
        assert not md.decide(model, time_limit=1e-4).converged


def test_many_nested_products_are_refused():
    fit = md.logit(md.Problem(md.datasets.cars(), linear="1 + prices + hpwt", nest="air"))
    with pytest.raises(md.InputError, match="up to 12 products"):
        md.assortment_model(fit, 1990, 19)
