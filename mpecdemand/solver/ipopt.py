"""Running IPOPT on a program, through cyipopt's public interface and around its traps."""

import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import cyipopt
import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError, NumericalError
from mpecdemand.common.streams import native_output_to
from mpecdemand.solver.optimality import Point
from mpecdemand.solver.program import Program

DEFAULTS: dict[str, Any] = {
    "option_file_name": "",  # An ipopt.opt in the working directory would override us.
    "sb": "yes",
    "print_level": 0,
    "bound_relax_factor": 0.0,  # Otherwise a variable bounded at 0 comes back as -1e-8.
    "check_derivatives_for_naninf": "yes",
    "tol": 1e-9,
    "constr_viol_tol": 1e-8,
    "acceptable_tol": 1e-7,
    "acceptable_iter": 3,
    "max_iter": 500,
}
WARM = {
    "warm_start_init_point": "yes",
    "mu_strategy": "monotone",
    "mu_init": 1e-11,
    "tol": 1e-6,  # The start has passed our own test, which is relative where this one is absolute.
    **{f"warm_start_{name}": 1e-15 for name in ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac")},
    "warm_start_mult_bound_push": 1e-15,
}
STATUSES = {
    0: "solved",
    1: "solved to an acceptable level",
    2: "infeasible",
    3: "the steps became too small",
    4: "the iterates diverged",
    5: "stopped on request",
    6: "found a feasible point",
    -1: "iteration limit reached",
    -2: "feasibility could not be restored",
    -3: "a step could not be computed",
    -4: "time limit reached",
    -5: "time limit reached",
    -10: "more equality constraints than variables",
    -11: "invalid problem definition",
    -12: "invalid option",
    -13: "the model could not be evaluated",
    -102: "out of memory",
}
LIMITS = {STATUSES[-1], STATUSES[-5]}

_lock = threading.RLock()  # MUMPS is not thread-safe.


@dataclass(frozen=True)
class Iteration:
    number: int
    objective: float
    infeasibility: float
    dual_infeasibility: float


Watcher = Callable[[Iteration], None]


@dataclass(frozen=True)
class Run:
    point: Point
    status: str
    history: list[Iteration]

    @property
    def iterations(self) -> int:
        return self.history[-1].number if self.history else 0


def wants_hessian(options: Mapping[str, Any]) -> bool:
    return options.get("hessian_approximation") != "limited-memory"


def solve_model(
    model: Any,
    options: Mapping[str, Any],
    *,
    watcher: Watcher | None = None,
    objective_scale: float | None = None,
    guess: Callable[[Program], Array | None] | None = None,
) -> Run:
    """Solve the model as it stands, and load the last point into it."""
    program = Program(model, wants_hessian(options), objective_scale)
    return run_ipopt(program, options, watcher, None if guess is None else guess(program))


def run_ipopt(
    program: Program, options: Mapping[str, Any], watcher: Watcher | None = None, guess: Array | None = None
) -> Run:
    """Solve from the program's start, and load the last point into the model.

    `guess` holds each row's unscaled multiplier. It is used if it nearly meets the optimality conditions, since an
    interior-point method recovers badly from a warm start that is wrong.
    """
    duals: tuple[Array, ...] = ()
    if guess is not None:
        start = Point.at(program, program.start, (guess * program.row_scale[0] / program.row_scale)[1:])
        if start.optimal:
            duals, options = (start.multipliers, *start.bound_multipliers), {**options, **WARM}
    callbacks = _Callbacks(program, watcher)
    x, multipliers, status = program.start, np.zeros(program.n_rows - 1), 0
    if len(x):
        with _lock:
            # Always a new Problem: an old one raises its stored exception again.
            bounds = program.lower, program.upper, program.row_lower, program.row_upper
            problem = cyipopt.Problem(len(x), program.n_rows - 1, callbacks, *bounds)
            try:
                # IPOPT prints a page of its manual for each type that an option refuses.
                with native_output_to(None):
                    for name, setting in (DEFAULTS | dict(options)).items():
                        _add_option(problem, name, setting)
                with _catching_interrupts(callbacks):
                    x, info = problem.solve(x, *(dual.tolist() for dual in duals))
            finally:
                problem.close()
        if callbacks.error is not None:
            raise callbacks.error
        multipliers, status = info["mult_g"], info["status"]
        if status == -12:
            raise InputError(f"IPOPT cannot run with the options {dict(options)}. Is that linear solver installed?")
    point = Point.at(program, x, multipliers)
    if point.optimal:
        point = point.on_bounds()
    program.load(point.x)
    return Run(point, STATUSES.get(status, f"IPOPT status {status}"), callbacks.history)


def _add_option(problem: Any, name: str, setting: Any) -> None:
    """cyipopt picks an option's type from the Python type, so try each one that the value can mean."""
    setting = setting.item() if isinstance(setting, np.generic) else setting
    candidates = [setting]
    if isinstance(setting, bool):
        candidates = ["yes" if setting else "no"]
    elif isinstance(setting, int | float) and float(setting).is_integer():
        candidates += [float(setting), int(setting)]
    for candidate in candidates:
        try:
            problem.add_option(name, candidate)
            return
        except (TypeError, OverflowError):
            continue
    raise InputError(f"IPOPT has no option '{name}' that takes {setting!r}. See the options in IPOPT's manual.")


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

    def __init__(self, program: Program, watcher: Watcher | None) -> None:
        self.program, self.watcher = program, watcher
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
        self.history.append(Iteration(number, float(objective / self.program.row_scale[0]), primal, dual))
        if (watcher := self.watcher) is not None:
            self._guarded(lambda: watcher(self.history[-1]), 0)
        return self.error is None
