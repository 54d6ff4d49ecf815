"""Pricing, assortment and calibration as programs: how they are shown, searched, and told of the user's limits."""

import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.base.block import BlockData
from support import fitted

import mpecdemand as md
from mpecdemand.solver.optimiser import Optimiser

MARKET = pd.DataFrame({"market_ids": 1, "product_ids": list("abcd"), "firm_ids": [1, 1, 2, 3]}).assign(
    prices=[1.0, 1.2, 0.9, 1.5], shares=[0.2, 0.1, 0.15, 0.1], kind=list("xxyy"), size=list("pqrr")
)
MARKETS = ["m00", "m01", "m02"]
MODELS = {
    "kernel": lambda: md.pricing_model(fitted("normal"), MARKETS, [0, 1], draws=3),
    "leader": lambda: md.pricing_model(fitted("nested"), MARKETS, [0, 1], rivals="respond"),
    "assortment": lambda: md.assortment_model(fitted("normal"), MARKETS, [0, 1], draws=2),
    "subsets": lambda: md.assortment_model(fitted("nested"), MARKETS, [0, 1]),
    "calibration": lambda: md.calibration_model(
        md.Problem(MARKET, linear="1 + prices", nest=["kind", "size"]), {"a": 0.4}, {"b": -3}, {("a", "b"): 0.3}, -1.0
    ),
}


def logit():
    return md.calibrate(md.Problem(MARKET, linear="1 + prices"), margins={"c": 0.4})


@pytest.mark.parametrize("name", MODELS)
def test_each_program_is_documented_and_fits_one_screen(name):
    model = MODELS[name]()
    kinds = (pyo.Var, pyo.Constraint, pyo.Expression, pyo.Objective, ExternalGreyBoxBlock)
    assert [part.name for part in model.component_objects(kinds) if not part.doc] == []
    lines = str(md.describe(model)).splitlines()
    assert len(lines) <= 24 and max(map(len, lines)) <= 120
    assert "subject to" in lines and "added by you" not in lines


def test_each_start_costs_one_solve_and_no_copy(monkeypatch):
    model = md.pricing_model(logit(), 1, costs=0.5)
    solves = []
    run = Optimiser.run
    monkeypatch.setattr(Optimiser, "run", lambda self: solves.append(self) or run(self))
    monkeypatch.setattr(BlockData, "clone", lambda *_: pytest.fail("The model was copied."))
    assert md.decide(model, starts=5).details["Search"] == "5 start(s) found 1 local optimum, the best from 5"
    assert len(solves) == 5


def test_a_limit_on_iterations_applies_to_each_start_and_leaves_the_prices_usable():
    model = md.pricing_model(logit(), 1, costs=0.1)
    with pytest.warns(md.EstimationWarning, match=r"None of 4 start\(s\)"):
        assert md.decide(model, starts=4, ipopt={"max_iter": 1}).status == "not converged"
    assert model.price["a"].value == 1.0 and model.share["a"]() == pytest.approx(0.2)


def test_a_start_at_which_the_model_is_undefined_does_not_end_the_search():
    model = md.pricing_model(logit(), 1)
    model.floor = pyo.Constraint(expr=pyo.log(model.price["a"] - 1.2) >= pyo.log(0.5))
    model.price["b"].value = None
    assert md.decide(model).prices["a"] == pytest.approx(1.7)


def test_fixed_values_have_the_shadow_prices_that_a_small_move_shows():
    def plan(price, ceiling):
        model = md.pricing_model(logit(), 1)
        model.price["a"].fix(price)
        model.ceiling = pyo.Var(bounds=(0, None))
        model.ceiling.fix(ceiling)
        model.cap = pyo.Constraint(expr=model.price["b"] <= model.ceiling)
        return md.decide(model)

    base, step = plan(0.8, 1.0), 1e-5
    assert list(base.shadow_prices) == ["cap", "price[a]", "ceiling"]
    for name, moved in (("price[a]", plan(0.8 + step, 1.0)), ("ceiling", plan(0.8, 1.0 + step))):
        assert base.shadow_prices[name] == pytest.approx((moved.profit - base.profit) / step, rel=1e-3)


def test_the_bounds_of_an_integer_variable_are_named_in_a_conflict():
    model = md.assortment_model(logit(), 1)
    model.slots = pyo.Var(domain=pyo.Integers, bounds=(0, 1))
    model.shelf = pyo.Constraint(expr=sum(model.offered.values()) <= model.slots)
    model.variety = pyo.Constraint(expr=sum(model.offered.values()) >= 2)
    with pytest.warns(md.EstimationWarning, match=r"meets shelf, variety, the limits on slots\."):
        assert md.decide(model).status == "infeasible"
    assert model.slots.bounds == (0, 1)
