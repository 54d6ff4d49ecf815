"""Chi-squared tests, and the Wald test of comparisons between parameters that are written as text."""

import ast
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, suggestion
from mpecdemand.data.formulas import arithmetic, derivatives
from mpecdemand.data.formulas.derivatives import Curve

# A family and its index, which may hold one more level of brackets, as in beta[C(kind)[a]].
PARAMETER_NAME = re.compile(r"\b[a-z_]+\[(?:[^\[\]]|\[[^\[\]]*\])*\]")

# Either a name in backticks, which is captured to be left alone, or an = that is not part of <=, >=, == or !=.
QUOTED_NAME_OR_EQUALS = re.compile(r"(`[^`]*`)|(?<![<>=!])=(?!=)")

# Restrictions repeat each other if their correlation matrix has a singular value under this fraction of its largest.
# An exact repeat leaves about 1e-16, so this allows for rounding and still tests restrictions that are only correlated.
REDUNDANCY_TOLERANCE = 1e-12


@dataclass(frozen=True)
class ChiSquaredTest:
    """The outcome of a test: its `statistic`, its degrees of freedom `df`, and its `pvalue`.

    `pvalue` is NaN where the statistic has no chi-squared distribution, and `note` then says why.
    """

    name: str
    statistic: float
    df: int
    pvalue: float
    note: str = ""

    @classmethod
    def of(
        cls, name: str, statistic: float, df: int, note: str = "", clusters: float | None = None
    ) -> "ChiSquaredTest":
        """Return the test with its p-value, which comes from the chi-squared distribution unless `clusters` is given.

        With G `clusters`, the covariance is taken to be an estimate from only G observations. The statistic is then
        Hotelling's, and statistic (G - df) / (df (G - 1)) has the F distribution with df and G - df degrees of freedom.
        """
        if clusters is not None:
            f_statistic = max(statistic, 0) * (clusters - df) / (df * (clusters - 1))
            pvalue = float(fdtrc(df, clusters - df, f_statistic))
        elif df > 0:
            pvalue = float(chdtrc(df, max(statistic, 0)))
        else:
            pvalue = np.nan
        return cls(name, float(statistic), df, pvalue, note)

    @property
    def figures(self) -> str:
        """The numbers in words, such as "4.7214 on 7 df, p = 0.6939"."""
        return f"{self.statistic:.4f} on {self.df} df, p = {self.pvalue:.4f}"

    def __str__(self) -> str:
        return f"{self.name}: {self.figures}. {self.note}".strip()


def parse_comparison(text: str, names: Sequence[str]) -> ast.expr:
    """Return the syntax tree of arithmetic whose variables are parameters, such as "sigma[prices] <= 1".

    Each must be one of `names`, apart from spaces and quotes. A single = means ==.
    """
    if not isinstance(text, str):
        raise InputError(f"A comparison must be text such as 'sigma[prices] <= 1', not {text!r}.")
    spellings = {_without_spaces_or_quotes(name): name for name in names}

    def in_backticks(match: re.Match[str]) -> str:
        name = _without_spaces_or_quotes(match[0])
        if name not in spellings:
            raise InputError(f"'{text}' names {match[0]}, which is not a parameter. {suggestion(name, names)}")
        return f"`{spellings[name]}`"

    quoted = PARAMETER_NAME.sub(in_backticks, text)
    return arithmetic.parse(QUOTED_NAME_OR_EQUALS.sub(lambda match: match[1] or "==", quoted))


def wald_test(
    params: pd.Series, cov: pd.DataFrame, restrictions: Sequence[str], clusters: float | None
) -> ChiSquaredTest:
    """Return the Wald test that all the `restrictions` hold.

    Write them as r(params) = 0, with Jacobian R. The statistic is r' (R cov R')^-1 r, with a degree of freedom for each
    restriction. `clusters` is as for `ChiSquaredTest.of`.
    """
    if not restrictions:
        raise InputError("Give at least one restriction, such as 'beta[x] = 0'.")
    linearised = [_linearise(text, params, cov) for text in restrictions]
    values = np.array([value for value, _ in linearised])
    jacobian = np.array([gradient for _, gradient in linearised])
    covariance = jacobian @ cov.fillna(0.0).to_numpy() @ jacobian.T
    if not _has_full_rank(covariance):
        raise InputError("The restrictions repeat each other or the model's own constraints. Remove the redundant one.")
    statistic = float(values @ np.linalg.solve(covariance, values))
    return ChiSquaredTest.of("Wald test", statistic, len(values), clusters=clusters)


def _without_spaces_or_quotes(name: str) -> str:
    return re.sub("[ '\"`]", "", name)


def _linearise(text: str, params: pd.Series, cov: pd.DataFrame) -> tuple[float, list[float]]:
    """Return the value of a restriction's left side less its right, and the gradient of that in all the parameters."""
    tree = parse_comparison(text, list(params.index))
    if isinstance(tree, ast.Compare):
        if [type(operator) for operator in tree.ops] != [ast.Eq]:
            raise InputError(f"A Wald test takes equalities, such as 'beta[x] = 0', not '{text}'.")
        tree = ast.BinOp(tree.left, ast.Sub(), tree.comparators[0])
    used = sorted(arithmetic.names_in(tree))
    unknown = [name for name in used if name not in params.index]
    if unknown:
        raise InputError(f"'{unknown[0]}' is not a parameter. {suggestion(unknown[0], params.index)}")
    if not used or cov.loc[used, used].isna().any(axis=None):
        raise InputError(f"'{text}' needs parameters that have standard errors. Try a distance-metric test.")
    curves = {name: _differentiate(tree, params, name) for name in used}
    gradient = [float(curves[name].first or 0.0) if name in curves else 0.0 for name in params.index]
    return float(curves[used[0]].value), gradient


def _differentiate(tree: ast.expr, params: pd.Series, variable: str) -> Curve:
    """Return the value of an expression at `params`, with its derivative in the one named `variable`."""

    def lookup(name: str) -> Curve:
        return Curve(np.float64(params[name]), 1.0 if name == variable else None)

    return arithmetic.evaluate(tree, lookup, derivatives.FUNCTIONS, derivatives.constant)


def _has_full_rank(covariance: Array) -> bool:
    """Say whether a covariance can be inverted, judging by its correlations so that units do not matter."""
    errors = np.sqrt(np.diag(covariance))
    if not errors.all():
        return False
    correlation = covariance / np.outer(errors, errors)
    return bool(np.linalg.matrix_rank(correlation, rtol=REDUNDANCY_TOLERANCE) == len(errors))
