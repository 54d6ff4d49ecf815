"""The functions that IPOPT calls during a run, made safe against errors and Ctrl-C."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import NumericalError
from mpecdemand.solver.bridge.nlp import Nlp
from mpecdemand.solver.bridge.run import Iteration, Watcher


class Callbacks:
    """A program in the form that cyipopt takes. The public methods have the names and arguments that it requires.

    An exception cannot pass through IPOPT, and cyipopt loses one that is raised in the Hessian. So the first is kept in
    `error`, IPOPT is stopped at its next iteration, and the caller raises it afterward. `history` collects the
    iterations, numbered from `first_number`.
    """

    def __init__(self, program: Nlp, watcher: Watcher | None, first_number: int) -> None:
        self.error: BaseException | None = None
        self.history: list[Iteration] = []
        self._program = program
        self._watcher = watcher
        self._first_number = first_number
        self._busy = False
        # The program's Jacobian begins with the objective's gradient, which IPOPT takes separately.
        rows, columns = program.jacobian_pattern
        self._in_objective = slice(int(np.searchsorted(rows, 1)))
        self._in_constraints = slice(self._in_objective.stop, None)
        self._gradient_columns = columns[self._in_objective]
        self._jacobian_pattern = (rows[self._in_constraints] - 1, columns[self._in_constraints])

    @contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """Record Ctrl-C as it arrives, since cyipopt swallows one that lands outside `_guarded`.

        Nothing is changed outside the main thread, or if the user has a handler of their own.
        """
        in_main_thread = threading.current_thread() is threading.main_thread()
        if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        signal.signal(signal.SIGINT, self._interrupt)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def _interrupt(self, *_: object) -> None:
        self.error = KeyboardInterrupt()
        if self._busy:  # `_guarded` will catch it, so a long evaluation can be cut short.
            raise self.error

    def _guarded(self, compute: Callable[[], Any], size: int, can_retreat: bool = False) -> Any:
        """Return `compute()`, or `size` harmless numbers if it fails or an earlier call has.

        With `can_retreat`, a model that is undefined at a trial point is no error, since IPOPT can shorten its step.
        """
        if self.error is None:
            try:
                self._busy = True
                return compute()
            except NumericalError as error:
                if not (can_retreat and self.history):  # From the start there is no step to shorten.
                    self.error = error
            except BaseException as error:
                self.error = error
            finally:
                self._busy = False
        # NaN in a value makes IPOPT shorten its step. NaN in a derivative crashes the linear solver, and so does
        # cyipopt's own CyIpoptEvaluationError from the constraints while check_derivatives_for_naninf is on.
        return np.full(size, np.nan if can_retreat else 0.0)

    def objective(self, x: Array) -> float:
        return float(self._guarded(lambda: self._program.rows(x), 1, can_retreat=True)[0])

    def constraints(self, x: Array) -> Array:
        return self._guarded(lambda: self._program.rows(x)[1:], self._program.n_rows - 1, can_retreat=True)

    def gradient(self, x: Array) -> Array:
        columns = self._gradient_columns
        gradient = np.zeros(len(x))
        gradient[columns] = self._guarded(lambda: self._program.some_derivatives(x, self._in_objective), len(columns))
        return gradient

    def jacobian(self, x: Array) -> Array:
        size = len(self._jacobian_pattern[0])
        return self._guarded(lambda: self._program.some_derivatives(x, self._in_constraints), size)

    def hessian(self, x: Array, multipliers: Array, objective_factor: float) -> Array:
        weights = np.append(objective_factor, multipliers)
        return self._guarded(lambda: self._program.hessian(x, weights), len(self._program.hessian_pattern[0]))

    def jacobianstructure(self) -> tuple[Indices, Indices]:
        return self._jacobian_pattern

    def hessianstructure(self) -> tuple[Indices, Indices]:
        return self._program.hessian_pattern

    def intermediate(self, mode: int, number: int, objective: float, primal: float, dual: float, *rest: float) -> bool:
        """Record an iteration, given its primal and dual infeasibility. Returns whether IPOPT should go on."""
        iteration = Iteration(self._first_number + number, float(objective / self._program.row_scale[0]), primal, dual)
        self.history.append(iteration)
        watcher = self._watcher
        stop = watcher is not None and self._guarded(lambda: watcher(iteration), 0) is True
        return self.error is None and not stop
