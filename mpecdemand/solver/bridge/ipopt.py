"""Running IPOPT on a program, checking its answer, and running it again if bad scaling may have spoiled that."""

import threading
import time
from collections.abc import Callable, Mapping
from typing import Any

import cyipopt
import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError
from mpecdemand.common.streams import native_output_to
from mpecdemand.solver.bridge import native
from mpecdemand.solver.bridge.callbacks import Callbacks
from mpecdemand.solver.bridge.nlp import Nlp
from mpecdemand.solver.bridge.optimality import Point
from mpecdemand.solver.bridge.options import (
    DEFAULTS,
    WARM,
    add_option,
    continuing_log,
    for_repeat,
    tolerances,
    wants_hessian,
)
from mpecdemand.solver.bridge.run import INVALID_OPTION, LIMITS, SOLVED, STATUSES, STUCK, Iteration, Run, Watcher

__all__ = ["LIMITS", "STATUSES", "Iteration", "Run", "solve_model", "solve_program", "wants_hessian"]

# The next three decide only whether to try again, and never whether a point is accepted. All are judgements.
# One repeat may not be enough, since it can move to where the rows have yet other sizes. This caps the cost.
MOST_REPEATS = 4
# A row's factor must change by this much for its old one to explain a failure. IPOPT aims a hundred to a thousand
# times inside our tolerances, so a smaller change seldom can.
DRIFT = 1e3
# Without such a change, repeats go on only while each one cuts the error to this share of the last.
PROGRESS = 0.5

# Programs with at least this many first and second derivatives go through `native`. For smaller ones, cyipopt's copying
# is a minor cost beside that of calling Python at all.
MANY_ENTRIES = 5000


_lock = threading.RLock()  # MUMPS, IPOPT's linear solver, is not thread-safe.


def solve_model(
    model: Any,
    options: Mapping[str, Any],
    *,
    watcher: Watcher | None = None,
    objective_scale: float | None = None,
    guess: Callable[[Nlp], Array | None] | None = None,
) -> Run:
    """Solve a Pyomo model from its current values, and load the last point into it, whether or not that is optimal.

    Parameters
    ----------
    options
        IPOPT's options, which override `options.DEFAULTS`.
    watcher
        A function that sees each iteration, and may stop the run.
    objective_scale
        A factor for the objective, in place of the model's own.
    guess
        A function from the model's program to the unscaled multiplier of each of its rows, or to None.
    """
    program = Nlp(model, wants_hessian(options), objective_scale)
    multipliers = None if guess is None or program.broken else guess(program)
    run = solve_program(program, options, watcher, multipliers)
    run.point.program.load(run.point.x)
    return run


def solve_program(
    program: Nlp, options: Mapping[str, Any], watcher: Watcher | None = None, guess: Array | None = None
) -> Run:
    """Solve a program, and leave its model as it is. The history covers all the runs that were needed.

    The rows were scaled at the start, and may have quite other sizes at the answer. So if the answer fails our check,
    they are scaled there and IPOPT runs again from that point.
    """
    began = time.monotonic()
    run = run_once(program, options, watcher, guess)
    last_error = np.inf
    for _ in range(MOST_REPEATS):
        error = max(run.point.violation, run.point.stationarity)
        rescaled = _rescaled_for_repeat(run, options, error, last_error)
        if rescaled is None:
            break
        settings = for_repeat(options, run.iterations, time.monotonic() - began)
        with continuing_log(options):
            repeat = run_once(rescaled, settings, watcher, None, run.iterations + 1)
        history = run.history + repeat.history
        if run.status in STUCK and repeat.status not in SOLVED and not repeat.point.optimal:
            return Run(run.point, run.status, history)  # A verdict like "infeasible" says more than a failed repeat.
        run = Run(repeat.point, repeat.status, history)
        last_error = error
    return run


