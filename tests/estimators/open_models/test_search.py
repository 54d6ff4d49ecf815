"""The default search, the integration check, and parameters that run off."""

from functools import cache

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from support import differences, may_warn, simulated, trapped

import mpecdemand as md
from mpecdemand.common import progress
from mpecdemand.data.problem.coarse import coarse_count, coarse_markets


def on_a_grid(estimate, problem, name, values, **options):
    return min(estimate(problem, bounds={name: [v, v]}, **options).objective for v in values)


@may_warn("instruments are weak", "too coarse", "several minima")
def test_the_default_finds_what_a_grid_finds_and_one_start_misses():
    single, fit = md.mpec(trapped(), steps=1, starts=1), md.mpec(trapped(), steps=1)
    least = on_a_grid(md.mpec, trapped(), "sigma[air]", np.linspace(0, 9, 10), steps=1)
    assert single.params["sigma[air]"] == 0 and "Search" not in single.details
    assert least - 0.05 < fit.objective <= least < single.objective - 1
    assert "found 2 minima" in fit.details["Search"] and fit.tables["minima"]["objective"].iloc[1] == single.objective
    assert "sigma[air] = 0 fits about as well" in fit.health["several minima"]
    assert md.mpec(trapped(), steps=1, start={"sigma[air]": 0.01}).objective == pytest.approx(single.objective)


@pytest.mark.parametrize("binds", [False, True])
@may_warn("binds", "instruments are weak", "several minima")
def test_a_restricted_model_is_searched_too(binds):
    model = md.mpec_model(trapped(), steps=1)
    model.cap = pyo.Constraint(expr=model.sigma["air"] ** 2 <= (25 if binds else 400))
    expected = md.mpec(trapped(), steps=1, bounds={"sigma[air]": [5, 5]} if binds else {})
    assert md.solve(model).objective == pytest.approx(expected.objective)


@may_warn("slopes upward", "too coarse")
def test_lsmd_and_bounds_are_searched():
    panel = md.Problem(
        md.datasets.car_panel(),
        linear="1 + prices + hpwt + mpd + space",
        random="0 + prices",
        instruments=["rival_hpwt", "rival_mpd", "rival_space"],
        endogenous=[],
        integration={"rule": "gauss_hermite", "size": 15},
    )
    zeros = md.simulate.zero_shares(10, 20, 10, intercept=-8).problem
    for estimate, problem, name in ((md.lsmd, panel, "sigma[prices]"), (md.bounds, zeros, "sigma[x]")):
        options = {"weighting": "projected", "factors": 0} if estimate is md.lsmd else {"iota": 1e-4, "r_max": 5}
        fit = estimate(problem, **options)
        assert fit.converged and fit.statistics["starts"] >= 3
        assert fit.objective <= on_a_grid(estimate, problem, name, np.linspace(0, 2, 6), **options) * (1 + 1e-9)


@may_warn("instruments are weak", "several minima")
def test_the_search_is_the_same_for_any_workers_and_resumes(tmp_path):
    fits = [
        md.mpec(trapped(), steps=1, **where) for where in ({}, {"workers": 2}, *[{"checkpoint": tmp_path / "c"}] * 2)
    ]
    for fit in fits[1:]:
        pd.testing.assert_frame_equal(fit.tables["minima"], fits[0].tables["minima"], check_exact=True)
    assert len((tmp_path / "c").read_text().splitlines()) <= fits[0].statistics["starts"]


@may_warn("instruments are weak")
def test_sharp_data_get_a_short_search_that_changes_nothing():
    problem = md.simulate.dube_fox_su(draws=300).problem
    fit = md.mpec(problem)
    assert fit.details["Search"] == "3 starts found one minimum"
    pd.testing.assert_series_equal(fit.params, md.mpec(problem, starts=1).params, check_exact=True)


def test_coarse_consumers_keep_each_markets_moments():
    problem = simulated("demographics", markets=60, agents=(800, 900)).problem
    coarse = coarse_markets(problem, coarse_count(problem, 25))

    def moments(markets):
        pieces = [
            (b.markets, np.concatenate([b.variables, b.variables[:, :1] * 0 + 1], axis=1), b.weights)
            for b in markets.blocks
        ]
        order = np.argsort(np.concatenate([codes for codes, _, _ in pieces]))
        return np.concatenate([(v * w) @ v.mT for _, v, w in pieces])[order]

    assert coarse.blocks[0].weights.shape[2] < 120
    np.testing.assert_allclose(moments(coarse), moments(problem.markets), atol=1e-9)


