import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import optimize
from support import TASTES, assert_exact_derivatives, may_warn, simulated, unbalanced_tables

import mpecdemand as md
from mpecdemand.estimators.lsmd.coefficients import FactorFits
from mpecdemand.estimators.lsmd.regression import FactorRegression
from mpecdemand.kernel.mean_utilities import MeanUtilities


def panel(tastes="normal", markets=14, products=9, seed=0):
    """A balanced panel with one factor, an endogenous price and spare instruments."""
    rng, agents = np.random.default_rng(seed), unbalanced_tables(seed, markets, agents=(4, 7))[1]
    t, j = np.divmod(np.arange(markets * products), products)
    common, error = (
        rng.standard_normal(products)[j] * rng.standard_normal(markets)[t],
        0.05 * rng.standard_normal(len(t)),
    )
    frame = pd.DataFrame(
        {
            "market_ids": [f"m{m:02}" for m in t],
            "product_ids": j,
            "firm_ids": j % 3,
            "nesting_ids": np.where(j % 3 == 0, "a", "b"),
        }
    )
    frame = frame.assign(
        x=rng.standard_normal(len(t)) + common / 2,
        w=rng.random(len(t)),
        xi=common + error,
        shelf=rng.integers(3, size=len(t)),
    )
    frame = frame.assign(
        prices=1 + 1.5 * frame["w"] + error,
        a=1.0 * (j % 3 == 0),
        rest=frame["x"].groupby([t, j % 3 == 0]).transform("sum") - frame["x"],
    )
    frame = frame.join(
        agents.assign(poverty=1 / agents["income"]).groupby("market_ids")[["age", "poverty"]].mean(), on="market_ids"
    )
    arguments, truth = TASTES[tastes]
    instruments = "w + I(w**2) + I(x**2) + x:w + x:others(x) + rest + a:rest + x:age + w:age + w:poverty"
    return md.simulate.custom(
        frame.sample(frac=1, random_state=0),
        truth,
        xi="xi",
        agents=agents,
        linear="1 + x + prices",
        instruments=instruments,
        **arguments,
    )


def matrices(problem, *columns):
    return [
        problem.products.assign(v=column).pivot(index="product_ids", columns="market_ids", values="v").to_numpy()
        for column in columns
    ]


def least_squares(y, regressors, rank):
    """Equation 3.3 by a general optimiser."""

    def loss(coefficients):
        return (np.linalg.svd(y - np.tensordot(coefficients, regressors, 1), compute_uv=False)[rank:] ** 2).sum()

    return min((optimize.minimize(loss, start, tol=1e-12) for start in np.eye(len(regressors))), key=lambda r: r.fun).x


def test_the_three_steps_match_a_general_optimiser():
    problem = md.simulate.interactive_effects(20, 24, seed=0).problem
    fit, utilities, x = md.lsmd(problem), MeanUtilities(problem.markets, problem.shares), problem.products["x"]

    def regression(sigma, *regressors):
        y, *stack = matrices(problem, problem.table.series(utilities.at(np.array([sigma])).value, ""), *regressors)
        return least_squares(y, np.array(stack), 1)

    sigma = optimize.brentq(lambda s: regression(s, 1.0, x, x**2)[2], 0.6, 1.4, xtol=1e-7)
    assert fit.converged
    np.testing.assert_allclose(fit.params, [*regression(sigma, 1.0, x), sigma], rtol=1e-4, atol=1e-5)
    common = fit.tables["loadings"].to_numpy() @ fit.tables["factors"].to_numpy().T
    np.testing.assert_allclose(common + matrices(problem, fit.residuals)[0], matrices(problem, fit.xi)[0], atol=1e-7)


