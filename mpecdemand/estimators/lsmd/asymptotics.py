"""What LS-MD's large-sample theory needs: the columns behind its variance, and its three bias terms.

They are Theorem 4.2 and equations B.5 to B.9 of Moon, Shum and Weidner.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError
from mpecdemand.common.linear_algebra import dependent_columns, lengths, triangle
from mpecdemand.data.tables.periods import time_ranks
from mpecdemand.estimators.lsmd.factors import loadings_and_factors
from mpecdemand.estimators.lsmd.panel import Panel
from mpecdemand.estimators.lsmd.spectrum import Spectrum


@dataclass(frozen=True)
class Projected:
    """The regressors and instruments with the loadings and factors projected out, as `basis @ upper`.

    `basis` is orthonormal, with a row for each product in each market, and `upper` is triangular.
    """

    basis: Array
    upper: Array

    @classmethod
    def of(cls, panel: Panel, columns: Array, names: list[str], spectrum: Spectrum) -> "Projected":
        projected = panel.unfold(spectrum.projected(panel.fold(columns)))
        upper = triangle(projected)
        for k in dependent_columns(upper, lengths(columns)):
            raise InputError(f"The estimated factors absorb '{names[k]}'. Remove it, or use fewer factors.")
        return cls(solve_triangular(upper, projected.T, trans="T").T, upper)


def moment_biases(panel: Panel, columns: Array, spectrum: Spectrum, bandwidth: int) -> Array:
    """Return minus the bias in each column's summed moment from each of three sources, as (3, columns).

    In the paper's notation, with J products and T markets, the rows are J b0, T b1 and J b2. The first comes from
    regressors that depend on past errors, up to `bandwidth` periods back. The second comes from error variances that
    differ between products, and the third from those that differ between markets.
    """
    x, errors = panel.upright(panel.fold(columns)), panel.upright(spectrum.residual)
    (loadings, factors), (n_products, n_markets) = loadings_and_factors(panel, spectrum), errors.shape
    loading_inverse, factor_inverse = np.linalg.pinv(loadings), np.linalg.pinv(factors)
    on_loadings, on_factors = loadings @ loading_inverse, factors @ factor_inverse
    times = time_ranks(panel.markets, str(panel.markets.name)) if bandwidth else np.arange(n_markets)
    lags = np.subtract.outer(times, times)
    # An additive product effect is a known factor, constant over time, and brings the same dynamic bias.
    kernel = (on_factors + panel.has_product_effects / n_markets) * ((lags > 0) & (lags <= bandwidth))
    bridge = factor_inverse.T @ loading_inverse  # f (f'f)^-1 (l'l)^-1 l'
    by_product, by_market = (errors**2).mean(axis=1), (errors**2).mean(axis=0)
    return np.array(
        [
            np.einsum("kjt,jt->k", x, errors @ kernel.T),
            n_markets * np.einsum("j,kjt,tj->k", by_product, x - on_loadings @ x, bridge),
            n_products * np.einsum("t,kjt,tj->k", by_market, x - x @ on_factors, bridge),
        ]
    )
