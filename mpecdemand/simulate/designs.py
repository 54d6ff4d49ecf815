"""The Monte Carlo designs of the papers whose estimators the package implements.

The numbers in each design are its paper's, unless a comment says otherwise. The order of the random draws decides what
data a seed gives, so it must not change.
"""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import require_choice
from mpecdemand.common.help import with_parameters
from mpecdemand.kernel.quadrature import gauss_hermite
from mpecdemand.simulate.markets import Simulation, custom

# Vincent computes the true shares from 300,000 draws a market. Gauss-Hermite rules of these sizes, for each taste and
# for the demographic, stand in for those: they are exact to degrees 61 and 41, and need far fewer consumers.
VINCENT_TASTE_NODES = 31
VINCENT_DEMOGRAPHIC_NODES = 21

# This documents the arguments that the designs share.
described = with_parameters(
    markets="The number of markets.",
    products="The number of products in each market.",
    draws="The number of simulated consumers in each market.",
    seed="The seed of the random numbers.",
)


def _panel(markets: int, products: int) -> pd.DataFrame:
    """Return the identifiers of a table in which every market has the same products."""
    market_ids = np.repeat(np.arange(markets), products)
    product_ids = np.tile(np.arange(products), markets)
    return pd.DataFrame({"market_ids": market_ids, "product_ids": product_ids})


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
    """Simulate Dube, Fox and Su's design, as section 7 of Salanie and Wolak (2019) gives it.

    That paper is "Fast, 'robust', and approximately correct: estimating mixed demand systems". Mean utility is
    -1 + 1.5 x1 + 1.5 x2 + 0.5 x3 - price + xi, and those four coefficients are random and independent. The
    characteristics are correlated normals, and are the same in every market. With cost = e + 1.1 (x1 + x2 + x3) for a
    standard normal e, the price is |xi / 2 + cost|. Six cost shifters are each a uniform plus cost / 4, and the 42
    instruments of section 7.1 are polynomials in those and the characteristics.

    Parameters
    ----------
    xi_variance
        The variance of unobserved quality.
    variances
        The variances of the coefficients on x1, x2, x3 and price.
    lognormal
        Makes those coefficients lognormal, as in section 7.5, with the same means and this standard deviation of their
        logarithms. `variances` is then not used.
    rule
        The integration rule that makes the draws.
    """
    generator = np.random.default_rng(seed)
    frame = _panel(markets, products)
    n_rows = len(frame)

    correlations = [[1, -0.8, 0.3], [-0.8, 1, 0.3], [0.3, 0.3, 1]]
    by_product = generator.standard_normal((products, 3)) @ np.linalg.cholesky(correlations).T
    x = np.tile(by_product, (markets, 1)).T  # (3, rows)
    xi = np.sqrt(xi_variance) * generator.standard_normal(n_rows)
    cost = generator.standard_normal(n_rows) + 1.1 * x.sum(axis=0)
    z = generator.random((6, n_rows)) + cost / 4

    # These are the 38 excluded instruments. The constant and the three characteristics make up the 42.
    instruments = [*x**2, *x**3, x.prod(axis=0), *z, *z**2, *z**3, *(z * x[0]), *(z * x[1]), z.prod(axis=0)]
    frame = frame.assign(prices=np.abs(xi / 2 + cost), x1=x[0], x2=x[1], x3=x[2], xi=xi)
    frame = frame.assign(**{f"demand_instruments{k}": column for k, column in enumerate(instruments)})

    means = {"x1": 1.5, "x2": 1.5, "x3": 0.5, "prices": -1.0}
    params = {"beta[const]": -1.0}
    distributions = {}
    for (name, mean), variance in zip(means.items(), variances, strict=True):
        if lognormal is None:
            params[f"beta[{name}]"] = mean
            params[f"sigma[{name}]"] = np.sqrt(variance)
        else:
            # The mean of a lognormal variable is exp(mu + sigma^2 / 2).
            params[f"mu[{name}]"] = np.log(abs(mean)) - lognormal**2 / 2
            params[f"sigma[{name}]"] = lognormal
            distributions[name] = "lognormal" if mean > 0 else "-lognormal"

    terms = " + ".join(means)
    return custom(
        frame,
        params,
        xi="xi",
        linear=f"1 + {terms}",
        random=f"0 + {terms}",
        distributions=distributions,
        integration={"rule": rule, "size": draws, "seed": seed},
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
    """Simulate the design in section 6.1 of Vincent (2015), with the second set of instruments of his section 3.1.

    That paper is "The Berry-Levinsohn-Pakes estimator of the random-coefficients logit demand model". Mean utility is
    2 + 2 x1 - 2 price + xi, and the coefficient on x1 has a standard deviation of one. Marginal cost is
    0.7 + 0.7 x1 + 3 (w1 + w2 + w3) + zeta. The shocks xi and zeta are standard normals with a correlation of 0.7, which
    makes price endogenous. Each product is its own firm.

    Shares are integrated almost exactly, whereas the problem that estimates them has `draws` Halton draws. So the
    estimates include simulation error.

    Parameters
    ----------
    sigma_price
        The standard deviation of the price coefficient. It is one in section 6.3.
    demographic
        Whether a normal demographic also shifts the taste for x1. Its mean and its spread differ by market.
    competition
        How costs become prices: "competitive" or "bertrand".
    """
    generator = np.random.default_rng(seed)
    frame = _panel(markets, products)
    n_rows = len(frame)

    xi, zeta = np.linalg.cholesky([[1, 0.7], [0.7, 1]]) @ generator.standard_normal((2, n_rows))
    frame = frame.assign(firm_ids=frame["product_ids"], x1=generator.uniform(1, 2, n_rows), xi=xi)
    frame[["w1", "w2", "w3"]] = generator.random((n_rows, 3))
    frame["costs"] = 0.7 + 0.7 * frame["x1"] + 3 * frame[["w1", "w2", "w3"]].sum(axis=1) + zeta

    params = {"beta[const]": 2.0, "beta[x1]": 2.0, "beta[prices]": -2.0, "sigma[x1]": 1.0}
    arguments: dict[str, Any] = {
        "linear": "1 + x1 + prices",
        "random": "0 + x1",
        "instruments": "w1 + w2 + w3 + I(w1**2) + I(w2**2) + I(w3**2) + I(x1**2) + x1:w1 + x1:w2 + x1:w3 + others(x1)",
    }
    if sigma_price:
        params["sigma[prices]"] = sigma_price
        arguments["random"] = "0 + x1 + prices"
    population = sample = None
    if demographic:
        params["pi[x1,d1]"] = 1.0
        arguments["demographics"] = {"x1": ["d1"]}
        population, sample = _vincent_agents(markets, draws, generator)

    simulation = custom(
        frame,
        params,
        xi="xi",
        costs="costs",
        competition=competition,
        agents=population,
        integration={"rule": "gauss_hermite", "size": VINCENT_TASTE_NODES},
        **arguments,
    )
    return replace(simulation, agents=sample, arguments=arguments | {"integration": {"rule": "halton", "size": draws}})


def _vincent_agents(markets: int, draws: int, generator: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return two tables of agents with the demographic d1: a quadrature for the true shares, and a random sample.

    In each market d1 is normal. Its mean is a standard normal, and its standard deviation is the size of another. The
    paper draws the variance in that way, and not the standard deviation.
    """
    mean, spread = generator.standard_normal((2, markets, 1))

    def agents(standardised: Array) -> pd.DataFrame:
        market_ids = np.repeat(np.arange(markets), standardised.shape[-1])
        return pd.DataFrame({"market_ids": market_ids, "d1": (mean + np.abs(spread) * standardised).ravel()})

    (nodes,), weights = gauss_hermite([VINCENT_DEMOGRAPHIC_NODES])
    population = agents(nodes).assign(weights=np.tile(weights, markets))
    sample = agents(generator.standard_normal((markets, draws)))
    return population, sample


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
    """Simulate the designs in section 5 of Gandhi, Lu and Shi (2017), in which many products sell nothing.

    That paper is "Estimating demand for differentiated products with zeroes in market share data". Mean utility is
    intercept + x + xi, and the coefficient on x has a standard deviation of 0.5. Sales are a multinomial draw from the
    shares. All markets have the same draws of tastes, and the problem that estimates them has those draws too.

    Parameters
    ----------
    design
        "moderate" (their section 5.1), in which x is j / 10 plus a standard normal for product j; or "extreme" (5.2),
        in which x is 1 for 99% of products, and 12 or 15 for the rest.
    intercept
        The constant in utility. A lower one makes more zeros.
    consumers
        The number of people whose choices are counted in each market.
    """
    require_choice("design", design, ("moderate", "extreme"))
    generator = np.random.default_rng(seed)
    frame = _panel(markets, products)
    n_rows = len(frame)

    if design == "moderate":
        x = (frame["product_ids"].to_numpy() + 1) / 10 + generator.standard_normal(n_rows)
        xi_deviation = np.array(0.1)
        instruments = "I(x**2) + I(x**3)"
    else:
        x = generator.choice([1.0, 12.0, 15.0], n_rows, p=[0.99, 0.005, 0.005])
        xi_deviation = np.where(x == 1, 2.0, 0.1)
        instruments = "I(x**2)"  # With three values of x, the paper's cubic is collinear with the lower powers.
    frame = frame.assign(x=x, xi=xi_deviation * generator.standard_normal(n_rows), consumers=consumers)

    nodes = generator.standard_normal(draws)
    agents = pd.DataFrame(itertools.product(range(markets), nodes), columns=["market_ids", "nodes0"])
    return custom(
        frame,
        {"beta[const]": intercept, "beta[x]": 1.0, "sigma[x]": 0.5},
        xi="xi",
        agents=agents,
        seed=int(generator.integers(2**32)),
        instruments=instruments,
        quantity="quantity",
        size="consumers",
        linear="1 + x",
        random="0 + x",
    )


@described
def interactive_effects(
    markets: int = 50, products: int = 50, *, heteroskedastic: bool = False, nodes: int = 31, seed: int = 0
) -> Simulation:
    """Simulate the design in section 5 of Moon, Shum and Weidner (2010): one factor, which also moves the regressor.

    That paper is "Estimation of random coefficients logit demand models with interactive fixed effects". Each product
    has a loading and each market has a factor. By its equation 5.1, xi = loading * factor + error, and
    x = noise + loading + factor + loading * factor, where all four are independent standard normals. Mean utility is
    x + xi, and the coefficient on x has a standard deviation of one. The excluded instrument is x squared.

    Parameters
    ----------
    heteroskedastic
        Whether the error has the variance 1 / (1 + exp(-loading)), which is specification 2 in their equation 5.2.
    nodes
        The number of Gauss-Hermite nodes.
    """
    generator = np.random.default_rng(seed)
    frame = _panel(markets, products)

    loading = generator.standard_normal(products)[frame["product_ids"]]
    factor = generator.standard_normal(markets)[frame["market_ids"]]
    noise, error = generator.standard_normal((2, len(frame)))
    if heteroskedastic:
        error *= np.sqrt(expit(loading))
    x = noise + loading + factor + loading * factor
    frame = frame.assign(x=x, loading=loading, factor=factor, xi=loading * factor + error)

    return custom(
        frame,
        {"beta[const]": 0.0, "beta[x]": 1.0, "sigma[x]": 1.0},
        xi="xi",
        linear="1 + x",
        random="0 + x",
        instruments="I(x**2)",
        integration={"rule": "gauss_hermite", "size": nodes},
    )
