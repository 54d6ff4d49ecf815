"""Running IPOPT on a program, through cyipopt's public interface and around its traps."""

import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import cyipopt
import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError, NumericalError
from mpecdemand.common.streams import native_output_to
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
from mpecdemand.solver.bridge.run import LIMITS, SOLVED, STATUSES, STUCK, Iteration, Run, Watcher

__all__ = ["LIMITS", "STATUSES", "Iteration", "Run", "solve_model", "solve_program", "wants_hessian"]

MOST_REPEATS = 4
DRIFT = 1e3  # A change in a row's factor that can explain a failure.

_lock = threading.RLock()  # MUMPS is not thread-safe.


def solve_model(
    model: Any,
    options: Mapping[str, Any],
    *,
    watcher: Watcher | None = None,
    objective_scale: float | None = None,
    guess: Callable[[Nlp], Array | None] | None = None,
) -> Run:
    """Solve the model as it stands, and load the last point into it."""
    program = Nlp(model, wants_hessian(options), objective_scale)
    run = solve_program(program, options, watcher, None if guess is None or program.broken else guess(program))
    run.point.program.load(run.point.x)
    return run


def solve_program(
    program: Nlp, options: Mapping[str, Any], watcher: Watcher | None = None, guess: Array | None = None
) -> Run:
    """Solve, and if the answer fails our check, scale the rows there and go on. The model is left as it is."""
    began, last_error = time.monotonic(), np.inf
    run = run_once(program, options, watcher, guess)
    for _ in range(MOST_REPEATS):
        point, error = run.point, max(run.point.violation, run.point.stationarity)
        if not run.history or run.status not in SOLVED | STUCK or error == np.inf or run.meets(*tolerances(options)):
            break
        scale = point.residuals.row_scale()
        drifted = np.abs(np.log(scale / point.program.row_scale)).max() > np.log(DRIFT)
        if not drifted and (run.status in STUCK or error > last_error / 2):
            break
        settings = for_repeat(options, run.iterations, time.monotonic() - began)
        with continuing_log(options):
            repeat = run_once(point.program.restarted(point.x, scale), settings, watcher, None, run.iterations + 1)
        # A verdict such as "infeasible" says more than a repeat that merely fails.
        kept = run if run.status in STUCK and repeat.status not in SOLVED and not repeat.point.optimal else repeat
        run, last_error = Run(kept.point, kept.status, run.history + repeat.history), error
        if kept is not repeat:
            break
    return run


def run_once(
    program: Nlp, options: Mapping[str, Any], watcher: Watcher | None, guess: Array | None, first_number: int = 0
) -> Run:
    """`guess` holds each row's unscaled multiplier.

    It is used if it nearly meets the optimality conditions, since an interior-point method recovers badly from a
    warm start that is wrong.
    """
    if program.broken or not program.variables:
        point = Point.tried(program, program.start, np.zeros(program.n_rows - 1))
        if not program.broken:
            program.rows(program.start)  # Names an objective that is undefined.
        return Run(point, STATUSES[2 if program.broken else 0], [])
    duals: tuple[Array, ...] = ()
    if guess is not None:
        start = Point.tried(program, program.start, (guess * program.row_scale[0] / program.row_scale)[1:])
        if start.optimal:
            duals, options = (start.multipliers, *start.bound_multipliers), {**options, **WARM}
    settings = DEFAULTS | {"bound_push": program.push, "bound_frac": program.push} | dict(options)
    callbacks = _Callbacks(program, watcher, first_number)
    with _lock:
        # Always a new Problem: an old one raises its stored exception again.
        bounds = program.lower, program.upper, program.row_lower, program.row_upper
        problem = cyipopt.Problem(len(program.start), program.n_rows - 1, callbacks, *bounds)
        try:
            # IPOPT prints a page of its manual for each type that an option refuses.
            with native_output_to(None):
                for name, setting in settings.items():
                    add_option(problem, name, setting)
            # IPOPT takes its own scaling at the start as given, before it moves that off the bounds.
            x = program.start if duals else program.inside(settings["bound_push"], settings["bound_frac"])
            with _catching_interrupts(callbacks):
                x, info = problem.solve(x, *(dual.tolist() for dual in duals))
        finally:
            problem.close()
    if callbacks.error is not None:
        raise callbacks.error
    if (status := info["status"]) == -12:
        raise InputError(f"IPOPT cannot run with the options {dict(options)}. Is that linear solver installed?")
    point = Point.at(program, x, info["mult_g"])
    return Run(
        point.on_bounds() if point.optimal else point, STATUSES.get(status, f"IPOPT status {status}"), callbacks.history
    )


