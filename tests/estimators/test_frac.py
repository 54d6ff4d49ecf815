"""FRAC, against the exact inversion, the textbook's formulas, and the MPEC."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import optimize
from support import BASE, INSTRUMENTS, TASTES, may_warn, simulated, unbalanced_tables

import mpecdemand as md
from mpecdemand.demand.approximation.equation import Equation, Term, all_pairs
from mpecdemand.estimators.frac.program import declare_program
from mpecdemand.estimators.frac.semidefinite import least_squares_in_cone

# A skewed taste of mean zero and variance one.
POINTS = np.array([-0.5, 2.0])
MASSES = np.array([0.8, 0.2])
SKEW = MASSES @ POINTS**3
KURTOSIS = MASSES @ POINTS**4


def expansion_error(scale, order, **arguments):
    """The largest gap between the expansion and exact mean utilities, with two independent skewed tastes."""
    products = simulated().products.query("market_ids < 'm05'").assign(prices=lambda d: d["prices"] - 1.5)
    grid = [
        (m, a, b, p * q)
        for m in products["market_ids"].unique()
        for a, p in zip(POINTS, MASSES, strict=True)
        for b, q in zip(POINTS, MASSES, strict=True)
    ]
    agents = pd.DataFrame(grid, columns=["market_ids", "nodes0", "nodes1", "weights"])
    a, b, cross = scale, 0.7 * scale, 0.5 * scale * ("covariance" in arguments)
    truth = {"beta[const]": -1.0, "sigma[x]": a, "sigma[prices]": b} | ({"sigma[prices,x]": cross} if cross else {})
    truth |= {"rho[a]": 0.3, "rho[b]": 0.6} if "nest" in arguments else {}
    problem = md.simulate.custom(
        products, truth, xi="xi", agents=agents, linear="1", random="0 + x + prices", **arguments
    ).problem
    values = truth | {"variance[x]": a**2, "variance[prices]": b**2 + cross**2, "covariance[x,prices]": a * cross}
    for name, spread in (("x", a), ("prices", b)):
        values |= {f"third_moment[{name}]": SKEW * spread**3, f"fourth_moment[{name}]": KURTOSIS * spread**4}
    equation = Equation(problem, problem.shares)
    terms = equation.mean_terms() + equation.variance_terms(all_pairs(problem))
    terms += equation.third_moment_terms() if order >= 3 else []
    terms += equation.fourth_order_terms(None) if order == 4 else []
    xi = equation.log_odds - sum(term.coefficient(values) * term.regressor for term in terms)
    return np.abs(xi - problem.table.numbers("xi")).max()


@pytest.mark.parametrize(
    ("order", "arguments"),
    [
        (2, {}),
        (3, {}),
        (4, {}),
        (2, {"covariance": "full"}),
        (2, {"covariance": "full", "nest": "nesting_ids", "rho": "per_nest"}),
    ],
)
def test_each_expansions_error_shrinks_at_its_order(order, arguments):
    coarse, fine = (expansion_error(scale, order, **arguments) for scale in (0.01, 0.005))
    assert np.log2(coarse / fine) == pytest.approx(order + 1, abs=0.1)


@pytest.fixture(scope="module")
def design():
    return md.simulate.dube_fox_su(120, 20, 100, xi_variance=0.05, rule="sobol", seed=3)


def by_hand(simulation):
    """Return the dependent variable, the regressors and the instruments of the paper's Algorithm 1."""
    data = simulation.products
    names = ["x1", "x2", "x3", "prices"]
    totals = data[names].mul(data["shares"], axis=0).groupby(data["market_ids"]).transform("sum")
    y = np.log(data["shares"] / (1 - data.groupby("market_ids")["shares"].transform("sum"))).to_numpy()
    x = np.column_stack([np.ones(len(y)), data[names], data[names] * (data[names] / 2 - totals)])
    return y, x, np.column_stack([x[:, :4], data.filter(like="demand_instruments")])


@may_warn("clusters are too few")
def test_2sls_and_its_robust_and_clustered_errors_match_the_textbook(design):
    y, x, z = by_hand(design)
    fitted = z @ np.linalg.lstsq(z, x)[0]
    response = np.linalg.solve(fitted.T @ x, fitted.T)
    scores = pd.DataFrame((response * (y - x @ response @ y)).T)
    np.testing.assert_allclose(md.frac(design.problem).params, response @ y, rtol=1e-7)
    for se, sums in (("robust", scores), ("cluster", scores.groupby(design.products["market_ids"]).sum())):
        np.testing.assert_allclose(md.frac(design.problem, se=se).cov, sums.T @ sums, rtol=1e-5)


