"""One fit beside its natural alternatives: more nodes, the usual fixes for zeros, other numbers of factors."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.common.errors import InputError, require_count, silenced, warn
from mpecdemand.common.help import passing_on
from mpecdemand.data.problem.integration import Rule
from mpecdemand.data.problem.problem import Problem
from mpecdemand.estimators.bounds.estimator import bounds
from mpecdemand.estimators.bounds.laplace import with_laplace_shares
from mpecdemand.estimators.gmm.logit import logit
from mpecdemand.estimators.gmm.mpec import mpec
from mpecdemand.estimators.lsmd.estimator import lsmd
from mpecdemand.output.reports.comparison import Comparison, compare
from mpecdemand.output.results.results import Results

SOLVED: dict[str, Callable[..., Results]] = {"mpec": mpec, "bounds": bounds, "lsmd": lsmd}
# A bias of this many standard errors takes a 95% interval's coverage down to about 94%, so a larger move is reported.
NOTABLE_MOVE = 0.25


def check_integration(fit: Results, sizes: Iterable[int] | None = None) -> pd.DataFrame:
    """Estimate again with larger integration rules. Each row has the estimates and their largest move.

    Parameters
    ----------
    fit
        A fit from `mpec`, `bounds` or `lsmd` that has random coefficients.
    sizes
        The rules' sizes. By default a drawn rule grows 4 and 16 times, and a quadrature rule by about a half and then
        again. With an agents table the new draws are scrambled Sobol points, and a size counts them for each agent that
        has demographics.
    """
    problem, rule = fit.problem, fit.problem.population.rule
    if fit.method not in SOLVED or not problem.taste_model.n_nodes:
        raise InputError("Only an mpec, bounds or lsmd fit with random coefficients depends on integration nodes.")
    if fit.statistics["edited"]:
        raise InputError("This fit's model was edited after it was built, so it cannot be repeated from its options.")
    if rule is None or (rule.drawn and problem.agent_table is not None):
        population = problem.population
        rule = Rule("sobol", int((population.repeats if problem.taste_model.demographics else population.counts).max()))
    if sizes is None:
        sizes = (
            [rule.size * 4, rule.size * 16] if rule.drawn else [rule.size + (rule.size + 1) // 2 * k for k in (1, 2)]
        )
    fits = {problem.population.description: fit}
    estimates = fit.tables["estimates"]["raw"] if "estimates" in fit.tables else fit.params
    start = {name: value for name, value in estimates.items() if name not in fit.flags}
    options = fit.options | {"start": start, "starts": 1} | ({"bootstrap": 0} if "bootstrap" in fit.options else {})
    for size in sizes:
        require_count("Each size", size)
        larger = problem.replace(integration=replace(rule, size=size).options)
        with silenced():
            fits[larger.population.description] = SOLVED[fit.method](larger, **options)
    table = pd.DataFrame({label: other.params for label, other in fits.items()}).T
    moves = ((table - fit.params).abs() / fit.std_errors).max(axis=1)
    table.insert(0, "largest_move_in_std_errors", moves)
    table.insert(0, "objective", [other.objective for other in fits.values()])
    table.insert(0, "converged", [other.converged for other in fits.values()])
    table.insert(0, "consumers", [other.problem.population.counts.max() for other in fits.values()])
    if moves.max() > NOTABLE_MOVE:
        warn(f"With more nodes an estimate moves by {moves.max():.2g} standard errors. Use a larger rule.")
    return table.rename_axis("integration")


@passing_on(bounds)
def compare_zero_fixes(problem: Problem, gmm: dict[str, Any] | None = None, **options: Any) -> Comparison:
    """The bounds estimator beside GMM with the zeros dropped, and GMM on Laplace shares.

    Parameters
    ----------
    gmm
        Options for the two GMM fits, which use the problem's instruments. The keywords below are for `bounds`.
    """
    shared = {key: options[key] for key in ("bounds", "signed_sigma") if key in options}
    estimate: Callable[..., Results] = mpec if problem.tastes.n_tastes or shared else logit
    smoothed = with_laplace_shares(problem)
    dropped = problem.replace(products=problem.products[problem.table.series(problem.shares, "").to_numpy() > 0])
    fits = {"bounds": bounds(problem, **options)}
    for label, other in (("zeros dropped", dropped), ("Laplace shares", smoothed)):
        fits[label] = estimate(other, **shared | (gmm or {}))
    return compare(fits)


@passing_on(lsmd, without=["factors"])
def factor_table(problem: Problem, most: int = 3, **options: Any) -> pd.DataFrame:
    """LS-MD with 0 to `most` factors: the estimates, and the largest eigenvalues left in the residuals.

    Enough factors leave no eigenvalue that stands apart, so that `eigenvalue_ratio`, first to second, is near one.

    Parameters
    ----------
    most
        The largest number of factors. The keywords below are for `lsmd`.
    """
    require_count("most", most, 0)
    rows = {}
    for factors in range(most, -1, -1):  # The largest first, which is the one that may be refused.
        fit = lsmd(problem, factors=factors, **options)
        values = np.append(fit.tables["residual_eigenvalues"]["eigenvalue"], [np.nan] * 2)
        row = {"converged": fit.converged, "objective": fit.objective, "residual_variance": np.nansum(values)}
        eigenvalues = {f"eigenvalue_{k + 1}": values[k] for k in range(3)}
        rows[factors] = row | eigenvalues | {"eigenvalue_ratio": values[0] / values[1], **fit.params}
    return pd.DataFrame.from_dict(rows, orient="index").sort_index().rename_axis("factors")
