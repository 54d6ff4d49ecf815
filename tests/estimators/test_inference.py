"""One choice of covariance reaches every error, test and interval."""

from functools import cache

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from industries import industry
from scipy import optimize, stats
from support import MODELS, assert_exact_derivatives, differences, may_warn, simulated, small

import mpecdemand as md
from mpecdemand.output.results.intervals import percentiles

KINDS = ["unadjusted", "robust", "cluster"]


@cache
def clustered(markets=60, strength=0.3, shared=0.3, seed=0):
    """A logit whose errors and instruments are correlated within markets."""
    rng = np.random.default_rng(seed)
    market = np.repeat(np.arange(markets), 6)
    frame = pd.DataFrame({"market_ids": market, "product_ids": np.tile(np.arange(6), markets)})
    for name in ("x", "w1", "w2", "w3"):
        frame[name] = rng.normal(size=markets)[market] + 0.5 * rng.normal(size=len(market))
    frame["xi"] = shared * rng.normal(size=markets)[market] + 0.2 * rng.normal(size=len(market))
    frame["prices"] = (
        3 + strength * (frame["w1"] + frame["w2"] + frame["w3"]) + frame["xi"] + 0.1 * rng.normal(size=len(market))
    )
    truth = {"beta[const]": 0, "beta[x]": 0.5, "beta[prices]": -1}
    return md.simulate.custom(frame, truth, xi="xi", linear="1 + x + prices", instruments="w1 + w2 + w3").problem


def arrays(problem):
    """Return the log odds, the regressors, the instruments and the markets of a problem from `clustered`."""
    frame = problem.products
    y = np.log(frame["shares"] / (1 - frame.groupby("market_ids")["shares"].transform("sum"))).to_numpy()
    x, z = (frame.assign(one=1.0)[["one", "x", *names]].to_numpy() for names in (["prices"], ["w1", "w2", "w3"]))
    return y, x, z, frame["market_ids"].to_numpy()


def s_statistic(problem, kind, beta):
    """Return Stock and Wright's S: the GMM objective at beta, with weights from the residuals at that same beta."""
    y, x, z, market = arrays(problem)
    terms = z * (y - x @ beta)[:, None]
    sums = pd.DataFrame(terms).groupby(market).sum().to_numpy() if kind == "cluster" else terms
    covariance = z.T @ z * np.mean((y - x @ beta) ** 2) if kind == "unadjusted" else sums.T @ sums
    return terms.sum(axis=0) @ np.linalg.solve(covariance, terms.sum(axis=0))


@pytest.mark.parametrize("se", [*KINDS, "jackknife"])
@pytest.mark.parametrize("options", [{"steps": 1}, {}, {"weighting": "unadjusted"}])
@may_warn("assumes homoskedastic")
def test_in_a_linear_model_the_profile_and_the_distance_test_are_walds_under_any_covariance(se, options):
    model = md.mpec_model(clustered(), se=se, **options)
    fit = md.solve(model)
    exact = se != "jackknife" and (se, options) != ("robust", {})
    interval = md.profile_interval(model, "beta[prices]")
    wald = fit.conf_int().loc["beta[prices]"]
    assert interval["upper"] - interval["lower"] == pytest.approx(
        wald["upper"] - wald["lower"], rel=6e-3 if exact else 0.04
    )
    model.beta["x"].fix(0.45)
    assert md.distance_test(model).statistic == pytest.approx(
        fit.wald_test("beta[x] = 0.45").statistic, rel=1e-4 if exact else 0.08
    )
    model.tie = pyo.Constraint(expr=model.beta["const"] + model.beta["prices"] == -0.9)
    both = fit.wald_test("beta[x] = 0.45", "beta[const] + beta[prices] = -0.9")
    assert md.distance_test(model).statistic == pytest.approx(both.statistic, rel=1e-4 if exact else 0.08)


