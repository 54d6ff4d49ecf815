"""Models with no moments to spare: their roots, the choice between two, and a search that never loses ground."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from support import may_warn, simulated, trapped

import mpecdemand as md
from mpecdemand.estimators.starting.search_plan import EstimatorSearch
from mpecdemand.solver.optimiser import Optimiser
from mpecdemand.solver.search.scouts import Minimum, Scout

MODEL = {
    "linear": "1 + x + prices",
    "supply": "1 + x + w",
    "instruments": [],
    "supply_instruments": [],
    "covariance_instruments": "1",
}
TRUTH = {"beta[const]": 1.5, "beta[x]": 1, "beta[prices]": -2, "gamma[const]": 1.2, "gamma[x]": 0.1, "gamma[w]": 0.2}


@cache
def uncorrelated_shocks(seed):
    """A logit industry in markets of unequal size, with shuffled rows, and no instrument for the price."""
    rng = np.random.default_rng(seed)
    markets = np.repeat(np.arange(100), rng.integers(3, 10, 100))
    x, w, xi, omega = rng.normal(size=(4, len(markets)))
    design = pd.DataFrame({"market_ids": [f"m{t}" for t in markets], "x": x, "w": w, "xi": 0.2 * xi})
    design = design.assign(omega=0.05 * omega, product_ids=design.groupby("market_ids").cumcount())
    design = design.assign(firm_ids=design["product_ids"] // 2).sample(frac=1, random_state=seed)
    return md.Problem(md.simulate.custom(design, TRUTH, xi="xi", omega="omega", **MODEL).products, **MODEL)


def roots_of_the_quadratic(problem):
    """Return both price coefficients at which the shocks are uncorrelated, from the steeper, by the logit's algebra."""
    data = problem.products
    outside = 1 - data.groupby("market_ids")["shares"].transform("sum")
    inverse_slope = 1 / (1 - data.groupby(["market_ids", "firm_ids"])["shares"].transform("sum"))

    def net(column, *regressors):
        x = np.column_stack([np.ones(len(data)), *(data[name] for name in regressors)])
        return column - x @ np.linalg.lstsq(x, column)[0]

    # xi = y - a p, and omega = p + h / a, each net of its own equation's regressors.
    y, p = net(np.log(data["shares"] / outside), "x"), net(data["prices"], "x")
    q, h = net(data["prices"], "x", "w"), net(inverse_slope, "x", "w")
    return np.sort(np.roots([-p @ q, y @ q - p @ h, y @ h]))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("options", [{}, {"starts": 1}, {"starts": 5, "steps": 1}, {"formulation": "full"}])
def test_a_covariance_restriction_takes_its_steeper_root_and_names_the_other(seed, options):
    problem = uncorrelated_shocks(seed)
    steeper, flatter = roots_of_the_quadratic(problem)
    fit = md.mpec(problem, workers=1, **options)
    assert flatter < 0 and abs(steeper + 2) < 0.3
    assert fit.converged and fit.params["beta[prices]"] == pytest.approx(steeper, rel=1e-6)
    np.testing.assert_allclose(fit.tables["minima"]["beta[prices]"], [steeper, flatter], rtol=1e-4)
    assert any(f"another root, at beta[prices] = {flatter:.4g}" in note for note in fit.notes)


def test_a_start_at_the_flatter_root_is_honoured_with_a_warning():
    problem = uncorrelated_shocks(0)
    steeper, flatter = roots_of_the_quadratic(problem)
    with pytest.warns(md.EstimationWarning, match=rf"another root, at beta\[prices\] = {steeper:.4g}.*flatter one"):
        fit = md.mpec(problem, start={"beta[prices]": flatter})
    assert fit.params["beta[prices]"] == pytest.approx(flatter, rel=1e-6)


def test_a_bound_leaves_one_root():
    problem = uncorrelated_shocks(0)
    steeper, flatter = roots_of_the_quadratic(problem)
    fit = md.mpec(problem, bounds={"beta[prices]": [(steeper + flatter) / 2 + 0.3, None]})
    assert fit.params["beta[prices]"] == pytest.approx(flatter, rel=1e-6)


def test_the_steeper_root_is_found_under_a_constraint_of_the_users():
    for seed in range(4):
        model = md.mpec_model(problem := uncorrelated_shocks(seed), workers=1)
        model.loose = pyo.Constraint(expr=model.gamma["w"] + model.gamma["x"] <= 10)
        fit = md.solve(model)
        assert fit.params["beta[prices]"] == pytest.approx(roots_of_the_quadratic(problem)[0], rel=1e-6)