@pytest.mark.parametrize("tastes", ["lognormal", "nested"])
def test_the_scouts_criterion_is_the_models_with_exact_derivatives(tastes):
    model = md.mpec_model(simulated(tastes).problem)
    fit, criterion = md.solve(model), model.estimator.stage.criterion
    values = fit.params.to_numpy()
    at = criterion.at(values)
    assert at.value @ at.value == pytest.approx(fit.objective)
    np.testing.assert_allclose(at.jacobian, differences(lambda v: criterion.at(v).value, values), rtol=1e-5, atol=1e-5)
    numerical = differences(lambda v: at.value @ criterion.at(v).jacobian, values)
    np.testing.assert_allclose(at.hessian(at.value), numerical, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("starts", [1, "auto"])
@may_warn("short of rank", "instruments are weak")
def test_a_zero_on_the_cholesky_diagonal_is_left_by_flipping_its_column(starts):
    problem = md.Problem(
        md.datasets.cereal()[0],
        linear="0 + prices",
        absorb="product_ids",
        random="1 + prices + sugar",
        covariance="full",
        integration={"rule": "gauss_hermite", "size": 4},
    )
    fit, free = md.mpec(problem, steps=1, starts=starts), md.mpec(problem, steps=1, starts=1, signed_sigma=True)
    assert fit.converged and fit.params["sigma[const]"] > 0.1 and fit.objective == pytest.approx(free.objective)


@cache
def lognormal_on_normal_data(**integration):
    rng, markets, count = np.random.default_rng(0), 100, 1000
    frame = pd.DataFrame({"market_ids": np.arange(count) // (count // markets), "x": rng.normal(size=count)})
    frame = frame.assign(w=rng.random(count), w2=rng.random(count), xi=0.3 * rng.normal(size=count))
    frame["prices"] = 2 + frame["w"] + frame["w2"] + 0.5 * frame["xi"] + 0.2 * frame["x"]
    truth = {"beta[const]": -1, "beta[x]": 1, "beta[prices]": -1, "sigma[prices]": 1}
    instruments = "w + w2 + I(x**2) + I(w**2) + w:w2 + x:w + others(x) + quadratic_others(x, w)"
    nine = {"rule": "gauss_hermite", "size": 9}
    normal = md.simulate.custom(
        frame, truth, xi="xi", linear="1 + x + prices", random="0 + prices", instruments=instruments, integration=nine
    )
    return normal.problem.replace(
        linear="1 + x", distributions={"prices": "-lognormal"}, integration=integration or None
    )


@pytest.mark.parametrize("formulation", ["reduced", "full"])
def test_a_default_rule_is_refined_until_the_estimates_are_stable(formulation, tmp_path):
    model = md.mpec_model(lognormal_on_normal_data(), formulation=formulation)
    mean = md.Quantities(model).mean_own_elasticity()
    fit, fine = md.solve(model), md.mpec(lognormal_on_normal_data(rule="gauss_hermite", size=201), starts=1)
    assert fit.converged and "refined from gauss_hermite (size 15)" in fit.details["Integration"]
    assert ((fit.params - fine.params).abs() < 0.5 * fine.std_errors).all() and "coarse integration" not in fit.health
    fit.save(tmp_path / "fit")
    assert md.load(tmp_path / "fit").own_elasticities().mean() == pytest.approx(mean.value)


@may_warn("short of rank")
def test_a_parameter_on_a_plateau_is_not_converged():
    problem = lognormal_on_normal_data(rule="gauss_hermite", size=15)
    with pytest.warns(md.EstimationWarning, match=r"NOT CONVERGED: sigma\[prices\] has run off .* 15 simulated"):
        assert not md.mpec(problem, starts=1).converged


@may_warn("too coarse")
def test_the_users_rule_is_kept_and_its_error_is_measured():
    exact = simulated().problem.replace(agents=None, integration={"rule": "gauss_hermite", "size": 15})
    data = md.simulate.custom(
        exact.products, simulated().truth, xi="xi", **{**simulated().arguments, "integration": exact.spec.integration}
    )
    assert md.mpec(data.problem).health == {}
    coarse = md.mpec(data.problem.replace(integration={"rule": "monte_carlo", "size": 10}), steps=1)
    assert coarse.problem.population.counts.max() == 10
    advised = coarse.health["coarse integration"].partition("integration=")[2].rstrip(".")
    assert advised.startswith("{'rule': 'sobol', 'size': 256")
    assert "coarse integration" not in md.mpec(data.problem.replace(integration={"rule": "sobol", "size": 256})).health


def test_optimal_instruments_without_a_root_get_another_round_and_no_j_test():
    problem = md.Problem(
        *md.datasets.cereal(),
        linear="1 + prices + sugar + mushy",
        random="1 + prices + mushy",
        covariance="full",
        demographics={"const": ["income"]},
    )
    zeros = dict.fromkeys(("sigma[prices]", "sigma[mushy]", "sigma[mushy,prices]"), (0, 0))
    options = {"bounds": zeros, "optimal_instruments": True, "starts": 1}
    fit = md.mpec(problem, **options)
    assert fit.objective < 1e-10 and "2 round(s)" in fit.details["Instruments"] and fit.std_errors["beta[prices]"] > 0
    with pytest.warns(md.EstimationWarning, match="No parameters solve.*optimal_rounds=3"):
        once = md.mpec(problem, optimal_rounds=1, **options)
    assert once.flags["beta[prices]"] == "no root" and "j_statistic" not in {**once.statistics, **fit.statistics}


def test_a_slow_fit_shows_that_it_is_alive_even_off_a_terminal(monkeypatch, capsys):
    md.mpec(simulated().problem)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "PULSE_SECONDS", 0.0)
    md.mpec(simulated().problem)
    shown = capsys.readouterr().err
    assert "iteration 1" in shown and "Searching" in shown
    md.mpec(simulated().problem, progress=False)
    assert capsys.readouterr().err == ""


def test_negative_weights_are_named_when_they_stop_a_solve(monkeypatch):
    from mpecdemand.estimators.starting import tactics

    problem = simulated().problem.replace(agents=None, integration={"rule": "sparse_grid", "size": 3})
    monkeypatch.setattr(tactics, "MOST_FAILED_INVERSIONS", -1)
    with pytest.warns(md.EstimationWarning, match="cannot be inverted.*weights are negative"):
        assert not md.mpec(problem, starts=1).converged