@pytest.mark.parametrize("estimate", [md.logit, md.mpec, md.frac, lambda p, **o: md.lsmd(p, factors=0, **o)])
def test_j_and_the_first_stage_follow_the_clusters(estimate):
    problem = clustered()
    y, x, z, market = arrays(problem)
    fit = estimate(problem, se="cluster")
    sums = pd.DataFrame(z * fit.residuals.to_numpy()[:, None]).groupby(market).sum().to_numpy()
    weight = np.linalg.inv(sums.T @ sums)
    efficient = np.linalg.solve(x.T @ z @ weight @ z.T @ x, x.T @ z @ weight @ z.T @ y)
    assert fit.j_test.statistic == pytest.approx((moments := z.T @ (y - x @ efficient)) @ weight @ moments)
    excluded = z[:, 2:] - z[:, :2] @ np.linalg.lstsq(z[:, :2], z[:, 2:])[0]
    basis = np.linalg.qr(excluded)[0]
    noise = x[:, 2] - z @ np.linalg.lstsq(z, x[:, 2])[0]
    spread = (pd.DataFrame(basis * noise[:, None]).groupby(market).sum() ** 2).to_numpy().sum() * len(y) / (len(y) - 5)
    assert fit.first_stage()["f_statistic"].item() == pytest.approx(np.sum((basis.T @ x[:, 2]) ** 2) / spread)
    assert md.first_stage(problem)["f_statistic"].item() > 2 * fit.first_stage()["f_statistic"].item()


@pytest.mark.parametrize("options", [{"steps": 1}, {}, {"weighting": "cluster"}])
@may_warn("clusters are too few")
def test_the_jackknife_is_that_of_estimating_without_each_market(options):
    problem = clustered(25)
    fit = md.logit(problem, se="jackknife", **options)
    others = [
        md.logit(problem.replace(products=problem.products.query(f"market_ids != {t}")), **options).params
        for t in range(25)
    ]
    np.testing.assert_allclose(
        fit.std_errors, np.linalg.norm(np.array(others) - fit.params.to_numpy(), axis=0), rtol=0.06
    )
    np.testing.assert_allclose(fit.conf_int()["upper"], fit.params + stats.t.ppf(0.975, 24) * fit.std_errors)
    assert fit.wald_test("beta[const]").pvalue == pytest.approx(fit.pvalues["beta[const]"])
    np.testing.assert_allclose(md.mpec(problem, se="jackknife", **options).std_errors, fit.std_errors, rtol=1e-6)


@pytest.mark.parametrize("estimate", [md.logit, md.mpec, md.frac, lambda p, **o: md.lsmd(p, factors=0, **o)])
def test_few_clusters_draw_a_warning_unless_the_jackknife_allows_for_them(estimate):
    with pytest.warns(md.EstimationWarning, match="25 clusters are too few.*jackknife"):
        estimate(clustered(25), se="cluster")
    assert not [
        n
        for fit in (estimate(clustered(25), se="jackknife"), estimate(clustered(), se="cluster"))
        for n in fit.notes
        if "too few" in n
    ]


@pytest.mark.parametrize("kind", KINDS)
def test_continuously_updated_gmm_minimises_the_s_statistic(kind):
    fit = md.mpec(clustered(), steps="continuous", weighting=kind, se=kind)
    best = optimize.minimize(lambda beta: s_statistic(clustered(), kind, beta), [0, 0.5, -1], tol=1e-12)
    assert fit.converged and fit.objective == pytest.approx(best.fun) == fit.j_test.statistic
    np.testing.assert_allclose(fit.params, best.x, atol=1e-5)


