import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from support import TASTES, simulated

import mpecdemand as md
from mpecdemand.approximation.equation import Equation, all_pairs

# A skewed taste of mean zero and variance one.
POINTS, MASSES = np.array([-0.5, 2.0]), np.array([0.8, 0.2])
SKEW, KURTOSIS = MASSES @ POINTS**3, MASSES @ POINTS**4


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
    """y, the regressors and the instruments of Algorithm 1."""
    data, names = simulation.products, ["x1", "x2", "x3", "prices"]
    totals = data[names].mul(data["shares"], axis=0).groupby(data["market_ids"]).transform("sum")
    y = np.log(data["shares"] / (1 - data.groupby("market_ids")["shares"].transform("sum"))).to_numpy()
    x = np.column_stack([np.ones(len(y)), data[names], data[names] * (data[names] / 2 - totals)])
    return y, x, np.column_stack([x[:, :4], data.filter(like="demand_instruments")])


def test_2sls_and_its_robust_and_clustered_errors_match_the_textbook(design):
    y, x, z = by_hand(design)
    fitted = z @ np.linalg.lstsq(z, x)[0]
    response = np.linalg.solve(fitted.T @ x, fitted.T)
    scores = pd.DataFrame((response * (y - x @ response @ y)).T)
    np.testing.assert_allclose(md.frac(design.problem).params, response @ y, rtol=1e-7)
    for se, sums in (("robust", scores), ("cluster", scores.groupby(design.products["market_ids"]).sum())):
        np.testing.assert_allclose(md.frac(design.problem, se=se).cov, sums.T @ sums, rtol=1e-5)


def test_3sls_and_cragg_match_the_textbook(design):
    y, x, z = by_hand(design)
    z = np.linalg.qr(z)[0]
    fitted, errors = z @ (z.T @ x), y - x @ md.frac(design.problem).params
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


def test_a_partly_restricted_covariance(design):
    fit = md.frac(design.problem, covariances=[["x2", "x1"]])
    assert list(fit.params.filter(like="covariance").index) == ["covariance[x1,x2]"]
    np.testing.assert_allclose(fit.shares, design.products["shares"], rtol=1e-10)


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
    np.testing.assert_allclose(fit.shares, problem.products["shares"], rtol=1e-10)
    assert fit.own_elasticities().mean() == pytest.approx(md.mpec(problem, steps=1).own_elasticities().mean(), rel=0.03)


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