def _rescaled_for_repeat(run: Run, options: Mapping[str, Any], error: float, last_error: float) -> Nlp | None:
    """Return the program as scaled and started at the run's last point, or None if a repeat is needless or futile."""
    ended_by_itself = bool(run.history) and run.status in SOLVED | STUCK
    if not ended_by_itself or error == np.inf or run.meets(*tolerances(options)):
        return None
    point = run.point
    scale = point.residuals.row_scale()
    drifted = np.abs(np.log(scale / point.program.row_scale)).max() > np.log(DRIFT)
    improving = run.status in SOLVED and error <= PROGRESS * last_error
    return point.program.restarted(point.x, scale) if drifted or improving else None


def run_once(
    program: Nlp, options: Mapping[str, Any], watcher: Watcher | None, guess: Array | None, first_number: int = 0
) -> Run:
    """Run IPOPT once, and measure its last point. The iterations are numbered from `first_number`.

    `guess` holds each row's unscaled multiplier. It is used only if the start is optimal with it, since an
    interior-point method recovers badly from a warm start that is wrong.
    """
    if program.broken or not program.variables:
        return _without_ipopt(program)
    duals = () if guess is None else _starting_duals(program, guess)
    if duals:
        options = {**options, **WARM}
    settings = DEFAULTS | {"bound_push": program.push, "bound_frac": program.push} | dict(options)

    callbacks = Callbacks(program, watcher, first_number)
    x, info = _call_ipopt(program, callbacks, settings, duals)
    if callbacks.error is not None:
        raise callbacks.error
    code = info["status"]
    if code == INVALID_OPTION:
        raise InputError(f"IPOPT cannot run with the options {dict(options)}. Is that linear solver installed?")

    point = Point.at(program, x, info["mult_g"])
    if point.optimal:
        point = point.on_bounds()
    return Run(point, STATUSES.get(code, f"IPOPT status {code}"), callbacks.history)


def _without_ipopt(program: Nlp) -> Run:
    """Report the start of a program that needs no solve: a constant row is violated, or no variable is free."""
    point = Point.tried(program, program.start, np.zeros(program.n_rows - 1))
    if program.broken:
        return Run(point, STATUSES[2], [])
    program.rows(program.start)  # This raises an error that names the objective, if that is undefined.
    return Run(point, STATUSES[0], [])


def _starting_duals(program: Nlp, guess: Array) -> tuple[Array, ...]:
    """Return the scaled multipliers of the rows and of both bounds if the start is optimal with them, or else ()."""
    multipliers = (guess * program.row_scale[0] / program.row_scale)[1:]
    start = Point.tried(program, program.start, multipliers)
    return (start.multipliers, *start.bound_multipliers) if start.optimal else ()


def _call_ipopt(
    program: Nlp, callbacks: Callbacks, settings: Mapping[str, Any], duals: tuple[Array, ...]
) -> tuple[Array, dict[str, Any]]:
    """Return IPOPT's last point and cyipopt's report. Each call has a new problem, as an old one repeats its error."""
    n_entries = len(program.jacobian_pattern[0]) + len(program.hessian_pattern[0])
    is_native = n_entries >= MANY_ENTRIES and native.library() is not None
    problem_class = native.NativeProblem if is_native else cyipopt.Problem
    bounds = (program.lower, program.upper, program.row_lower, program.row_upper)
    with _lock:
        problem = problem_class(len(program.start), program.n_rows - 1, callbacks, *bounds)
        try:
            with native_output_to(None):  # IPOPT prints a page of its manual for each type that an option refuses.
                for name, setting in settings.items():
                    add_option(problem, name, setting)
            # IPOPT takes gradients for its own scaling at the start as given, before it moves that off the bounds,
            # where they may not exist. So a cold start is moved first.
            start = program.start if duals else program.inside(settings["bound_push"], settings["bound_frac"])
            with callbacks.catching_interrupts():
                return problem.solve(start, *duals)
        finally:
            problem.close()
