"""The estimated factors and loadings, normalised and labelled."""

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array
from mpecdemand.common.linear_algebra import lengths
from mpecdemand.data.problem.problem import Problem
from mpecdemand.estimators.lsmd.panel import Panel
from mpecdemand.estimators.lsmd.spectrum import Spectrum


def loadings_and_factors(panel: Panel, spectrum: Spectrum) -> tuple[Array, Array]:
    """Return the loadings, (products, R), and the factors, (markets, R).

    Only their product is identified, so each factor is given a mean square of one and a positive largest entry.
    """
    left, right = spectrum.components
    if panel.transposed:
        sizes = lengths(left)
        left, right = right * sizes, left / sizes
    signs = np.sign(right[np.abs(right).argmax(axis=0), np.arange(right.shape[1])]) * np.sqrt(len(right))
    return left / signs, right * signs


def factor_tables(problem: Problem, panel: Panel, spectrum: Spectrum) -> dict[str, pd.DataFrame]:
    """Return a fit's tables of loadings, of factors, and of the eigenvalues that remain in its residuals."""
    table, (loadings, factors) = problem.table, loadings_and_factors(panel, spectrum)
    names = [f"factor {r + 1}" for r in range(spectrum.rank)]
    values = np.linalg.svd(spectrum.residual, compute_uv=False)[: -spectrum.rank or None] ** 2 / len(table)
    return {
        "loadings": pd.DataFrame(loadings, table.labels(problem.spec.product).levels, names),
        "factors": pd.DataFrame(factors, table.markets.levels, names),
        "residual_eigenvalues": pd.DataFrame({"eigenvalue": values}, pd.RangeIndex(1, len(values) + 1)),
    }