@may_warn("too few for 3SLS")
def test_3sls_and_cragg_match_the_textbook(design):
    y, x, z = by_hand(design)
    z = np.linalg.qr(z)[0]
    fitted = z @ (z.T @ x)
    errors = y - x @ md.frac(design.problem).params
    weighted = np.kron(np.eye(120), np.linalg.inv(errors.reshape(120, 20).T @ errors.reshape(120, 20))) @ fitted
    np.testing.assert_allclose(
        md.frac(design.problem, weighting="3sls").params, np.linalg.solve(weighted.T @ x, weighted.T @ y), rtol=1e-6
    )
    weighted = z @ np.linalg.solve(np.cov((z * errors[:, None]).T), z.T @ x)
    np.testing.assert_allclose(
        md.frac(design.problem, weighting="cragg").params, np.linalg.solve(weighted.T @ x, weighted.T @ y), rtol=1e-6
    )
    with pytest.raises(md.InputError, match="3SLS needs a balanced panel"):
        md.frac(simulated().problem, weighting="3sls")


def test_negative_variances_are_dropped_and_stay_visible():
    problem = md.simulate.dube_fox_su(draws=50, variances=(0.5, 0, 0, 0), seed=1).problem
    fit, raw = md.frac(problem), md.frac(problem, negative_variances="keep")
    assert fit.flags and (raw.params.filter(like="variance") < 0).any() and "came out negative" in fit.summary()
    np.testing.assert_allclose(fit.tables["raw"]["estimate"], raw.params)
    kept = [name for name in ("x1", "x2", "x3", "prices") if f"variance[{name}]" not in fit.flags]
    smaller = md.frac(problem.replace(random=kept))
    np.testing.assert_allclose(fit.params[smaller.params.index], smaller.params)
    assert (fit.params[list(fit.flags)] == 0).all() and fit.std_errors[list(fit.flags)].isna().all()


@may_warn("instruments are weak")
def test_a_full_covariance_is_the_best_semidefinite_one():
    simulation = md.simulate.dube_fox_su(draws=50, variances=(0.5, 0, 0, 0), seed=1)
    problem = simulation.problem.replace(random="0 + x1 + x2 + prices", covariance="full")
    fit, raw = md.frac(problem), md.frac(problem, negative_variances="keep", se="unadjusted")
    assert fit.converged and fit.flags["variance[x1]"] == "held semidefinite"
    metric = np.linalg.inv(raw.cov.iloc[5:, 5:]) * np.mean(raw.residuals**2)

    def rise(cells):
        factor = np.zeros((3, 3))
        factor[np.tril_indices(3)] = cells
        gap = (factor @ factor.T)[[0, 1, 2, 1, 2, 2], [0, 1, 2, 0, 0, 1]] - raw.params.iloc[5:]
        return gap @ metric @ gap

    assert fit.objective - raw.objective == pytest.approx(
        optimize.minimize(rise, np.full(6, 0.3), tol=1e-12).fun, rel=1e-5
    )
    assert fit.own_elasticities().notna().all()


@may_warn("instruments are weak")
def test_a_partly_restricted_covariance(design):
    fit = md.frac(design.problem, covariances=[["x2", "x1"]])
    assert list(fit.params.filter(like="covariance").index) == ["covariance[x1,x2]"]
    # The tastes that the outputs integrate over have the estimated covariance, and no other.
    factor = np.zeros((4, 4))
    factor[fit.problem.tastes.characteristic, fit.problem.tastes.variable] = fit.demand.theta
    expected = np.diag(fit.params.filter(like="variance[").drop("covariance[x1,x2]"))
    expected[0, 1] = expected[1, 0] = fit.params["covariance[x1,x2]"]
    np.testing.assert_allclose(factor @ factor.T, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "gain"),
    [
        ({"correction": "two_step"}, 0.7),
        ({"correction": "iterate"}, 0.3),
        ({"correction": "bootstrap", "replications": 10}, 0.7),
        ({"fourth_order": True, "kurtosis": 3}, 0.9),
    ],
)
def test_corrections_reduce_the_bias(options, gain):
    simulation = md.simulate.dube_fox_su(
        100, 20, 128, xi_variance=1e-6, variances=(0.02, 0.02, 0.02, 0.01), rule="sobol", seed=3
    )
    misses = [
        (md.frac(simulation.problem, **o).params.iloc[5:] - [0.02, 0.02, 0.02, 0.01]).abs().sum() for o in ({}, options)
    ]
    assert misses[1] < gain * misses[0]


