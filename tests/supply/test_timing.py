import numpy as np
import pandas as pd
import pyblp
import pytest
from industries import GAMMA, panel
from support import BASE, assert_exact_derivatives

import mpecdemand as md

pyblp.options.verbose = False
UNITS = {"time": "year", "unit": ["product_ids", "place"]}
BOTH = UNITS | {"demand_innovations": "1 + x + w + lag(x) + lag(prices) + lag(shares)"}
BOTH |= {"supply_innovations": "1 + x + w + lag(w) + lag(prices) + lag(shares)"}
MODEL = {"linear": "1 + x + prices", "supply": "1 + x + w", "instruments": "w", "supply_instruments": []}


def products(**design):
    return md.simulate.custom(panel(**design), BASE | GAMMA, xi="xi", omega="omega", **MODEL).products


def test_persistence_is_recovered_on_both_sides_whatever_the_row_order():
    frame = products().sample(frac=0.95, random_state=0)
    frame = md.simulate.custom(frame, BASE | GAMMA, xi="xi", omega="omega", **MODEL).products
    fit = md.mpec(md.Problem(frame, **MODEL, timing=BOTH | {"cross": True}))
    truth = BASE | GAMMA | {"phi[demand]": 0.6, "phi[supply]": 0.3, "phi[demand,supply]": 0, "phi[supply,demand]": 0}
    assert fit.converged and ((fit.params - pd.Series(truth)[fit.params.index]).abs() < 3.5 * fit.std_errors).all()
    assert fit.std_errors["phi[demand]"] < 0.1
    again = md.mpec(md.Problem(frame.sort_index(), **MODEL, timing=BOTH | {"cross": True}))
    np.testing.assert_allclose(again.params, fit.params, rtol=1e-6)


def test_innovations_match_pyblp():
    frame = products().assign(lag_indices=lambda d: np.where(d["year"] > 2000, d.index - 120, d.index))
    lagged = frame.iloc[frame["lag_indices"]].reset_index(drop=True)
    columns = [frame["x"] ** 0, frame["x"], frame["w"], lagged["x"], lagged["prices"], lagged["shares"]]
    frame = frame.assign(**{f"demand_instruments{k}": z * (frame["year"] > 2000) for k, z in enumerate(columns)})
    timing = UNITS | {"demand_innovations": BOTH["demand_innovations"]}
    frame["one"] = 1.0
    problem = md.Problem(
        frame, linear="0 + one + x + prices", endogenous=["one", "x", "prices"], instruments=[], timing=timing | {
            "demand_innovations": [f"demand_instruments{k}" for k in range(6)]}
    )  # fmt: skip
    fit = md.mpec(problem, steps=1, starts=1)
    theirs = pyblp.Problem(pyblp.Formulation("1 + x + prices"), frame, add_exogenous=False).solve(
        phi=0.5, demand_moment_types="innovations", method="1s", optimization=pyblp.Optimization("bfgs", {"gtol": 1e-9})
    )
    np.testing.assert_allclose(fit.params, np.append(theirs.beta, theirs.phi), rtol=1e-5)
    np.testing.assert_allclose(fit.std_errors, np.append(theirs.beta_se, theirs.phi_se), rtol=1e-2)


def test_differences_remove_a_level_that_biases_plain_innovations():
    frame, lags = (
        products(places=150, fixed=0.3),
        "x + w + lag(x) + lag(w) + lag(log(shares), 2) + lag(prices, 2) + lag(x, 2)",
    )
    arguments = {"linear": "1 + x + prices", "instruments": "w", "cluster": "unit"}
    plain = md.mpec(md.Problem(frame, **arguments, timing=UNITS | {"demand_innovations": lags}), se="cluster")
    problem = md.Problem(frame, **arguments, timing=UNITS | {"demand_differences": lags})
    fit = md.mpec(problem, weighting="cluster", se="cluster")
    assert plain.params["phi[demand]"] > 0.85
    assert abs(fit.params["phi[demand]"] - 0.6) < 3 * fit.std_errors["phi[demand]"] < 1
    with pytest.warns(UserWarning, match="correlated over time"):
        md.mpec(problem)


@pytest.mark.parametrize("formulation", ["reduced", "full", "algebraic"])
def test_derivatives_are_exact(formulation):
    timing = BOTH | {"cross": True, "supply_differences": "w + lag(x, 3)"}
    problem = md.Problem(products(places=3, periods=6), **MODEL, timing=timing, random="0 + x", absorb="year",
                         integration={"rule": "gauss_hermite", "size": 3})  # fmt: skip
    assert_exact_derivatives(md.mpec_model(problem, formulation=formulation))


@pytest.mark.parametrize(
    ("timing", "words"),
    [
        ({"time": "year", "demand_innovations": "x"}, "appears twice in one period"),
        (UNITS | {"demand_innovations": "prices"}, "Put it inside lag"),
        (UNITS | {"demand_innovations": "lag(x, 9)"}, "0 rows with the 9 earlier"),
        (UNITS | {"demand_innovation": "x"}, "Did you mean 'demand_innovations'"),
        (UNITS, "needs instruments"),
    ],
)
def test_bad_input_is_named(timing, words):
    with pytest.raises(md.InputError, match=words):
        md.mpec(md.Problem(products(places=2), **MODEL, timing=timing))