@contextmanager
def _catching_interrupts(callbacks: "_Callbacks") -> Iterator[None]:
    """Record Ctrl-C as it arrives, since cyipopt swallows one that lands between our callbacks' try blocks."""
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def interrupt(*_: object) -> None:
        callbacks.error = KeyboardInterrupt()
        if callbacks.busy:
            raise callbacks.error

    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


class _Callbacks:
    """What cyipopt calls. The first exception is kept, stops IPOPT, and is raised once it has returned."""

    def __init__(self, program: Nlp, watcher: Watcher | None, first_number: int) -> None:
        self.program, self.watcher, self._first_number = program, watcher, first_number
        self.error: BaseException | None = None
        self.busy = False
        self.history: list[Iteration] = []
        self._n_gradient = int((program.jacobian_pattern[0] == 0).sum())

    def _guarded(self, compute: Callable[[], Any], size: int, can_retreat: bool = False) -> Any:
        if self.error is None:
            try:
                self.busy = True
                return compute()
            except NumericalError as error:
                if not (can_retreat and self.history):
                    self.error = error
            except BaseException as error:
                self.error = error
            finally:
                self.busy = False
        # NaN in a value makes IPOPT shorten its step. NaN in a derivative crashes the linear solver, and so does
        # cyipopt's own CyIpoptEvaluationError from the constraints while check_derivatives_for_naninf is on.
        return np.full(size, np.nan if can_retreat else 0.0)

    def objective(self, x: Array) -> float:
        return float(self._guarded(lambda: self.program.rows(x), 1, can_retreat=True)[0])

    def constraints(self, x: Array) -> Array:
        return self._guarded(lambda: self.program.rows(x)[1:], self.program.n_rows - 1, can_retreat=True)

    def gradient(self, x: Array) -> Array:
        columns = self.program.jacobian_pattern[1][: self._n_gradient]
        gradient = np.zeros(len(x))
        gradient[columns] = self._guarded(lambda: self.program.jacobian(x)[: len(columns)], len(columns))
        return gradient

    def jacobian(self, x: Array) -> Array:
        size = len(self.program.jacobian_pattern[0]) - self._n_gradient
        return self._guarded(lambda: self.program.jacobian(x)[self._n_gradient :], size)

    def hessian(self, x: Array, multipliers: Array, objective_factor: float) -> Array:
        weights = np.append(objective_factor, multipliers)
        return self._guarded(lambda: self.program.hessian(x, weights), len(self.program.hessian_pattern[0]))

    def jacobianstructure(self) -> tuple[Indices, Indices]:
        rows, columns = self.program.jacobian_pattern
        return rows[self._n_gradient :] - 1, columns[self._n_gradient :]

    def hessianstructure(self) -> tuple[Indices, Indices]:
        return self.program.hessian_pattern

    def intermediate(self, mode: int, number: int, objective: float, primal: float, dual: float, *rest: float) -> bool:
        unscaled = float(objective / self.program.row_scale[0])
        self.history.append(Iteration(self._first_number + number, unscaled, primal, dual))
        watcher = self.watcher
        stop = watcher is not None and self._guarded(lambda: watcher(self.history[-1]), 0) is True
        return self.error is None and not stop