def test_third_and_fourth_moments_of_a_skewed_taste_are_recovered():
    products = simulated().products
    agents = pd.DataFrame(
        [(m, v, w) for m in products["market_ids"].unique() for v, w in zip(POINTS, MASSES, strict=True)],
        columns=["market_ids", "nodes0", "weights"],
    )
    truth = {"beta[const]": -1, "beta[x]": 1, "sigma[x]": 0.05}
    problem = md.simulate.custom(
        products,
        truth,
        agents=agents,
        linear="x",
        random="0 + x",
        instruments="polynomial(x, degree=5) + others(x) + x:others(x) + quadratic(x)",
    ).problem
    fit = md.frac(problem, third_moments=True, fourth_order=True)
    assert fit.converged
    np.testing.assert_allclose(fit.params.iloc[2:] / 0.05 ** np.arange(2, 5), [1, SKEW, KURTOSIS], rtol=0.2)
    assert md.frac(problem, third_moments=True).params["third_moment[x]"] == pytest.approx(SKEW * 0.05**3, rel=0.2)


def test_the_nonlinear_program_is_the_gmm_criterion_and_describes_its_components():
    terms = [Term("a", np.empty(0)), Term("rho", np.empty(0)), Term("a", np.empty(0), lambda v: v["a"] * v["rho"])]
    x_moments = np.random.default_rng(0).normal(size=(4, 3))
    model = declare_program(terms, x_moments, np.ones(4), {"a": 2.0, "rho": 0.25}, held=["a"])
    assert pyo.value(model.distance) == pytest.approx(np.sum((1 - x_moments @ [2.0, 0.25, 0.5]) ** 2))
    assert model.parameter["a"].fixed and model.parameter["rho"].bounds == (0, 0.99)
    assert [component.name for component in model.component_objects() if not component.doc] == []


def test_the_barrier_finds_the_nearest_semidefinite_matrix():
    """In the Frobenius norm, that is the target with its negative eigenvalue set to zero."""
    target = np.array([[1.0, 2.0], [2.0, 1.0]])  # Its eigenvalues are 3, along (1, 1), and -1.
    matrices = np.array([[[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]], dtype=float)
    jacobian = matrices.reshape(3, 4).T
    x, converged = least_squares_in_cone(
        lambda x: jacobian @ x - target.ravel(), lambda x: jacobian, np.zeros((2, 2)), matrices, np.array([1.0, 0, 1])
    )
    assert converged
    np.testing.assert_allclose(x, [1.5, 1.5, 1.5], rtol=1e-8)


def test_an_estimated_rho_minimises_over_known_ones():
    problem = simulated("nested").problem
    fit = md.frac(problem)
    best = optimize.minimize_scalar(
        lambda rho: md.frac(problem, rho=float(rho)).objective, bounds=(0, 0.9), options={"xatol": 1e-8}
    )
    assert fit.converged and (fit.params["rho"], fit.objective) == pytest.approx((best.x, best.fun), rel=1e-5)
    assert md.frac(problem, rho=0.4).flags == {"rho": "fixed"}


@pytest.mark.parametrize("tastes", TASTES)
def test_outputs_of_a_corrected_fit_are_near_the_mpecs(tastes):
    problem = simulated(tastes).problem
    fit = md.frac(problem, correction="iterate")
    assert fit.converged
    exact = md.mpec(problem, steps=1, starts=1)
    assert fit.own_elasticities().mean() == pytest.approx(exact.own_elasticities().mean(), rel=0.03)
    shared = [name for name in exact.params.index if name.startswith(("beta", "rho"))]
    assert ((fit.params - exact.params)[shared].abs() < 2 * fit.std_errors[shared]).all()
    np.testing.assert_allclose(fit.own_elasticities(), exact.own_elasticities(), rtol=0.15)


def test_absorbing_equals_dummies():
    problem = simulated("demographics").problem.replace(
        instruments="w + I(w**2) + I(x**2) + x:mean_age + w:poverty + quadratic(x)"
    )
    absorbed, dummies = (
        md.frac(problem.replace(absorb="product_ids")),
        md.frac(problem.replace(linear="x + prices + C(product_ids)")),
    )
    np.testing.assert_allclose(absorbed.params, dummies.params[absorbed.params.index], rtol=1e-7)
    np.testing.assert_allclose(absorbed.std_errors, dummies.std_errors[absorbed.params.index], rtol=1e-7)


def test_flexible_instruments_find_a_nonlinear_first_stage():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"market_ids": np.arange(2000) // 10, "z": rng.standard_normal(2000), "xi": 0.3 * rng.standard_normal(2000)}
    )
    frame["prices"] = 2 + np.cos(1.5 * frame["z"]) + 0.1 * frame["z"] + frame["xi"]
    problem = md.simulate.custom(
        frame, {"beta[const]": 0, "beta[prices]": -2}, xi="xi", linear="prices", instruments="z"
    ).problem
    plain, flexible = md.frac(problem), md.frac(problem, optimal_instruments=True)
    assert flexible.std_errors["beta[prices]"] < plain.std_errors["beta[prices]"] / 3
    assert abs(flexible.params["beta[prices]"] + 2) < 3 * flexible.std_errors["beta[prices]"]


