"""Which characteristics need a random coefficient, by the search in section 7.4.5 of Salanie and Wolak."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.common.errors import InputError, NumericalError
from mpecdemand.common.help import passing_on
from mpecdemand.common.linear_algebra import independent_columns, lengths
from mpecdemand.data import formulas
from mpecdemand.data.formulas.terms import INTERCEPT
from mpecdemand.data.problem.problem import Problem, demand_side
from mpecdemand.estimators.frac.estimator import frac
from mpecdemand.output.results.intervals import require_level


@passing_on(frac)
def specification_search(
    problem: Problem, characteristics: str | Sequence[str] | None = None, level: float = 0.95, **options: Any
) -> pd.DataFrame:
    """Test whether each characteristic needs a mean, a random coefficient, or either, in one FRAC regression.

    A mean that the absorbed effects hide is NaN. The tests can reject too often, unless `correction` is given.

    Parameters
    ----------
    characteristics
        A formula or a list of terms. By default the problem's numeric linear and random terms.
    level
        One less the size of each test. The keywords below are for `frac`, but here negative variances are by default
        kept.
    """
    require_level(level)
    problem = demand_side(problem)
    table, tastes = problem.table, problem.taste_model
    random = tastes.columns[: tastes.n_nodes]
    candidates = [c for c in (*problem.linear_columns, *random) if not c.indicators and (c.variables or c in random)]
    if characteristics is not None:
        candidates = formulas.columns_of(characteristics, table, "characteristics", intercept=False)
    candidates = list({column.name: column for column in candidates}.values())
    if not candidates or any(column.indicators for column in (*candidates, *random)):
        raise InputError("Give numeric characteristics to test. Make a column of zeros and ones for a category.")
    extra = [c for c in candidates if not any(c.name == own.name for own in problem.linear_columns)]
    x = np.hstack([problem.x, formulas.evaluate(extra, table)])
    added = [
        extra[k - problem.n_beta].name
        for k in independent_columns(problem.effects.absorb(x), lengths(x))
        if k >= problem.n_beta
    ]
    linear = problem.spec.linear
    linear = (
        " + ".join([linear, *(f"`{n}`" if table.has(n) else n for n in added)])
        if isinstance(linear, str)
        else [*linear, *added]
    )
    terms = ["1" if name == INTERCEPT else name for name in dict.fromkeys(c.name for c in (*random, *candidates))]
    # Only a correction integrates over tastes, and the agents' nodes cannot cover the added terms.
    integration = {"rule": "sobol", "size": 256} if problem.agent_table is None else {"rule": "sobol", "size": 8}
    if options.get("correction", "none") == "none":
        integration = {"rule": "gauss_hermite", "size": 1}
    wider = problem.replace(
        linear=linear, random=terms, covariance="diagonal", distributions={}, integration=integration
    )
    options.setdefault("negative_variances", "keep")
    fit = frac(wider, **options)
    if not fit.converged:
        raise NumericalError(fit.notes[0])
    rows = {}
    for name in (column.name for column in candidates):
        tested = [p for p in (f"beta[{name}]", f"variance[{name}]") if p in fit.params and p not in fit.flags]
        mean, variance = (fit.params.get(f"{family}[{name}]", np.nan) for family in ("beta", "variance"))
        mean_p, variance_p = (fit.pvalues.get(f"{family}[{name}]", np.nan) for family in ("beta", "variance"))
        rows[name] = {
            "mean": mean,
            "mean_pvalue": mean_p,
            "variance": variance,
            "variance_pvalue": variance_p,
            "joint_pvalue": fit.wald_test(*tested).pvalue if len(tested) == 2 else np.nan,
            "needs_mean": None if np.isnan(mean_p) else bool(mean_p < 1 - level),
            "needs_random": bool(variance_p < 1 - level and variance > 0),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("characteristic")
