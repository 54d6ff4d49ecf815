"""The health check that every converged fit carries: one sentence for each thing that is wrong, with what to do."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import HealthWarning, InputError, NumericalError, listing, warn
from mpecdemand.demand.approximation.slopes import approximate_own_slopes
from mpecdemand.demand.substitution import price_slopes_at
from mpecdemand.inference.strength import WEAK, first_stage
from mpecdemand.output.results.flags import Flag
from mpecdemand.output.results.methods import traits_of
from mpecdemand.output.results.results import Results
from mpecdemand.output.results.unused import unused_notes

# Takes the parameters and the mean utilities, and returns for each row a number with the sign of its own-price slope.
SlopesAt = Callable[[Array, Array], Array]

# A finding is one sentence, so it names only the weakest few regressors. `fit.first_stage()` has them all.
MOST_NAMED = 4


def examined(fit: Results, found: dict[str, str | None] | None = None, slopes_at: SlopesAt | None = None) -> Results:
    """Return the fit with its `health` filled in, and with a note on each option that had no effect.

    Each finding is also added to the notes and raised as a warning. A fit that did not converge has no findings.

    Parameters
    ----------
    fit
        The fit as its estimator made it.
    found
        Further findings from the solve: a sentence, or None, by kind.
    slopes_at
        Computes the own-price slopes, if the caller can do so more cheaply than from the problem alone.
    """
    fit = replace(fit, notes=[*fit.notes, *unused_notes(fit.method, fit.problem, fit.options)])
    if not fit.converged:
        return fit
    findings = {
        "weak instruments": _weak_instruments(fit),
        "upward-sloping demand": _upward_slopes(fit, slopes_at or partial(price_slopes_at, fit.problem)),
        **(found or {}),
    }
    health = {kind: sentence for kind, sentence in findings.items() if sentence}
    for sentence in health.values():
        warn(sentence, HealthWarning)
    return replace(fit, health=health, notes=[*fit.notes, *health.values()])


def _weak_instruments(fit: Results) -> str | None:
    """Return a sentence if the conditional F of a regressor with an estimated coefficient is under `WEAK`."""
    problem = fit.problem
    if fit.options.get("least_squares"):
        return None
    if problem.has_more_moments and len(problem.instruments.names) < problem.n_beta:
        return None  # The other moments are what identifies the model, and a first stage says nothing of them.
    held = _held_coefficients(fit)
    judges_tastes = _first_stage_judges_tastes(fit)

    def is_judged(coefficient: str) -> bool:
        return coefficient not in held and (judges_tastes or coefficient.startswith("beta["))

    try:
        table = first_stage(problem.demand_only, fit.rows.shares, se=fit.se, wanted=is_judged)
    except InputError:
        return None
    strength = table["conditional_f"].dropna().sort_values()
    weak = strength[strength < WEAK]
    if weak.empty:
        return None
    return (
        f"The instruments are weak for {listing(weak.index, MOST_NAMED)} (conditional F as low as {weak.iloc[0]:.2g}, "
        f"under {WEAK:g}), so the intervals may be far too narrow: add instruments that move these, such as cost "
        "shifters or quadratic(x), or use md.robust_interval."
    )


def _held_coefficients(fit: Results) -> set[str]:
    """Return the names of the first stage's coefficients that the user's restrictions decide, and not the data.

    The first stage is that of FRAC's regression, which has a variance or a covariance for each sigma, and a beta for
    the mu of a lognormal coefficient.
    """
    held = {name for name, flag in fit.flags.items() if flag in (Flag.FIXED, Flag.SET_BY_CONSTRAINTS)}
    in_regression = set()
    for parameter in fit.problem.parameters:
        if parameter.name not in held:
            continue
        if parameter.is_spread:
            in_regression.add(f"variance[{parameter.index[0]}]")
        elif parameter.family == "sigma":
            row, column = parameter.index
            in_regression.add(f"covariance[{column},{row}]")
        elif parameter.family == "mu":
            in_regression.add(f"beta[{parameter.index[0]}]")
    return held | in_regression


def _first_stage_judges_tastes(fit: Results) -> bool:
    """Say whether the first stage speaks for the parameters other than the betas.

    It does not if the fit identifies them by something other than the problem's instruments, or if tastes vary by
    pair of agent and product, which FRAC's regression leaves out.
    """
    return not (
        traits_of(fit.method).uses_inequalities
        or fit.options.get("optimal_instruments")
        or fit.problem.has_more_moments
        or fit.problem.tastes.pairs
    )


def _upward_slopes(fit: Results, slopes_at: SlopesAt) -> str | None:
    """Return a sentence if the demand for any product rises with its own price."""
    problem = fit.problem
    price = problem.spec.price
    if not problem.table.has(price) or not problem.uses(price):
        return None
    try:
        slopes = _own_price_slopes(fit, slopes_at)
    except (InputError, NumericalError):
        return None
    count = int((slopes > 0).sum())
    if not count:
        return None
    has_random_price = any(column.uses(price) for column in problem.taste_model.columns)
    if has_random_price and count < len(slopes):
        # The tail of a normal coefficient is the likely cause when only some products are affected.
        remedy = "give the price a '-lognormal' coefficient"
    else:
        remedy = "check the instruments for price, and its sign"
    return (
        f"Demand slopes upward for {count:,} of {len(slopes):,} products, so markups and mergers have no meaning "
        f"there: {remedy}."
    )


def _own_price_slopes(fit: Results, slopes_at: SlopesAt) -> Array:
    """Return for each row a number with the sign of the slope of its demand in its own price."""
    problem = fit.problem
    if not traits_of(fit.method).is_expansion:
        delta = fit.demand.delta if fit.rows.delta is None else fit.rows.delta
        return slopes_at(fit.params.to_numpy(), delta)
    # Exact slopes need the shares to be inverted, which is the cost that FRAC exists to avoid.
    slopes = approximate_own_slopes(problem, fit.params.to_dict(), problem.spec.price)
    if problem.spec.demand == "expenditure":
        # Quantity is the share of the budget divided by the price.
        return slopes - 1 / problem.table.numbers(problem.spec.price)
    return slopes