@may_warn("instruments are weak")
def test_the_specification_search_tells_real_terms_from_noise():
    simulation = md.simulate.dube_fox_su(200, draws=256, xi_variance=0.1, variances=(0.1, 0, 0.1, 0.05), rule="sobol")
    products = simulation.products.assign(noise=np.random.default_rng(5).standard_normal(5000))
    problem = simulation.problem.replace(products=products.assign(demand_instruments99=products["noise"] ** 2))
    table = md.specification_search(problem, ["x1", "x2", "prices", "noise"], level=0.999)
    assert list(table["needs_mean"]) == [True, True, True, False]
    assert list(table["needs_random"]) == [True, False, True, False]
    assert list(
        md.specification_search(
            problem.replace(
                linear="prices", absorb="product_ids", instruments=[f"demand_instruments{k}" for k in range(7, 38)]
            )
        )["needs_mean"].isna()
    ) == [False, True, True, True]


def test_the_lognormal_design_has_the_stated_means():
    truth = md.simulate.dube_fox_su(2, draws=5, lognormal=0.4).truth
    np.testing.assert_allclose(np.exp(truth.filter(like="mu") + 0.4**2 / 2), [1.5, 1.5, 0.5, 1])


def exactly_identified(seed=0):
    """Return a simulation with one random coefficient, and as many instruments as parameters."""
    products = unbalanced_tables(seed, 60)[0].assign(xi=lambda d: 4 * d["xi"])
    truth = {"beta[const]": 1.0, "beta[x]": 1.0, "beta[prices]": -2.0, "sigma[x]": 1.0}
    return md.simulate.custom(
        products, truth, xi="xi", linear="1 + x + prices", random="0 + x", instruments="w + I(x**2)"
    )


@pytest.mark.parametrize("se", ["robust", "cluster"])
def test_exactly_identified_the_iterated_errors_are_the_mpecs(se):
    problem = exactly_identified().problem
    fit, exact = md.frac(problem, correction="iterate", se=se), md.mpec(problem, steps=1, se=se)
    np.testing.assert_allclose(fit.std_errors, exact.std_errors * [1, 1, 1, 2 * exact.params["sigma[x]"]], rtol=1e-4)


@pytest.mark.parametrize("correction", ["two_step", "asymptotic"])
def test_a_corrected_estimate_responds_to_xi_as_its_errors_assume(correction):
    simulation = exactly_identified()
    truth = simulation.truth * [1, 1, 1, 0.6]
    products = simulation.products.assign(xi=lambda d: d["xi"] / 10)

    def fit_with(shift):
        moved = md.simulate.custom(products.assign(xi=products["xi"] + shift), truth, xi="xi", **simulation.arguments)
        return md.frac(moved.problem, correction=correction)

    fit = fit_with(0)
    nudge = 1e-3 * products["x"] ** 2
    predicted = fit.rows.influence.T @ nudge.to_numpy()[fit.problem.table.order]
    assert (fit_with(nudge).params - fit.params)["variance[x]"] == pytest.approx(predicted[-1], rel=0.1)