@pytest.mark.parametrize(
    ("kind", "tastes", "formulation"),
    list(zip(KINDS, ["lognormal", "nested", "normal"], ["reduced", "reduced", "full"], strict=True)),
)
@may_warn("clusters are too few", "instruments are weak")
def test_continuous_weights_have_exact_derivatives(kind, tastes, formulation):
    problem = simulated(tastes, 1, 24, 7, (4, 7)).problem.replace(absorb="firm_ids")
    model = md.mpec_model(problem, steps="continuous", weighting=kind, formulation=formulation, starts=1)
    fit = md.solve(model)
    assert fit.converged and "continuously updated" in fit.summary()
    criterion = model.estimator.stage.criterion

    def gradient(values):
        at = criterion.at(values)
        return at.value @ at.jacobian

    values = fit.params.to_numpy() + 0.02
    np.testing.assert_allclose(
        2 * gradient(values), differences(lambda v: np.sum(criterion.at(v).value ** 2), values), rtol=1e-5, atol=1e-5
    )
    at = criterion.at(values)
    hessian = at.hessian(at.value) + at.jacobian.T @ at.jacobian
    np.testing.assert_allclose(hessian, differences(gradient, values), rtol=1e-4, atol=1e-3)
    assert_exact_derivatives(model, tolerance=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_the_robust_interval_ends_where_the_s_test_rejects(kind):
    problem = clustered(strength=0.1, shared=0.3 * (kind == "cluster"))
    interval = md.robust_interval(md.mpec_model(problem, se=kind), "beta[prices]")
    critical = 60 * stats.beta.ppf(0.95, 1.5, 28.5) if kind == "cluster" else stats.chi2.ppf(0.95, 3)
    for end in interval[["lower", "upper"]]:
        profiled = optimize.minimize(lambda b, end=end: s_statistic(problem, kind, [*b, end]), [-3 - 3 * end, 0.5])
        assert profiled.fun == pytest.approx(critical, rel=1e-5)
    assert interval["lower"] < -1 < interval["upper"]


def test_the_robust_set_says_when_it_is_unbounded_or_empty():
    with pytest.warns(md.EstimationWarning, match="unbounded"):
        interval = md.robust_interval(md.mpec_model(clustered(strength=0.0, seed=1), se="cluster"), "beta[prices]")
    assert max(s_statistic(clustered(strength=0.0, seed=1), "cluster", [-3 * b, 0.5, b]) for b in (-1e3, 1e3)) < 7
    assert list(interval[["lower", "upper"]]) == [-np.inf, np.inf]
    with pytest.warns(md.EstimationWarning, match="empty"):
        invalid = md.robust_interval(md.mpec_model(clustered().replace(instruments="w1 + w2 + xi")), "beta[prices]")
    assert invalid[["lower", "upper"]].isna().all()
    with pytest.raises(md.InputError, match="use confidence_set"):
        md.robust_interval(MODELS["bounds"](), "beta[x]")


@pytest.mark.parametrize("formulation", ["auto", "algebraic"])
def test_a_robust_interval_for_a_spread_honours_the_models_restrictions(formulation):
    model = md.mpec_model(small().problem, formulation=formulation, starts=1)
    model.cap = pyo.Constraint(expr=model.sigma["x"] ** 2 <= 1.21)
    interval = md.robust_interval(model, model.sigma["x"])
    assert (
        0 <= interval["lower"] < 1
        and 1.0999 < interval["upper"] <= 1.1 + 1e-9
        and not hasattr(model, "continuous_weighting")
    )


@may_warn("instruments are weak")
def test_a_moment_held_at_zero_keeps_its_noise():
    """With one free parameter and its moment held, the estimate is that instrument's alone."""
    problem = clustered().replace(linear="0 + prices", absorb="product_ids")
    model = md.mpec_model(problem)
    md.Quantities(model).moment("x").fix(0)
    fit, alone = md.solve(model), md.logit(problem.replace(instruments="x"))
    np.testing.assert_allclose([fit.params, fit.std_errors], [alone.params, alone.std_errors], rtol=1e-3)


@may_warn("instruments are weak", "too coarse")
def test_the_summary_points_to_the_profile_only_near_zero():
    assert "For sigma[x1], use md.profile_interval" in " ".join(md.solve(MODELS["mpec"]()).notes)
    assert "profile_interval" not in md.mpec(simulated("nested").problem).summary()


def test_redundant_effects_are_not_counted():
    products = md.datasets.cereal()[0]
    effects = ["market_ids", "city_ids", "product_ids", "firm_ids"]
    dummies = pd.get_dummies(products[effects].astype(str)).to_numpy(dtype=float)
    assert md.Problem(products, linear="0 + prices", absorb=effects).effects.count == np.linalg.matrix_rank(
        dummies.T @ dummies
    )


@pytest.mark.parametrize("estimate", [md.logit, md.mpec, lambda problem: md.frac(problem, weighting="cragg")])
def test_a_dummy_for_one_row_is_like_dropping_it(estimate):
    products = clustered().products.assign(odd=lambda d: 1.0 * (d.index == 3))
    with_dummy = estimate(clustered().replace(products=products, linear="1 + x + prices + odd"))
    y, x, z, _ = (np.delete(array, 3, axis=0) for array in arrays(clustered()))
    weight = np.linalg.inv(z.T @ z)
    for _ in range(2):
        beta = np.linalg.solve(x.T @ z @ weight @ z.T @ x, x.T @ z @ weight @ z.T @ y)
        weight = np.linalg.inv(np.cov((z * (y - x @ beta)[:, None]).T))
    np.testing.assert_allclose(with_dummy.params.iloc[:3], beta, rtol=1e-4)


@may_warn("draws covers only")
def test_bootstraps_resample_the_clusters():
    zeros = md.simulate.zero_shares(12, 15, 6, intercept=-7).problem
    paired = zeros.replace(products=zeros.products.assign(pair=lambda d: d["market_ids"] // 2), cluster="pair")
    fit = md.bounds(paired, r_max=4, iota=1e-4, bootstrap=1, starts=1)
    counts = np.bincount(np.random.default_rng([0, 0]).integers(6, size=6), minlength=6)
    model = md.bounds_model(paired, r_max=4, iota=1e-4, bootstrap=1, starts=1)
    model.estimator.first = model.estimator.stage_at(1e-4, counts[paired.table.markets.codes // 2].astype(float))
    assert "over pair" in fit.details["Standard errors"]
    np.testing.assert_allclose(fit.tables["bootstrap"].iloc[0], md.solve(model).params, rtol=1e-4)
    wild, plain = (md.lsmd(clustered().replace(endogenous=[]), factors=0, se="cluster", bootstrap=n) for n in (150, 0))
    np.testing.assert_allclose(wild.std_errors, plain.std_errors, rtol=0.2)


@pytest.mark.parametrize("estimate", [md.logit, md.mpec])
@pytest.mark.parametrize(
    ("markets", "options", "noted"),
    [
        (150, {"se": "cluster"}, True),
        (400, {"se": "cluster"}, False),
        (150, {"se": "jackknife"}, False),
        (25, {"se": "jackknife"}, False),
        (25, {}, False),
    ],
)
def test_a_fit_says_where_measured_coverage_falls_a_little_short(estimate, markets, options, noted):
    assert any("as little as 90%" in note for note in estimate(clustered(markets), **options).notes) == noted


def test_3sls_warns_of_too_few_markets_for_its_weights():
    with pytest.warns(md.EstimationWarning, match="60 markets are too few for 3SLS to weight 6 products"):
        md.frac(clustered(), weighting="3sls")
    assert not any("3SLS" in note for note in md.frac(clustered(400), weighting="3sls").notes)


def test_percentiles_of_few_draws_hold_their_level():
    draws = pd.DataFrame(np.random.default_rng(0).uniform(size=(60, 3000)))
    lower, upper = percentiles(draws, 0.95)
    assert (upper - lower).mean() == pytest.approx(0.95, abs=0.003)
    with pytest.warns(md.EstimationWarning, match="20 draws covers only 90%.*at least 39"):
        md.logit(clustered()).bootstrap(lambda fit: fit.params["beta[x]"], 20)


@pytest.mark.parametrize("options", [{}, {"weighting": "cluster"}, {"optimal_instruments": True}])
def test_the_jackknife_with_costs_does_not_depend_on_the_unit_of_money(options):
    problem = industry().problem
    options = {"starts": 1, "se": "jackknife", "first_weights": "start"} | options
    products = problem.products
    errors = [
        md.mpec(problem.replace(products=products.assign(prices=unit * products["prices"])), **options).std_errors
        for unit in (1, 1e4)
    ]
    np.testing.assert_allclose(*(each[["beta[x]", "sigma[x]"]] for each in errors), rtol=1e-3)


def test_the_jackknife_says_that_it_does_not_repeat_continuous_updating():
    with pytest.warns(md.EstimationWarning, match="jackknife repeats iterated GMM"):
        fit = md.mpec(clustered(), steps="continuous", se="jackknife", starts=1)
    assert fit.converged and any("iterated GMM" in note for note in fit.notes)
