"""The simulation designs of the papers that the package implements."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from mpecdemand.common.errors import require_choice
from mpecdemand.common.help import with_parameters
from mpecdemand.kernel.quadrature import gauss_hermite
from mpecdemand.simulate.markets import Simulation, custom

described = with_parameters(
    markets="The number of markets.",
    products="The number of products in each.",
    draws="The number of simulated consumers in each.",
    seed="The seed.",
)


def _panel(markets: int, products: int) -> pd.DataFrame:
    return pd.DataFrame(
        {"market_ids": np.repeat(np.arange(markets), products), "product_ids": np.tile(np.arange(products), markets)}
    )


@described
def dube_fox_su(
    markets: int = 50,
    products: int = 25,
    draws: int = 1000,
    *,
    xi_variance: float = 1.0,
    variances: tuple[float, float, float, float] = (0.5, 0.5, 0.5, 0.2),
    lognormal: float | None = None,
    rule: str = "monte_carlo",
    seed: int = 0,
) -> Simulation:
    """Dube, Fox and Su's design, as in section 7 of Salanie and Wolak, with its 42 instruments.

    Parameters
    ----------
    xi_variance
        The variance of unobserved quality.
    variances
        Those of the coefficients on x1, x2, x3 and price.
    lognormal
        Makes the coefficients lognormal, with the same means and this standard deviation of their logarithms.
    rule
        The integration rule that makes the draws.
    """
    generator, frame = np.random.default_rng(seed), _panel(markets, products)
    correlations = [[1, -0.8, 0.3], [-0.8, 1, 0.3], [0.3, 0.3, 1]]
    x = np.tile(generator.standard_normal((products, 3)) @ np.linalg.cholesky(correlations).T, (markets, 1)).T
    xi, cost = np.sqrt(xi_variance) * generator.standard_normal(len(frame)), generator.standard_normal(len(frame))
    cost += 1.1 * x.sum(axis=0)
    z = generator.random((6, len(frame))) + cost / 4
    instruments = [*x**2, *x**3, x.prod(axis=0), *z, *z**2, *z**3, *(z * x[0]), *(z * x[1]), z.prod(axis=0)]
    columns = {"prices": np.abs(xi / 2 + cost), "x1": x[0], "x2": x[1], "x3": x[2], "xi": xi}
    frame = frame.assign(**columns, **{f"demand_instruments{k}": column for k, column in enumerate(instruments)})
    means = {"x1": 1.5, "x2": 1.5, "x3": 0.5, "prices": -1.0}
    params, distributions = {"beta[const]": -1.0}, {}
    for (name, mean), variance in zip(means.items(), variances, strict=True):
        if lognormal is None:
            params |= {f"beta[{name}]": mean, f"sigma[{name}]": np.sqrt(variance)}
        else:
            params |= {f"mu[{name}]": np.log(abs(mean)) - lognormal**2 / 2, f"sigma[{name}]": lognormal}
            distributions[name] = "lognormal" if mean > 0 else "-lognormal"
    terms, integration = " + ".join(means), {"rule": rule, "size": draws, "seed": seed}
    return custom(
        frame,
        params,
        xi="xi",
        linear=f"1 + {terms}",
        random=f"0 + {terms}",
        distributions=distributions,
        integration=integration,
    )


@described
def vincent(
    markets: int = 25,
    products: int = 10,
    draws: int = 200,
    *,
    sigma_price: float = 0.0,
    demographic: bool = False,
    competition: str = "competitive",
    seed: int = 0,
) -> Simulation:
    """Section 6.1 of Vincent (2015), with his second set of instruments. Each product is its own firm.

    Shares are integrated almost exactly; the problem that estimates them has `draws` Halton draws.

    Parameters
    ----------
    sigma_price
        The standard deviation of the price coefficient.
    demographic
        Whether a demographic also shifts the taste for x1.
    competition
        How costs become prices: "competitive" or "bertrand".
    """
    generator, frame = np.random.default_rng(seed), _panel(markets, products)
    n = len(frame)
    xi, zeta = np.linalg.cholesky([[1, 0.7], [0.7, 1]]) @ generator.standard_normal((2, n))
    frame = frame.assign(firm_ids=frame["product_ids"], x1=generator.uniform(1, 2, n), xi=xi)
    frame[["w1", "w2", "w3"]] = generator.random((n, 3))
    frame["costs"] = 0.7 + 0.7 * frame["x1"] + 3 * frame[["w1", "w2", "w3"]].sum(axis=1) + zeta
    params = {"beta[const]": 2.0, "beta[x1]": 2.0, "beta[prices]": -2.0, "sigma[x1]": 1.0}
    params |= {"sigma[prices]": sigma_price} if sigma_price else {}
    arguments: dict[str, Any] = {
        "linear": "1 + x1 + prices",
        "random": "0 + x1 + prices" if sigma_price else "0 + x1",
        "instruments": "w1 + w2 + w3 + I(w1**2) + I(w2**2) + I(w3**2) + I(x1**2) + x1:w1 + x1:w2 + x1:w3 + others(x1)",
    }
    population = sample = None
    if demographic:
        params["pi[x1,d1]"], arguments["demographics"] = 1.0, {"x1": ["d1"]}
        (nodes,), weights = gauss_hermite([21])
        centre, spread = generator.standard_normal((2, markets, 1))
        population, sample = (
            pd.DataFrame(
                {"market_ids": np.repeat(np.arange(markets), d.shape[-1]), "d1": (centre + np.abs(spread) * d).ravel()}
            )
            for d in (nodes, generator.standard_normal((markets, draws)))
        )
        population["weights"] = np.tile(weights, markets)
    exact = {"rule": "gauss_hermite", "size": 31}
    simulation = custom(
        frame,
        params,
        xi="xi",
        costs="costs",
        competition=competition,
        agents=population,
        integration=exact,
        **arguments,
    )
    return replace(simulation, agents=sample, arguments=arguments | {"integration": {"rule": "halton", "size": draws}})


@described
def zero_shares(
    markets: int = 50,
    products: int = 50,
    draws: int = 1000,
    *,
    design: str = "moderate",
    intercept: float = -12.0,
    consumers: int = 10_000,
    seed: int = 0,
) -> Simulation:
    """The designs of Gandhi, Lu and Shi, in which many products sell nothing. All markets share the draws.

    Parameters
    ----------
    design
        "moderate" (their section 5.1) or "extreme" (5.2).
    intercept
        Of utility. A lower one makes more zeros.
    consumers
        The number of people whose choices are counted in each market.
    """
    require_choice("design", design, ("moderate", "extreme"))
    generator, frame = np.random.default_rng(seed), _panel(markets, products)
    if design == "moderate":
        x, spread = (frame["product_ids"].to_numpy() + 1) / 10 + generator.standard_normal(len(frame)), np.array(0.1)
    else:
        x = generator.choice([1.0, 12.0, 15.0], len(frame), p=[0.99, 0.005, 0.005])
        spread = np.where(x == 1, 2.0, 0.1)
    frame = frame.assign(x=x, xi=spread * generator.standard_normal(len(frame)), consumers=consumers)
    agents = pd.DataFrame(
        itertools.product(range(markets), generator.standard_normal(draws)), columns=["market_ids", "nodes0"]
    )
    params = {"beta[const]": intercept, "beta[x]": 1.0, "sigma[x]": 0.5}
    # With three values of x, a cubic is collinear with the lower powers.
    instruments = "I(x**2) + I(x**3)" if design == "moderate" else "I(x**2)"
    arguments: dict[str, Any] = {"quantity": "quantity", "size": "consumers", "linear": "1 + x", "random": "0 + x"}
    return custom(
        frame, params, xi="xi", agents=agents, seed=int(generator.integers(2**32)), instruments=instruments, **arguments
    )


@described
def interactive_effects(
    markets: int = 50, products: int = 50, *, heteroskedastic: bool = False, nodes: int = 31, seed: int = 0
) -> Simulation:
    """Section 5 of Moon, Shum and Weidner: one factor, which also moves the regressor.

    Parameters
    ----------
    heteroskedastic
        Whether the error's variance rises with the product's loading.
    nodes
        The number of Gauss-Hermite nodes.
    """
    generator, frame = np.random.default_rng(seed), _panel(markets, products)
    loading = generator.standard_normal(products)[frame["product_ids"]]
    factor = generator.standard_normal(markets)[frame["market_ids"]]
    own, error = generator.standard_normal((2, len(frame)))
    error *= np.sqrt(expit(loading)) if heteroskedastic else 1
    frame = frame.assign(
        x=own + loading + factor + loading * factor, loading=loading, factor=factor, xi=loading * factor + error
    )
    params, integration = (
        {"beta[const]": 0.0, "beta[x]": 1.0, "sigma[x]": 1.0},
        {"rule": "gauss_hermite", "size": nodes},
    )
    return custom(
        frame, params, xi="xi", linear="1 + x", random="0 + x", instruments="I(x**2)", integration=integration
    )