def test_the_asymptotic_correction_nearly_gives_the_fourth_order_estimate():
    simulation = exactly_identified()
    problem = md.simulate.custom(simulation.products, simulation.truth * [1, 1, 1, 0.5], **simulation.arguments).problem
    plain, corrected, fourth = (
        md.frac(problem, **options)
        for options in ({}, {"correction": "asymptotic"}, {"fourth_order": True, "kurtosis": 3})
    )
    assert np.abs(corrected.params - fourth.params).max() < 0.25 * np.abs(plain.params - fourth.params).max()
    assert "pseudo-true" in plain.summary() and "pseudo-true" not in corrected.summary()


def test_the_bootstraps_draws_give_the_errors():
    problem = exactly_identified().problem
    fit, linearised = (
        md.frac(problem, correction="bootstrap", replications=300),
        md.frac(problem, correction="two_step"),
    )
    np.testing.assert_allclose(fit.std_errors, fit.tables["bootstrap"].std())
    np.testing.assert_allclose(fit.std_errors, linearised.std_errors, rtol=0.25)


@may_warn("too few for 3SLS")
def test_three_stage_errors_match_the_weights_with_or_without_market_dummies():
    rng = np.random.default_rng(0)
    market = np.repeat(np.arange(120), 4)
    frame = pd.DataFrame({"market_ids": market, "product_ids": np.tile(np.arange(4), 120), "w": rng.random(480)})
    frame["xi"] = 0.3 * rng.normal(size=120)[market] + 0.1 * rng.normal(size=480)
    frame["prices"] = 1 + frame["w"] + 0.3 * frame["xi"]
    problem = md.simulate.custom(
        frame, {"beta[const]": -1, "beta[prices]": -2}, xi="xi", linear="1 + prices", instruments="w"
    ).problem
    fit = md.frac(problem, weighting="3sls", se="unadjusted")
    z = np.column_stack([np.ones(480), frame["w"]])
    residuals = fit.residuals.to_numpy().reshape(120, 4)
    fitted = z @ np.linalg.lstsq(z, np.column_stack([np.ones(480), frame["prices"]]))[0]
    textbook = np.linalg.inv(fitted.T @ np.kron(np.eye(120), np.linalg.inv(residuals.T @ residuals / 120)) @ fitted)
    np.testing.assert_allclose(fit.std_errors, np.sqrt(np.diag(textbook)), rtol=0.05)
    np.testing.assert_allclose(
        md.frac(problem, weighting="3sls").cov, md.frac(problem, weighting="3sls", se="cluster").cov
    )
    dummies, absorbed = (
        md.frac(problem.replace(**change), weighting="3sls")
        for change in ({"linear": "1 + prices + C(market_ids)"}, {"absorb": "market_ids"})
    )
    for name in ("params", "std_errors"):
        assert getattr(dummies, name)["beta[prices]"] == pytest.approx(
            getattr(absorbed, name)["beta[prices]"], rel=1e-6
        )


@pytest.mark.parametrize("random", ["0 + x + prices", "0 + x"])
def test_a_shared_demographic_leaves_only_a_third_order_error(random):
    products, people = unbalanced_tables(markets=60)
    arguments = {"random": random, "demographics": {"x": ["age"], "prices": ["age"]}, "instruments": INSTRUMENTS}

    def largest_residual(scale):
        tastes = {"sigma[x]": 1.0, "pi[x,age]": 1.5, "pi[prices,age]": 1.0} | (
            {"sigma[prices]": 0.7} if "prices" in random else {}
        )
        truth = BASE | {name: scale * value for name, value in tastes.items()}
        nodes = {"rule": "gauss_hermite", "size": 3}
        problem = md.simulate.custom(
            products, truth, agents=people, linear="1 + x + prices", integration=nodes, **arguments
        ).problem
        return md.frac(problem).residuals.abs().max()

    assert largest_residual(0.02) / largest_residual(0.01) == pytest.approx(8, rel=0.2)


def test_a_lognormal_tastes_mean_allows_for_the_demographics_spread():
    simulation = simulated("lognormal")
    problem = md.simulate.custom(
        simulation.products, simulation.truth, agents=simulation.agents, **simulation.arguments
    ).problem
    params = md.frac(problem, correction="iterate").params
    people = simulation.agents
    truth = simulation.truth
    weights = people["weights"] / people["weights"].sum()
    mean = (
        -np.exp(truth["mu[prices]"] + truth["sigma[prices]"] ** 2 / 2 + truth["pi[prices,age]"] * people["age"])
        @ weights
    )
    assert params["beta[prices]"] + params["pi[prices,age]"] * (people["age"] @ weights) == pytest.approx(
        mean, rel=1e-5
    )
