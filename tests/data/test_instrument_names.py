"""Every set of instruments names the columns of its basis, and column k is what instrument k adds to those before."""

import numpy as np
import pandas as pd
import pytest

import mpecdemand as md


@pytest.fixture
def panel():
    """Six products in each of twelve periods, already in market order."""
    frame = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (72, 4)), columns=["x", "w", "z", "prices"])
    return frame.assign(
        market_ids=np.repeat(range(12), 6), product_ids=np.tile(range(6), 12), firm_ids=[0, 0, 1] * 24, shares=0.1
    )


def assert_named_residuals(instruments, expected, effects=None):
    assert instruments.names == list(expected)
    assert instruments.basis.shape[1] == len(expected)
    earlier = np.empty((len(instruments.basis), 0)) if effects is None else effects
    for column, values in zip(instruments.basis.T, map(np.asarray, expected.values()), strict=True):
        residual = values - earlier @ np.linalg.lstsq(earlier, values)[0]
        unit = residual / np.linalg.norm(residual)
        np.testing.assert_allclose(column * np.sign(column @ unit), unit, atol=1e-10)
        earlier = np.column_stack([earlier, values])


def test_demand_instruments_after_absorbing_repeating_and_dropping(panel):
    problem = md.Problem(
        panel, linear="0 + x + prices", absorb="product_ids", instruments="others(x) + x + w + same_firm(x) + rivals(x)"
    )
    others = panel.groupby("market_ids")["x"].transform("sum") - panel["x"]
    same_firm = panel.groupby(["market_ids", "firm_ids"])["x"].transform("sum") - panel["x"]
    expected = {"x": panel["x"], "w": panel["w"], "others(x)": others, "same_firm(x)": same_firm}
    with pytest.warns(md.EstimationWarning, match=r"dropped: rivals\(x\)"):
        assert_named_residuals(problem.instruments, expected, pd.get_dummies(panel["product_ids"]).to_numpy(float))


def test_supply_and_covariance_instruments(panel):
    supply = md.Problem(
        panel, linear="1 + prices", supply="1 + w", supply_instruments="x + w", covariance_instruments="1 + log(z)"
    ).supply
    ones = np.ones(len(panel))
    assert_named_residuals(supply.instruments, {"const": ones, "w": panel["w"], "x": panel["x"]})
    assert_named_residuals(supply.covariance_instruments, {"const": ones, "log(z)": np.log(panel["z"])})


def test_timing_instruments_are_zero_where_a_lag_is_missing(panel):
    timing = {"demand_innovations": "x + lag(prices) + x", "demand_differences": "lag(w, 2)"}
    innovations, differences = md.Problem(panel, linear="1 + prices", timing=timing).timing.moments
    by_product = panel.groupby("product_ids")
    expected = {"x": panel["x"] * (panel["market_ids"] > 0), "lag(prices)": by_product["prices"].shift().fillna(0)}
    assert_named_residuals(innovations, expected)
    assert_named_residuals(differences, {"lag(w, 2)": by_product["w"].shift(2).fillna(0)})
