"""The health check that every fit carries: one sentence for each thing that is wrong, with what to do."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import HealthWarning, InputError, NumericalError, listing, warn
from mpecdemand.demand.approximation.slopes import approximate_own_slopes
from mpecdemand.demand.substitution import price_slopes_at
from mpecdemand.inference.strength import WEAK, first_stage
from mpecdemand.output.results.results import Results
from mpecdemand.output.results.unused import unused_notes

SlopesAt = Callable[[Array, Array], Array]  # From the parameters and delta to own-price slopes.


def examined(fit: Results, found: dict[str, str | None] | None = None, slopes_at: SlopesAt | None = None) -> Results:
    """The fit with its `health`, to which a solve adds what it `found`. Each finding is also a note and a warning."""
    fit = replace(fit, notes=[*fit.notes, *unused_notes(fit.method, fit.problem, fit.options)])
    if not fit.converged:
        return fit
    checks = {
        "weak instruments": _weak_instruments(fit),
        "upward-sloping demand": _upward_slopes(fit, slopes_at or partial(price_slopes_at, fit.problem)),
    }
    health = {kind: sentence for kind, sentence in (checks | (found or {})).items() if sentence}
    for sentence in health.values():
        warn(sentence, HealthWarning)
    return replace(fit, health=health, notes=[*fit.notes, *health.values()])


def _weak_instruments(fit: Results) -> str | None:
    """A regressor is left out if its coefficient is not estimated, and a taste's if it has optimal instruments."""
    problem = fit.problem
    if fit.options.get("least_squares"):
        return None
    held = {name for name, flag in fit.flags.items() if flag in ("fixed", "set by constraints")}
    held |= {name.replace("sigma", "variance", 1) for name in held}
    held |= {f"covariance[{p.index[1]},{p.index[0]}]" for p in problem.parameters if p.name in held and p.index[1:]}
    held |= {name.replace("mu", "beta", 1) for name in held if name.startswith("mu")}
    only_means = (
        fit.method == "bounds"
        or fit.options.get("optimal_instruments")
        or problem.has_more_moments
        or problem.tastes.pairs
    )
    if problem.has_more_moments and len(problem.instruments.names) < problem.n_beta:
        return None  # The other moments are what identifies the model, and a first stage says nothing of them.
    try:
        table = first_stage(
            problem.demand_only,
            fit.rows.shares,
            se=fit.se,
            wanted=lambda n: n not in held and (n.startswith("beta") or not only_means),
        )
    except InputError:
        return None
    strength = table["conditional_f"].dropna().sort_values()
    if not len(weak := strength[strength < WEAK]):
        return None
    return (
        f"The instruments are weak for {listing(weak.index, 4)} (conditional F as low as {weak.iloc[0]:.2g}, under "
        f"{WEAK:g}), so the intervals may be far too narrow: add instruments that move these, such as cost shifters or "
        "quadratic(x), or use md.robust_interval."
    )


def _upward_slopes(fit: Results, slopes_at: SlopesAt) -> str | None:
    problem, price = fit.problem, fit.problem.spec.price
    if not problem.table.has(price) or not problem.uses(price):
        return None
    try:
        if fit.method == "frac":
            slopes = approximate_own_slopes(problem, fit.params.to_dict(), price)
            slopes = slopes - (1 / problem.table.numbers(price) if problem.spec.demand == "expenditure" else 0)
        else:
            slopes = slopes_at(fit.params.to_numpy(), fit.demand.delta if fit.rows.delta is None else fit.rows.delta)
    except (InputError, NumericalError):
        return None
    if not (count := int((slopes > 0).sum())):
        return None
    random = any(price in column.name for column in problem.taste_model.columns) and count < len(slopes)
    remedy = "give the price a '-lognormal' coefficient" if random else "check the instruments for price, and its sign"
    return (
        f"Demand slopes upward for {count:,} of {len(slopes):,} products, so markups and mergers have no meaning "
        f"there: {remedy}."
    )