@pytest.mark.parametrize("shape", [(30, 18), (18, 30)])
def test_the_variance_and_the_three_bias_terms_match_appendix_b(shape):
    problem = md.simulate.interactive_effects(*shape, heteroskedastic=True).problem.replace(
        instruments="I(x**2) + I(x**3)"
    )
    fit, x = md.lsmd(problem, bias_correction=True, bandwidth=2), problem.products["x"]
    raw, (t, j) = fit.tables["estimates"]["raw"], shape
    slope = problem.table.series(
        -MeanUtilities(problem.markets, problem.shares).at(raw.to_numpy()[2:]).jacobian[:, 0], ""
    )
    e, g, *w = matrices(problem, fit.residuals, slope, 1.0, x, x**2, x**3)
    lam, f, inv = fit.tables["loadings"].to_numpy(), fit.tables["factors"].to_numpy(), np.linalg.inv
    p_f, m_lam = f @ inv(f.T @ f) @ f.T, np.eye(j) - lam @ inv(lam.T @ lam) @ lam.T
    m_f = np.eye(t) - p_f
    projected = np.array([(m_lam @ column @ m_f).ravel() for column in w]).T
    xf, zf, z = projected[:, :2], projected[:, 2:], np.array([column.ravel() for column in w[2:]]).T
    m_x = np.eye(j * t) - xf @ inv(xf.T @ xf) @ xf.T
    side = np.vstack([-inv(xf.T @ xf) @ xf.T @ zf, np.eye(2)]) @ inv(zf.T @ m_x @ zf / (j * t))
    weight = np.pad(inv(xf.T @ xf / (j * t)), (0, 2)) + side @ (z.T @ m_x @ z / (j * t)) @ side.T
    big_g = np.column_stack([xf, g.ravel()]).T @ projected / (j * t)
    response = inv(big_g @ weight @ big_g.T) @ big_g @ weight
    np.testing.assert_allclose(
        fit.cov, response @ (projected.T * e.ravel() ** 2) @ projected @ response.T / (j * t) ** 2, rtol=1e-6
    )
    band, bridge = (
        np.tril(np.ones((t, t)), -1) - np.tril(np.ones((t, t)), -3),
        f @ inv(f.T @ f) @ inv(lam.T @ lam) @ lam.T,
    )
    b0 = [np.trace(p_f @ (band * (column.T @ e) / j)) for column in w]
    b1 = [np.trace(np.diag((e**2).mean(axis=1)) @ m_lam @ column @ bridge) for column in w]
    b2 = [np.trace(np.diag((e**2).mean(axis=0)) @ m_f @ column.T @ bridge.T) for column in w]
    biases = -response @ np.column_stack([b0, b1, b2]) / [t, j, t]
    np.testing.assert_allclose(fit.tables["estimates"].filter(like="bias"), biases, rtol=1e-5, atol=1e-10)
    np.testing.assert_allclose(fit.params, raw - biases.sum(axis=1), rtol=1e-6)


