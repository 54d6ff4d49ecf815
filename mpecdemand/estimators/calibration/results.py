"""From a solved calibration to a fit: check that the targets pin the parameters down, and report how they are met."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, NumericalError, listing, warn
from mpecdemand.common.linear_algebra import regress
from mpecdemand.demand.approximation.equation import Equation, stack
from mpecdemand.estimators.calibration.target_program import TargetProgram
from mpecdemand.inference.covariance import Sensitivity
from mpecdemand.output.results.descriptions import describe_model
from mpecdemand.output.results.results import Results, RowValues, labelled
from mpecdemand.solver.components.variables import values_of
from mpecdemand.solver.restrictions.binding import Hold
from mpecdemand.solver.solve import Solution

# A target is met if it is missed by less than this fraction, which is far below the precision of any real target.
EXACT = 1e-6
# A least-squares fit that misses a target by more than this fraction gets a warning. It is a judgement.
LARGE_MISFIT = 0.1
# The table rounds misfits to this many decimals, so that an exact fit shows zeros and not rounding error.
MISFIT_DECIMALS = 9


@dataclass(frozen=True)
class _Misfits:
    """Each target's kind and label, its value, and the model's value for it."""

    labels: list[tuple[str, str]]
    observed: Array
    fitted: Array

    @property
    def relative(self) -> Array:
        """The fraction by which each target is exceeded."""
        return self.fitted / self.observed - 1

    @property
    def largest(self) -> float:
        """The largest relative misfit, in absolute value."""
        return float(np.abs(self.relative).max())

    def worst(self) -> str:
        """Return words for the target that is missed by most, such as "margins of a is 0.3, against 0.4"."""
        n = int(np.abs(self.relative).argmax())
        return f"{' of '.join(self.labels[n])} is {self.fitted[n]:.4g}, against {self.observed[n]:.4g}"

    def table(self) -> pd.DataFrame:
        """Return a row for each target, with the model's value and the misfit in percent."""
        percent = 100 * self.relative.round(MISFIT_DECIMALS)
        columns = {"target": self.observed, "fitted": self.fitted, "misfit_percent": percent}
        return pd.DataFrame(columns, pd.MultiIndex.from_tuples(self.labels, names=["kind", "of"]))


def calibration_results(solution: Solution[TargetProgram]) -> Results:
    """Return the fit, or refuse targets that do not determine the parameters or that no parameters meet."""
    if not solution.converged:
        raise no_start_converged(solution.outcome.explanation)
    calibration = solution.model.program
    problem = calibration.problem
    names = problem.parameter_names
    labels = [(targets.kind, label) for targets in calibration.targets for label in targets.labels]
    misfits = _Misfits(labels, calibration.observed, values_of(calibration.fitted))
    holds = solution.restricted.holds
    free = [p for p in calibration.matched if holds.get(p) is not Hold.FIXED]
    n_equalities = sum(r.is_row and r.is_equality for r in solution.model.restrictions)
    n_to_choose = len(free) - n_equalities
    at_bounds = _at_bounds(solution, free)

    _require_pinned_down(solution, free, n_to_choose)
    if len(labels) <= n_to_choose and misfits.largest > EXACT:
        held = f", with {listing(names[p] for p in at_bounds)} at a bound" if at_bounds else ""
        raise InputError(
            f"No parameters meet these targets. At the nearest{held}, {misfits.worst()}. Check them, or change the "
            "model."
        )
    notes = _notes(solution, misfits)
    for note in notes:
        warn(note)

    flags = dict.fromkeys(names, "fixed")
    flags |= {names[p]: "least squares" for p in calibration.regressed}
    flags |= {names[p]: at_bounds.get(p, "calibrated") for p in free}
    values, rows = _with_regressed_betas(calibration)
    how = "met exactly" if misfits.largest <= EXACT else "matched by least squares in relative errors"
    return Results(
        "calibrate",
        problem,
        *labelled(names, values, np.zeros((len(names), len(names))), flags),
        float(misfits.relative @ misfits.relative),
        solution.converged,
        rows,
        calibration.options,
        flags,
        describe_model(problem) | {"Targets": f"{len(labels)} for {len(free)} parameter(s), {how}"},
        tables={"targets": misfits.table()},
        notes=notes,
    )


