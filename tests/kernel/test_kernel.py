import numpy as np
import pandas as pd
import pytest
from support import TASTES, differences, simulated, small
from threadpoolctl import threadpool_limits

import mpecdemand as md
from mpecdemand.kernel import blocks, markets, quadrature
from mpecdemand.kernel.mean_utilities import InversionError, MeanUtilities


def true_theta(simulation):
    return simulation.truth.to_numpy()[simulation.problem.n_beta :]


def test_nested_shares_match_a_loop_over_consumers():
    simulation = small("per_nest")
    truth, rho = simulation.truth, {"a": 0.3, "b": 0.5}
    for market, products in simulation.products.groupby("market_ids"):
        scale, shares = 1 - products["nesting_ids"].map(rho), 0
        for agent in simulation.agents[simulation.agents["market_ids"] == market].itertuples():
            slope = truth["beta[prices]"] + truth["sigma[prices]"] * agent.nodes0
            odds = np.exp((-1 + products["x"] + slope * products["prices"] + products["xi"]) / scale)
            nests = odds.groupby(products["nesting_ids"]).transform("sum")
            unnormalised = odds * nests ** (scale - 1)
            shares += agent.weights * unnormalised / (1 + unnormalised.sum())
        np.testing.assert_allclose(products["shares"], shares, rtol=1e-12)


@pytest.mark.parametrize("tastes", TASTES)
def test_delta_has_exact_derivatives_through_the_inversion(tastes):
    problem, theta = small(tastes).problem, 1.2 * true_theta(small(tastes))
    utilities, weights = (
        MeanUtilities(problem.markets, problem.shares),
        np.random.default_rng(0).normal(size=len(problem.shares)),
    )
    np.testing.assert_allclose(
        utilities.at(theta).jacobian, differences(lambda t: utilities.at(t).value, theta), atol=1e-7
    )
    numerical = differences(lambda t: weights @ utilities.at(t).jacobian, theta)
    np.testing.assert_allclose(utilities.at(theta).hessian(weights), numerical, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("tastes", TASTES)
@pytest.mark.parametrize("method", ["newton", "contraction"])
def test_inversion_recovers_the_true_utilities(tastes, method):
    simulation = simulated(tastes)
    problem = simulation.problem
    delta = problem.x @ simulation.truth.to_numpy()[: problem.n_beta] + problem.table.numbers("xi")
    np.testing.assert_allclose(
        MeanUtilities(problem.markets, problem.shares, method).at(true_theta(simulation)).value, delta, atol=1e-10
    )


@pytest.mark.parametrize("seed", range(12))
def test_inversion_holds_on_the_interactive_effects_design(seed):
    problem = md.simulate.interactive_effects(30, 30, seed=seed).problem
    utilities = MeanUtilities(problem.markets, problem.shares)
    for sigma in (1.8, 0.3):
        assert utilities.share_residual(np.array([sigma]), utilities.at(np.array([sigma])).value) < 1e-10


@pytest.mark.parametrize("sigma", [2.25, 6.0])
def test_inversion_holds_with_utilities_in_the_hundreds(sigma):
    integration = {"rule": "gauss_hermite", "size": 31}
    problem = md.Problem(md.datasets.car_panel(), linear="prices", random="0 + prices", integration=integration)
    utilities, theta = MeanUtilities(problem.markets, problem.shares), np.array([sigma])
    assert np.abs(utilities.at(theta).value).max() > 100
    assert utilities.share_residual(theta, utilities.at(theta).value) < 1e-9


def test_inversion_holds_with_negative_weights():
    simulation = md.simulate.dube_fox_su(10, 10, 100)
    problem = simulation.problem.replace(integration={"rule": "sparse_grid", "size": 4})
    assert problem.population.consumers.weights.min() < 0
    utilities, theta = MeanUtilities(problem.markets, problem.shares), true_theta(simulation) / 2
    assert utilities.share_residual(theta, utilities.at(theta).value) < 1e-11


def test_an_impossible_inversion_names_its_markets():
    problem = small("lognormal").problem
    with pytest.raises(InversionError) as caught:
        MeanUtilities(problem.markets, problem.shares).at(np.array([800.0, 1, 1, 1]))
    assert len(caught.value.markets) == 16


@pytest.mark.parametrize("tastes", ["normal", "nested"])
def test_huge_utilities_do_not_overflow(tastes):
    problem = small(tastes).problem
    shares = problem.markets.shares(true_theta(small(tastes)), np.full(len(problem.shares), 5000.0))
    np.testing.assert_allclose(np.bincount(problem.table.markets.codes, shares), 1)


def test_small_markets_are_not_padded_to_a_huge_one():
    sizes = np.repeat([1500, 3], [1, 500])
    frame = pd.DataFrame(
        {"market_ids": np.repeat(range(len(sizes)), sizes), "shares": 1e-4, "x": np.sin(range(sizes.sum()))}
    )
    problem = md.Problem(frame, linear="x", random="0 + x")
    assert sum(block.rows.size for block in problem.markets.blocks) < 1.4 * sizes.sum()


def test_more_products_than_consumers_takes_the_low_rank_path_to_the_same_derivative():
    simulation = md.simulate.dube_fox_su(2, 120, 50)
    utilities, theta = MeanUtilities(simulation.problem.markets, simulation.problem.shares), true_theta(simulation)
    np.testing.assert_allclose(
        utilities.at(theta).jacobian, differences(lambda t: utilities.at(t).value, theta), atol=1e-6
    )


def test_blocks_caching_and_threads_change_nothing(monkeypatch):
    problem = simulated("demographics").problem
    reference = md.mpec(problem)
    monkeypatch.setattr(blocks, "BLOCK_CELLS", 1000)
    monkeypatch.setattr(markets, "CACHED_CELLS", 3000)
    fits = []
    for threads in (1, 2):
        with threadpool_limits(threads):
            fits.append(md.mpec(problem.replace()))
    assert 0 < fits[0].problem.markets.n_cached < len(fits[0].problem.markets.blocks)
    assert fits[0].params.equals(fits[1].params)
    np.testing.assert_allclose(fits[0].params, reference.params, rtol=1e-7)


@pytest.mark.parametrize("rule", [lambda: quadrature.gauss_hermite([4] * 3), lambda: quadrature.sparse_grid(3, 4)])
def test_quadrature_is_exact_to_degree_seven(rule):
    (a, b, c), weights = rule()
    moments = [weights @ f for f in (a**0, a * b, a**6, a**4 * c**2, (a * b * c) ** 2, a**3 * b**4)]
    np.testing.assert_allclose(moments, [1, 0, 15, 3, 1, 0], atol=1e-11)


@pytest.mark.parametrize("rule", ["halton", "sobol", "mlhs", "monte_carlo"])
def test_draws_are_standard_normal_and_seeded(rule):
    first, again, other = (quadrature.draws(rule, 3, np.array([2048, 2048]), seed, 0, True) for seed in (1, 1, 2))
    np.testing.assert_allclose(np.cov(first), np.eye(3), atol=0.07)
    np.testing.assert_allclose(first.mean(axis=1), 0, atol=0.05)
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_halton_points_follow_statas_layout():
    from scipy.special import ndtr

    points = ndtr(quadrature.draws("halton", 2, np.array([2, 2]), 0, 3, False))
    np.testing.assert_allclose(points, [[1 / 8, 5 / 8, 3 / 8, 7 / 8], [4 / 9, 7 / 9, 2 / 9, 5 / 9]])
