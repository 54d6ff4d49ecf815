import numpy as np
import pandas as pd
import pyblp
import pyomo.environ as pyo
import pytest
from scipy import optimize, stats
from support import TASTES, assert_exact_derivatives, may_warn, simulated, small

import mpecdemand as md
from mpecdemand.estimators.bounds import descent, resampling
from mpecdemand.kernel.mean_utilities import MeanUtilities

OPTIONS = {"continuous": ["x"], "r_max": 4, "iota": 1e-6}


@pytest.fixture(scope="module")
def problem():
    """Zeros in a sixth of the rows, with markets that differ in size and in products."""
    simulation = md.simulate.zero_shares(14, 30, 8, intercept=-9.5)
    products = simulation.products.sample(frac=0.9, random_state=0).assign(
        consumers=lambda d: 4000 + 1000 * d["market_ids"]
    )
    return md.simulate.custom(
        products, simulation.truth, xi="xi", agents=simulation.agents, **simulation.arguments
    ).problem


def with_zeros(simulation):
    arguments = simulation.arguments | {"quantity": "quantity", "size": "consumers"}
    return md.simulate.custom(
        simulation.products.assign(consumers=400), simulation.truth, xi="xi", agents=simulation.agents, **arguments
    ).problem


def brute_force(problem, r_max, iota, frequencies=None):
    """Equations 4.10 to 4.20 with every cube written out, as a function of (const, slope, sigma)."""
    data = problem.products.iloc[problem.table.order]
    total = data["consumers"] + data.groupby("market_ids")["x"].transform("size") + 1
    laplace, eta = ((data["quantity"] + 1) / total).to_numpy(), ((1 - iota) / total).to_numpy()
    outside = 1 - pd.Series(laplace).groupby(data["market_ids"].to_numpy()).transform("sum").to_numpy()
    z = stats.norm.cdf((data["x"] - data["x"].mean()) / data["x"].std())
    cubes = np.array(
        [((a - 1) / (2 * r) < z) & (z <= a / (2 * r)) for r in range(1, r_max + 1) for a in range(1, 2 * r + 1)]
    )
    mu = np.array([(100 + r) ** -2 / (2 * r) for r in range(1, r_max + 1) for _ in range(2 * r)])
    frequencies = np.ones(len(z)) if frequencies is None else frequencies
    cubes, utilities = cubes * frequencies / frequencies.sum(), MeanUtilities(problem.markets, laplace)

    def criterion(values):
        gap = utilities.at(values[2:]).value - np.log(laplace / outside) - values[0] - values[1] * data["x"].to_numpy()
        upper, lower = gap + np.log((laplace + eta) / (outside - eta)), gap + np.log((laplace - eta) / (outside + eta))
        return mu @ (np.minimum(cubes @ upper, 0) ** 2 + np.maximum(cubes @ lower, 0) ** 2) / mu.sum()

    return criterion


def test_the_estimate_minimises_the_papers_criterion(problem):
    fit, criterion = md.bounds(problem, **OPTIONS | {"r_max": 12}), brute_force(problem, 12, 1e-6)
    best = optimize.minimize(
        lambda v: 1e9 * criterion(v), [-9, 1, 0.5], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-10}
    )
    assert (
        fit.converged
        and fit.objective > 0
        and fit.objective == pytest.approx(criterion(fit.params.to_numpy()), rel=1e-7)
    )
    np.testing.assert_allclose(fit.params, best.x, rtol=1e-4)
    assert fit.tables["binding_cubes"]["contribution"].sum() == pytest.approx(fit.objective)
    assert fit.statistics["zero_fraction"] == (problem.products["quantity"] == 0).mean() > 0.15


def test_ipopt_alone_reaches_the_same_answer(problem, monkeypatch):
    options = OPTIONS | {"r_max": 12}
    reference = md.bounds(problem, **options)
    monkeypatch.setattr(descent, "MOST_STEPS", 0)
    fit = md.bounds(problem, **options)
    assert fit.converged and fit.statistics["iterations"] > 5
    np.testing.assert_allclose(fit.params, reference.params, rtol=1e-4)