@pytest.mark.parametrize(
    "changes", [{}, {"absorb": ["product_ids", "market_ids"]}, {"absorb": ["shelf"]}, {"endogenous": []}]
)
@pytest.mark.parametrize("bounds", [{}, {"beta[x]": [0.9, 0.9]}])
@may_warn("instruments are weak")
def test_no_factors_is_one_step_gmm(changes, bounds):
    problem = panel().problem.replace(
        **changes | ({"instruments": "I(w**2) + I(x**2) + x:w"} if "endogenous" in changes else {})
    )
    fit, reference = md.lsmd(problem, factors=0, bounds=bounds), md.mpec(problem, steps=1, bounds=bounds)
    assert fit.objective == pytest.approx(reference.objective, rel=1e-7)
    np.testing.assert_allclose(fit.params, reference.params, rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(fit.std_errors, reference.std_errors, rtol=1e-4)


@pytest.mark.parametrize("formulation", ["full", "reduced", "algebraic"])
@pytest.mark.parametrize(
    ("shape", "factors", "absorb"), [((12, 8), 1, []), ((8, 12), 2, ["product_ids", "market_ids"])]
)
@may_warn("instruments are weak")
def test_formulations_have_exact_derivatives_and_agree(formulation, shape, factors, absorb):
    problem = panel("normal", *shape).problem.replace(absorb=absorb, instruments="w + I(w**2) + I(x**2) + x:w")
    # Panels this small have several minima, so all formulations start beside the same one.
    options = {
        "factors": factors,
        "weighting": "projected",
        "start": {"sigma[x]": 1.0, "sigma[prices]": 0.33, "beta[prices]": -2.0},
    }
    model = md.lsmd_model(problem, formulation=formulation, **options)
    assert_exact_derivatives(model)
    fit = md.solve(model)
    assert fit.converged
    np.testing.assert_allclose(fit.params, md.lsmd(problem, **options).params, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("tastes", TASTES)
@may_warn("no profit maximum", "costs are negative", "instruments are weak")
def test_every_taste_model_is_recovered(tastes):
    simulation = panel(tastes, 40, 15)
    fit = md.lsmd(simulation.problem, weighting="projected", starts=1)
    assert fit.converged and ((fit.params - simulation.truth).abs() < 4 * fit.std_errors).all()
    outcome = fit.counterfactual()
    np.testing.assert_allclose(
        outcome.shares.dropna(), simulation.products["shares"][outcome.shares.notna()], rtol=1e-10
    )


def test_additive_effects_beside_the_factors_change_nothing_they_absorb():
    simulation = panel()
    shifted = simulation.products.assign(xi=lambda d: d["xi"] + np.sin(d["product_ids"]) + d["age"] + d["shelf"] / 3)
    other = md.simulate.custom(shifted, simulation.truth, xi="xi", agents=simulation.agents, **simulation.arguments)
    held = {name: [value, value] for name, value in simulation.truth.filter(like="sigma").items()}
    fits = [
        md.lsmd(s.problem.replace(absorb=["product_ids", "market_ids", "shelf"]), bounds=held)
        for s in (simulation, other)
    ]
    np.testing.assert_allclose(fits[0].params, fits[1].params, rtol=1e-6)


def appendix_a(size=100):
    rng = np.random.default_rng(0)
    common = np.outer(*rng.standard_normal((2, size)))
    return common + rng.standard_normal((size, size)), 1 + 0.5 * rng.standard_normal((size, size)) + common


def test_the_regression_finds_the_lower_of_appendix_as_two_minima():
    y, x = appendix_a()
    length = np.linalg.norm(x)
    regression = FactorRegression(x[None] / length, 1)
    assert regression.descend(y, np.array([0.8 * length])).coefficients[0] / length == pytest.approx(0.8, abs=0.15)
    assert regression.search(y).coefficients[0] / length == pytest.approx(0, abs=0.03)


def test_a_solve_on_the_wrong_branch_is_noticed_and_repeated():
    y, x = appendix_a(60)
    frame = pd.DataFrame(
        {"market_ids": np.arange(3600) % 60, "product_ids": np.arange(3600) // 60, "x": x.ravel(), "xi": y.ravel()}
    )
    model = md.lsmd_model(md.simulate.custom(frame, {"beta[x]": 0}, xi="xi", linear="0 + x").problem)
    coefficients, evaluator = model.estimator.coefficients, model.estimator.evaluator
    xi = evaluator.at(coefficients.xi)
    panel = coefficients.panel.fold(xi.value[:, None])[0]
    wrong = [r.fit(panel, np.array([0.8 * np.vdot(x, r.regressors[0])])) for r in coefficients.regressions]
    evaluator.warm_start.remember(FactorFits(coefficients, xi, wrong))
    fit = md.solve(model)
    assert fit.converged and fit.statistics["branch_changes"] == 1 and abs(fit.params["beta[x]"]) < 0.05


@may_warn("binds", "instruments are weak")
def test_gamma_and_any_beta_can_be_constrained():
    model = md.lsmd_model(md.simulate.interactive_effects(20, 20).problem)
    free = md.solve(model)
    model.slope = pyo.Constraint(expr=model.beta["x"] == free.params["beta[x]"] + 0.05)
    fit = md.solve(model)
    assert fit.converged and fit.objective > 0 and fit.flags == {"beta[x]": "set by constraints"}
    model.slope.deactivate()
    model.away = pyo.Constraint(expr=model.gamma["I(x ** 2)"] >= 0.005)
    assert md.solve(model).shadow_prices["away"] > 0 and model.gamma["I(x ** 2)"].value == pytest.approx(0.005)


def test_the_bootstrap_is_of_the_size_of_the_asymptotic_errors():
    problem = md.simulate.interactive_effects(25, 25).problem
    # With a quarter of the noise the estimator is nearly linear, so the two must agree.
    products = problem.products.assign(xi=lambda d: 0.75 * d["loading"] * d["factor"] + d["xi"] / 4)
    truth, arguments = {"beta[const]": 0, "beta[x]": 1, "sigma[x]": 1}, md.simulate.interactive_effects(5, 5).arguments
    problem = md.simulate.custom(products, truth, xi="xi", **arguments).problem
    fit = md.lsmd(problem, bootstrap=60, workers=1, starts=1)
    assert fit.statistics["bootstrap_failures"] == 0
    assert (fit.std_errors / md.lsmd(problem, starts=1).std_errors).between(0.75, 1.35).all()


def test_the_factor_table_points_to_one_factor():
    table = md.factor_table(panel("normal", 30, 15).problem, 2, weighting="projected")
    assert list(table.index) == [0, 1, 2] and table["eigenvalue_ratio"][0] > 10 and table["eigenvalue_ratio"][1] < 2


def test_refusals():
    problem = panel().problem
    with pytest.raises(md.InputError, match="1 of 126 cells are missing: product 4 in market m03.*aggregate"):
        md.lsmd(problem.replace(products=problem.products.query("product_ids != 4 or market_ids != 'm03'")))
    with pytest.raises(md.InputError, match="factors=5 is too many.*at most 4"):
        md.lsmd(problem, factors=5)
    with pytest.raises(md.InputError, match="can absorb the instrument a, age"):
        md.lsmd(problem.replace(instruments="w + I(x**2) + a + age"))


def test_aggregation_gives_sales_weighted_means():
    products = simulated().products
    with pytest.warns(md.EstimationWarning, match="left out: nesting_ids"):
        merged = md.aggregate(products, "firm_ids").set_index(["market_ids", "firm_ids"])
    groups = (
        products.assign(spent=products["prices"] * products["shares"])
        .groupby(["market_ids", "firm_ids"])[["shares", "spent"]]
        .sum()
    )
    np.testing.assert_allclose(merged["shares"], groups["shares"])
    np.testing.assert_allclose(merged["prices"], groups["spent"] / groups["shares"])


@may_warn("slopes upward", "several minima")
def test_the_car_panel_gives_nearly_the_papers_specification_a():
    arguments = {"linear": "prices + hpwt + mpd + space", "random": "0 + prices", "endogenous": []}
    problem = md.Problem(
        md.datasets.car_panel(),
        instruments="rival_hpwt + rival_mpd + rival_space",
        integration={"rule": "gauss_hermite", "size": 31},
        **arguments,
    )
    fit = md.lsmd(problem, starts=5, workers=1)
    np.testing.assert_allclose(
        fit.params[["beta[prices]", "beta[space]", "sigma[prices]"]], [-3.112, 4.568, 1.613], rtol=0.1
    )
    # Our panel splits seven makes by size in its own way. That moves the other three, by under a standard error.
    others = pd.Series({"beta[hpwt]": 0.340, "beta[mpd]": 0.102, "beta[const]": -0.690})
    assert ((fit.params - others).dropna().abs() < fit.std_errors[others.index].sort_index()).all()