def no_start_converged(conflict: str = "") -> NumericalError:
    """Return the error for a calibration that has no answer to report, with any conflict that was found."""
    advice = "Check that the targets agree, or fix a taste with bounds."
    return NumericalError(f"The calibration converged from no start. {advice} {conflict}".rstrip())


def _at_bounds(solution: Solution[TargetProgram], free: list[int]) -> dict[int, str]:
    """Return a flag for each of the `free` parameters that is on one of its own bounds, by its index."""
    point, variables = solution.outcome.point, solution.model.program.variables
    on_bound = [p for p in free if point.at_bound[point.program.place(variables[p])]]
    holds = solution.restricted.holds
    return {p: "at lower bound" if holds[p] is Hold.LOWER_BOUND else "at upper bound" for p in on_bound}


def _require_pinned_down(solution: Solution[TargetProgram], free: list[int], n_to_choose: int) -> None:
    """Refuse the answer if the parameters can move, within all that binds, without changing any misfit."""
    calibration, point = solution.model.program, solution.outcome.point
    matched = calibration.matched
    columns = np.array([point.program.place(variable) for variable in calibration.matched_variables], dtype=int)
    is_free = columns >= 0
    # The program's own row between two nesting parameters may bind too, so this is not `Restricted.directions`.
    moves = point.tangents(columns[is_free], point.equalities | point.binding)[columns] * is_free[:, None]
    rank = np.linalg.matrix_rank(moves) if moves.size else 0
    directions = np.linalg.qr(moves)[0][:, :rank] * calibration.units[matched, None]
    unidentified = [matched[q] for q in Sensitivity.of(calibration.misfit_jacobian(), directions).unidentified]
    n_targets = len(calibration.observed)
    if unidentified or n_targets < n_to_choose:
        names = listing(calibration.problem.parameter_names[p] for p in unidentified or free)
        raise InputError(
            f"The {n_targets} target(s) do not pin down {names}. Add targets that say something new (in a logit, one "
            "firm's margins all say the same), or fix some parameters with bounds."
        )


def _notes(solution: Solution[TargetProgram], misfits: _Misfits) -> list[str]:
    """Return warnings of a poor fit, and of other parameters that fit as well."""
    calibration, tally = solution.model.program, solution.outcome.tally
    assert tally is not None
    notes = []
    if misfits.largest > LARGE_MISFIT:
        notes.append(f"The targets disagree with this model: at the best fit, {misfits.worst()}.")
    best, *others = tally.basins
    tied = [basin for basin in others if tally.are_tied(basin.minimum, best.minimum)]
    if tied:
        other = min(tied, key=lambda basin: basin.first_start).minimum.point
        values = listing(f"{calibration.problem.parameter_names[p]} = {other[p]:.4g}" for p in calibration.matched)
        notes.append(f"Other parameters meet the targets as well: {values}. Add a target, or a bound, to choose.")
    return notes


def _with_regressed_betas(calibration: TargetProgram) -> tuple[Array, RowValues]:
    """Return all the parameters, and each row's share, shock and mean utility.

    The `regressed` betas are the least-squares fit to what the others leave of the mean utilities.
    """
    problem, regressed = calibration.problem, calibration.regressed
    values = values_of(calibration.variables)
    if len(problem.spec.nest) == 2:
        # The kernel does not invert two levels of nests, but without random tastes there is a closed form.
        equation = Equation(problem, problem.shares)
        delta = equation.log_odds - stack(equation.mean_terms())[:, problem.n_beta :] @ values[problem.theta]
    else:
        delta = calibration.evaluator.at(calibration.mean_utilities).value
    unexplained = problem.effects.absorb(delta - problem.x @ values[: problem.n_beta])
    values[regressed] = regress(problem.absorbed_x[:, regressed], unexplained)
    xi = unexplained - problem.absorbed_x[:, regressed] @ values[regressed]
    return values, RowValues(problem.shares, xi, delta)