@pytest.mark.parametrize("formulation", ["full", "reduced", "algebraic"])
@may_warn("binds")
def test_formulations_have_exact_derivatives_and_honour_a_constraint_alike(problem, formulation):
    fits = []
    for own in (formulation, "auto"):
        model = md.bounds_model(problem, formulation=own, **OPTIONS)
        model.cap = pyo.Constraint(expr=model.beta["x"] + model.sigma["x"] ** 2 <= 0.9)
        assert_exact_derivatives(model)
        fits.append(md.solve(model))
    assert fits[0].converged and fits[0].params["beta[x]"] + fits[0].params["sigma[x]"] ** 2 == pytest.approx(0.9)
    np.testing.assert_allclose(fits[0].params, fits[1].params, rtol=1e-4)
    assert fits[0].shadow_prices["cap"] == pytest.approx(fits[1].shadow_prices["cap"], rel=1e-3)


@pytest.mark.parametrize("tastes", TASTES)
def test_every_taste_model_fits_at_least_as_well_as_the_truth(tastes):
    simulation = simulated(tastes)
    problem, options = with_zeros(simulation), {"continuous": ["x", "w"], "r_max": 3, "iota": 1e-4}
    fit = md.bounds(problem, **options)
    at_truth = md.bounds(problem, bounds={name: [value, value] for name, value in simulation.truth.items()}, **options)
    assert fit.converged and at_truth.converged and fit.objective <= at_truth.objective
    assert fit.own_elasticities().notna().all()


@may_warn("minimum is a set")
def test_sparse_effects_equal_dummies():
    arguments = {"quantity": "quantity", "size": "trips", "endogenous": []}
    tuna = md.datasets.tuna().query("product_ids < 950000").assign(season=lambda d: d["market_ids"] // 14)
    options = {"continuous": ["prices"], "discrete": ["product_ids", "season"], "r_max": 3, "iota": 1e-6}
    absorbed = md.bounds(
        md.Problem(tuna, linear="0 + prices", absorb=["product_ids", "season"], **arguments), **options
    )
    dummies = md.bounds(md.Problem(tuna, linear="prices + C(product_ids) + C(season)", **arguments), **options)
    assert absorbed.converged and absorbed.objective == pytest.approx(dummies.objective, rel=1e-6)
    assert absorbed.params["beta[prices]"] == pytest.approx(dummies.params["beta[prices]"], rel=1e-5)


def test_row_order_and_units_do_not_matter():
    problem, options = with_zeros(simulated()), {"continuous": ["x", "w"], "r_max": 5, "iota": 1e-3}
    changed = problem.replace(products=problem.products.sample(frac=1, random_state=1).assign(x=lambda d: 1e6 * d["x"]))
    np.testing.assert_allclose(
        md.bounds(changed, **options).params * [1, 1e6, 1, 1e6, 1],
        md.bounds(problem, **options).params,
        rtol=1e-5,
        atol=1e-8,
    )


def test_by_default_iota_shrinks_until_the_estimates_settle():
    problem = md.simulate.zero_shares(draws=20, intercept=-15).problem
    fit = md.bounds(problem)
    path = fit.tables["iota_path"]
    assert path.index[0] == 1e-3 and path.index[-1] == fit.statistics["iota"] and len(path) > 2
    assert path["beta[const]"].diff().abs().iloc[-1] < 1e-3 < path["beta[const]"].diff().abs().iloc[-2]
    np.testing.assert_allclose(fit.params, md.bounds(problem, iota=fit.statistics["iota"]).params, rtol=1e-6)
    assert "continuous x; r_max 50" in fit.summary()


def test_a_minimum_that_is_a_set_gets_its_ranges(problem):
    logit = problem.replace(random=None)
    with pytest.warns(md.EstimationWarning, match="a set, not a point"):
        fit = md.bounds(logit, continuous=["x"], r_max=1, iota=1e-6)
    data = problem.products.join(fit.tables["utility_bounds"])
    cubes = data.groupby(data["x"] > data["x"].mean())[["x", "lower", "upper"]].mean()
    rows = np.column_stack([np.ones(2), cubes["x"]])
    limits = np.vstack([rows, -rows]), np.append(cubes["upper"], -cubes["lower"])
    ends = [
        [sense * optimize.linprog(sense * unit, *limits, bounds=(None, None)).fun for sense in (1, -1)]
        for unit in np.eye(2)
    ]
    np.testing.assert_allclose(fit.tables["identified_set"], ends, rtol=1e-5)
    assert set(fit.flags.values()) == {"one point of a set"}


def test_a_set_without_end_is_infinite(problem):
    with pytest.warns(md.EstimationWarning, match="a set"):
        fit = md.bounds(problem.replace(random=None), continuous=[], iota=1e-6)
    assert np.isinf(fit.tables["identified_set"]).all(axis=None)


@may_warn("draws covers only")
def test_each_bootstrap_replication_solves_its_resampled_criterion(problem):
    fit = md.bounds(problem, bootstrap=6, seed=4, workers=1, **OPTIONS | {"r_max": 12})
    draws = fit.tables["bootstrap"]
    counts = np.bincount(np.random.default_rng([4, 2]).integers(14, size=14), minlength=14)
    criterion = brute_force(problem, 12, 1e-6, counts[problem.table.markets.codes])
    best = optimize.minimize(
        lambda v: 1e9 * criterion(v), fit.params, method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-10}
    )
    assert 1e9 * criterion(draws.iloc[2].to_numpy()) == pytest.approx(best.fun, rel=1e-5)
    np.testing.assert_allclose(fit.std_errors, draws.std())
    # Of six draws, the last stands at 6/7.
    np.testing.assert_allclose(fit.conf_int(5 / 7)["lower"], 2 * fit.params - draws.max())


