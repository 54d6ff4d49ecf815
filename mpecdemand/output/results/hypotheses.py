"""Comparisons between parameters, written as text, and chi-squared tests."""

import ast
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from mpecdemand.common.errors import InputError, suggestion
from mpecdemand.data.formulas import arithmetic, derivatives
from mpecdemand.data.formulas.derivatives import Curve


@dataclass(frozen=True)
class ChiSquaredTest:
    """`pvalue` is NaN where the statistic has no chi-squared distribution; `note` then says why."""

    name: str
    statistic: float
    df: int
    pvalue: float
    note: str = ""

    @classmethod
    def of(
        cls, name: str, statistic: float, df: int, note: str = "", clusters: float | None = None
    ) -> "ChiSquaredTest":
        """With a count of `clusters`, the covariance is an estimate from so few, and the test is Hotelling's."""
        pvalue = float(chdtrc(df, max(statistic, 0))) if df > 0 else np.nan
        if clusters is not None:
            pvalue = float(fdtrc(df, clusters - df, max(statistic, 0) * (clusters - df) / (df * (clusters - 1))))
        return cls(name, float(statistic), df, pvalue, note)

    def __str__(self) -> str:
        return f"{self.name}: {self.statistic:.4f} on {self.df} df, p = {self.pvalue:.4f}. {self.note}".strip()


def parse_comparison(text: str, names: Sequence[str]) -> ast.expr:
    """Arithmetic in which parameter names such as sigma[prices] are variables, and = means ==."""
    if not isinstance(text, str):
        raise InputError(f"A comparison must be text such as 'sigma[prices] <= 1', not {text!r}.")
    spellings = {re.sub("[ '\"`]", "", name): name for name in names}

    def quote(match: re.Match[str]) -> str:
        name = re.sub("[ '\"`]", "", match[0])
        if name not in spellings:
            raise InputError(f"'{text}' names {match[0]}, which is not a parameter. {suggestion(name, names)}")
        return f"`{spellings[name]}`"

    quoted = re.sub(r"\b[a-z_]+\[(?:[^\[\]]|\[[^\[\]]*\])*\]", quote, text)
    return arithmetic.parse(re.sub(r"(`[^`]*`)|(?<![<>=!])=(?!=)", lambda found: found[1] or "==", quoted))


def wald_test(
    params: pd.Series, cov: pd.DataFrame, restrictions: Sequence[str], clusters: float | None
) -> ChiSquaredTest:
    gaps, gradients = [], []
    for text in restrictions:
        tree = parse_comparison(text, list(params.index))
        if isinstance(tree, ast.Compare):
            if [type(op) for op in tree.ops] != [ast.Eq]:
                raise InputError(f"A Wald test takes equalities, such as 'beta[x] = 0', not '{text}'.")
            tree = ast.BinOp(tree.left, ast.Sub(), tree.comparators[0])
        used = arithmetic.names_in(tree)
        for unknown in used - set(params.index):
            raise InputError(f"'{unknown}' is not a parameter. {suggestion(unknown, params.index)}")
        if not used or cov.loc[list(used), list(used)].isna().any(axis=None):
            raise InputError(f"'{text}' needs parameters that have standard errors. Try a distance-metric test.")
        slopes = {name: _curve(tree, params, name) for name in used}
        gaps.append(float(next(iter(slopes.values())).value))
        gradients.append([float(slopes[name].slope or 0.0) if name in used else 0.0 for name in params.index])
    if not gaps:
        raise InputError("Give at least one restriction, such as 'beta[x] = 0'.")
    jacobian = np.array(gradients)
    spread = jacobian @ cov.fillna(0.0).to_numpy() @ jacobian.T
    sizes = np.sqrt(np.diag(spread))
    if not sizes.all() or np.linalg.matrix_rank(spread / np.outer(sizes, sizes), rtol=1e-12) < len(gaps):
        raise InputError("The restrictions repeat each other or the model's own constraints. Remove the redundant one.")
    return ChiSquaredTest.of("Wald test", float(gaps @ np.linalg.solve(spread, gaps)), len(gaps), "", clusters)


def _curve(tree: ast.expr, params: pd.Series, variable: str) -> Curve:
    def lookup(name: str) -> Curve:
        return Curve(np.float64(params[name]), 1.0 if name == variable else None)

    return arithmetic.evaluate(tree, lookup, derivatives.FUNCTIONS, derivatives.constant)