def test_a_fit_with_no_moments_to_spare_says_when_it_misses_zero():
    products = md.simulate.vincent(seed=1).products
    problem = md.Problem(products, linear="1 + x1 + prices", random="0 + x1", instruments="w1 + others(x1)")
    root = md.mpec(problem)
    assert root.objective < 1e-12 and not any("exactly identified" in note for note in root.notes)
    with pytest.warns(md.EstimationWarning, match="binds"):
        held = md.mpec(problem, bounds={"sigma[x1]": [0, root.params["sigma[x1]"] / 2]})
    assert held.objective > 1e-4
    assert any("exactly identified" in note and "sigma[x1] is at its limit" in note for note in held.notes)


def test_a_large_miss_is_a_warning():
    # A spread in tastes can only make log odds convex in x. Here they are concave, so the moments have no root.
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"market_ids": np.repeat(np.arange(200), 3), "x": rng.normal(size=600)})
    frame["xi"] = 0.1 * rng.normal(size=600) - 0.3 * frame["x"] ** 2
    products = md.simulate.custom(frame, {"beta[const]": -3, "beta[x]": 1}, xi="xi", linear="1 + x").products
    problem = md.Problem(products, linear="1 + x", random="0 + x", instruments="I(x**2)")
    with pytest.warns(md.EstimationWarning, match="exactly identified, yet the criterion is .* no root was found"):
        fit = md.mpec(problem)
    assert fit.objective > 3.84


@pytest.mark.parametrize("random", ["0 + air", "0 + hpwt + air", "1 + space"])
@may_warn("too coarse", "several minima")
def test_more_starts_are_never_worse_than_one(random):
    problem = md.Problem(
        md.datasets.cars(),
        linear="1 + prices + hpwt + air + mpd + space",
        random=random,
        instruments="quadratic(hpwt, mpd, space) + same_firm(1, air)",
        integration={"rule": "halton", "size": 40},
    )
    objectives = [md.mpec(problem, steps=1, starts=starts, workers=1).objective for starts in (1, 2, 5, "auto")]
    assert objectives[1] <= objectives[0] * (1 + 1e-9) and objectives[2] <= objectives[1] * (1 + 1e-5)
    assert objectives[3] <= objectives[0] * (1 + 1e-9)


class Mirage(Scout):
    """Reports a minimum that the criterion does not have."""

    def __init__(self, objective, point):
        self.minimum = Minimum(objective, point)

    def descend(self, start, known=()):
        return self.minimum


def test_a_rough_minimum_elsewhere_is_followed_up_and_not_taken_for_the_first_solves(monkeypatch):
    problem = trapped()
    with pytest.warns(md.EstimationWarning):
        single, best = md.mpec(problem, steps=1, starts=1), md.mpec(problem, steps=1)
        # Every rough descent, the one from the first solve's answer included, ends beside the lower minimum.
        rough, expedition = Mirage(1.0, 1.05 * best.params.to_numpy()), EstimatorSearch.expedition
        monkeypatch.setattr(EstimatorSearch, "expedition", lambda *given: replace(expedition(*given), rough=rough))
        fit = md.mpec(problem, steps=1)
    assert fit.objective == pytest.approx(best.objective) and fit.objective < single.objective - 1
    np.testing.assert_allclose(fit.tables["minima"]["objective"], [best.objective, single.objective], rtol=1e-5)


@pytest.mark.parametrize("solver_fails", [False, True])
def test_a_lower_lead_that_is_not_confirmed_is_reported_and_the_answer_is_kept(solver_fails, monkeypatch):
    model = md.mpec_model(simulated().problem, steps=1, starts=2, workers=1)
    single = md.mpec(simulated().problem, steps=1, starts=1)
    lead = Mirage(single.objective / 2, 1.5 * single.params.to_numpy())
    monkeypatch.setattr(EstimatorSearch, "scout", lambda *_: lead)
    if solver_fails:
        monkeypatch.setattr(Optimiser, "converge_from", lambda optimiser, start, warm: optimiser.model.move_to(start))
    with pytest.warns(md.EstimationWarning, match="search reached a lower criterion.*could not verify"):
        fit = md.solve(model)
    assert fit.converged and fit.objective == pytest.approx(single.objective) == model.criterion()
    np.testing.assert_allclose(fit.params, single.params, rtol=1e-8)
    np.testing.assert_allclose(fit.std_errors, single.std_errors, rtol=1e-6)