@may_warn("draws covers only")
def test_failed_replications_are_counted_and_shown(problem, monkeypatch):
    outcomes = iter([None, np.ones(3), np.zeros(3), None])
    monkeypatch.setattr(resampling, "solve_again", lambda *_: next(outcomes))
    with pytest.warns(md.EstimationWarning, match="replications failed.*0, 3"):
        fit = md.bounds(problem, bootstrap=4, workers=1, **OPTIONS | {"r_max": 12})
    assert fit.statistics["bootstrap_failures"] == 2 and "4 replications, 2 failed" in fit.summary()


def test_the_usual_fixes_are_biased_and_the_bounds_are_not():
    slopes = (
        md.compare_zero_fixes(md.simulate.zero_shares(draws=100).problem, iota=1e-6)
        .to_frame()
        .loc["beta[x]"]
        .xs("estimate", level=1)
    )
    assert abs(slopes["bounds"] - 1) < 0.2 and slopes["zeros dropped"] < 0.3 and slopes["Laplace shares"] < 0.3


def test_the_usual_fixes_are_what_pyblp_gives(problem):
    pyblp.options.verbose = False
    # PyBLP insists on a price, so x plays one that instruments itself.
    data = problem.products.assign(prices=lambda d: d["x"])
    data = data.assign(**{f"demand_instruments{k}": data["x"] ** (k + 1) for k in range(3)})
    options = data["consumers"] + data.groupby("market_ids")["x"].transform("size") + 1
    tables = {
        "Laplace shares": data.assign(shares=(data["quantity"] + 1) / options),
        "zeros dropped": data.assign(shares=data["quantity"] / data["consumers"]).query("quantity > 0"),
    }
    fits = md.compare_zero_fixes(problem, gmm={"steps": 1}, **OPTIONS | {"r_max": 12}).fits
    for label, table in tables.items():
        theirs = pyblp.Problem(
            (pyblp.Formulation("1 + prices"), pyblp.Formulation("0 + prices")),
            table,
            agent_data=problem.agents.assign(weights=1 / 8),
        )
        results = theirs.solve(0.7, method="1s", check_optimality="gradient")
        np.testing.assert_allclose(fits[label].params, np.append(results.beta, results.sigma), rtol=1e-5)


def test_an_absent_row_is_not_a_zero(problem):
    options = OPTIONS | {"r_max": 12}
    on_sale = problem.replace(products=problem.products.query("quantity > 0"))
    assert md.bounds(on_sale, **options).params["beta[x]"] < md.bounds(problem, **options).params["beta[x]"] - 0.1


def test_refusals(problem):
    with pytest.raises(md.InputError, match="needs each market's number of consumers"):
        md.bounds(small().problem)
    with pytest.raises(md.InputError, match=r"past the limit of 200,000. Use r_max=\d+"):
        md.bounds(problem, continuous=["x", "xi"], r_max=10**9)
    with pytest.raises(md.InputError, match="prices is endogenous"):
        md.bounds(with_zeros(small()), continuous=["prices"])
    with pytest.raises(md.InputError, match="not in thousands"):
        md.bounds(
            problem.replace(
                products=problem.products.assign(
                    quantity=lambda d: d["quantity"] / 1000, consumers=lambda d: d["consumers"] / 1000
                )
            )
        )
    with pytest.raises(md.InputError, match="iota must lie"):
        md.bounds(problem, iota=1)


@may_warn("minimum is a set")
def test_default_instruments_use_the_first_stage_for_an_endogenous_price():
    fit = md.bounds(with_zeros(simulated()).replace(random=None, linear="x + prices + nest_a"), iota=1e-3)
    assert "continuous x, predicted prices; discrete nest_a" in fit.details["Instruments"]


def test_market_effects_and_an_endogenous_price_leave_no_bias_toward_least_squares():
    rng, market = np.random.default_rng(0), np.repeat(np.arange(300), 10)
    frame = pd.DataFrame({"market_ids": market, "x": rng.normal(size=3000), "w": rng.random(3000), "size": 10**9})
    frame["xi"] = 0.3 * rng.normal(size=3000) + 0.7 * rng.normal(size=300)[market]
    frame["prices"] = 1 + 1.5 * frame["w"] + 0.5 * frame["xi"]
    truth = {"beta[const]": -1, "beta[x]": 1, "beta[prices]": -2}
    arguments = {"linear": "1 + x + prices", "instruments": "w", "quantity": "quantity", "size": "size"}
    problem = md.simulate.custom(frame, truth, xi="xi", **arguments).problem.replace(absorb="market_ids")
    fit, iv = md.bounds(problem, iota=1e-6), md.logit(problem)
    assert fit.converged and abs(fit.params - iv.params).max() < iv.std_errors["beta[prices]"] and not fit.notes
    with pytest.warns(md.EstimationWarning, match="too thin.*toward least squares"):
        thin = md.bounds(problem, iota=1e-6, discrete=["market_ids"])
    assert thin.params["beta[prices]"] - iv.params["beta[prices]"] > 3 * iv.std_errors["beta[prices]"]


def test_the_confidence_set_ends_where_a_direct_simulation_rejects():
    simulation = md.simulate.zero_shares(30, 20, 6, intercept=-8)
    problem = simulation.problem.replace(random=None, agents=None)
    options = {"r_max": 3, "iota": 1e-4}
    fit = md.bounds(problem, **options)
    ends, wider = md.confidence_set(fit, 0.9), md.confidence_set(fit, 0.99)
    assert (
        (wider["lower"] < ends["lower"]).all()
        and (ends["lower"] < fit.params).all()
        and (fit.params < ends["upper"]).all()
    )
    edge = md.bounds(problem, bounds={"beta[x]": [ends.loc["beta[x]", "upper"]] * 2}, **options)
    limits, x = edge.tables["utility_bounds"], problem.products["x"]
    unit, rng, simulated_values = stats.norm.cdf((x - x.mean()) / x.std()), np.random.default_rng(1), np.zeros(4000)
    multipliers, grids = rng.normal(size=(30, 4000)), np.arange(1, 4)
    for r, weight in zip(grids, (100.0 + grids) ** -2 / ((100.0 + grids) ** -2).sum() / (2 * grids), strict=True):
        for slack in (limits["upper"] - limits["fitted"], limits["fitted"] - limits["lower"]):
            sums = (
                pd.crosstab(np.ceil(unit * 2 * r), problem.products["market_ids"], slack / len(x), aggfunc="sum")
                .fillna(0)
                .to_numpy()
            )
            centred = sums - sums.mean(axis=1, keepdims=True)
            errors = np.linalg.norm(centred, axis=1)
            clear = sums.sum(axis=1) > np.sqrt(0.3 * np.log(30)) * errors
            shift = clear * errors * np.sqrt(0.4 * np.log(30) / np.log(np.log(30)))
            simulated_values += weight * (np.minimum(centred @ multipliers + shift[:, None], 0) ** 2).sum(axis=0)
    assert np.mean(simulated_values <= edge.objective) == pytest.approx(0.9, abs=0.035)


@may_warn("binds", "minimum is a set")
def test_the_confidence_set_says_when_it_is_empty_and_keeps_to_the_bounds():
    problem = md.simulate.zero_shares(30, 20, 6, intercept=-8).problem
    fit = md.bounds(problem, r_max=3, iota=1e-4, bounds={"sigma[x]": [0.45, 0.55]})
    assert list(md.confidence_set(fit).loc["sigma[x]"]) == [0.45, 0.55]
    with pytest.warns(md.EstimationWarning, match="empty"):
        assert md.confidence_set(md.bounds(problem, r_max=3, bounds={"beta[x]": [-3, -3]})).isna().all(axis=None)
