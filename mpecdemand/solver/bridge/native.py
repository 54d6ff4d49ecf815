"""A stand-in for `cyipopt.Problem` that gives IPOPT each array in one copy, for programs with many derivatives.

cyipopt hands over a Jacobian or a Hessian one Python number at a time. With share constraints that takes longer than
computing them. `NativeProblem` calls the same IPOPT library through its public C interface, IpStdCInterface.h, and so
takes the same steps. Where that library cannot be reached, `cyipopt.Problem` serves every program.
"""

import ctypes
import sys
from collections.abc import Callable
from ctypes import c_bool, c_char_p, c_double, c_int, c_void_p
from functools import cache
from typing import Any

import cyipopt
import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.solver.bridge.callbacks import Callbacks

# The releases of IPOPT whose C interface is declared below. Others go through cyipopt.
KNOWN_VERSION = (3, 14)

# The callbacks' C types. Each returns whether it succeeded, and ends with a pointer to user data, which is not used.
# f and its gradient: n, x, whether x is new, the result.
OBJECTIVE_CALLBACK = ctypes.CFUNCTYPE(c_int, c_int, c_void_p, c_bool, c_void_p, c_void_p)
# g: n, x, whether x is new, m, the result.
CONSTRAINTS_CALLBACK = ctypes.CFUNCTYPE(c_int, c_int, c_void_p, c_bool, c_int, c_void_p, c_void_p)
# n, x, whether x is new, m, the number of entries, their rows, their columns, their values.
JACOBIAN_CALLBACK = ctypes.CFUNCTYPE(c_int, c_int, c_void_p, c_bool, c_int, c_int, *[c_void_p] * 4)
# n, x, whether x is new, the objective's factor, m, the multipliers, whether they are new, and then as above.
HESSIAN_CALLBACK = ctypes.CFUNCTYPE(
    c_int, c_int, c_void_p, c_bool, c_double, c_int, c_void_p, c_bool, c_int, *[c_void_p] * 4
)
# The mode, the iteration, the objective and seven more columns of the log, the number of line search trials.
ITERATION_CALLBACK = ctypes.CFUNCTYPE(c_int, c_int, c_int, *[c_double] * 8, c_int, c_void_p)

# Each function that is used, with the type of its result and those of its arguments.
SIGNATURES: dict[str, tuple[Any, list[Any]]] = {
    "CreateIpoptProblem": (
        c_void_p,
        [c_int, c_void_p, c_void_p, c_int, c_void_p, c_void_p, c_int, c_int, c_int, *[c_void_p] * 5],
    ),
    "SetIntermediateCallback": (c_bool, [c_void_p, c_void_p]),
    "AddIpoptStrOption": (c_bool, [c_void_p, c_char_p, c_char_p]),
    "AddIpoptNumOption": (c_bool, [c_void_p, c_char_p, c_double]),
    "AddIpoptIntOption": (c_bool, [c_void_p, c_char_p, c_int]),
    "IpoptSolve": (c_int, [c_void_p] * 8),
    "FreeIpoptProblem": (None, [c_void_p]),
}


@cache
def library() -> Any:
    """Return the IPOPT library that cyipopt has loaded, or None if its functions cannot be found through cyipopt.

    On Linux, a search of cyipopt's extension module goes on into the libraries that it links. On Windows it does not.
    """
    if tuple(cyipopt.IPOPT_VERSION[:2]) != KNOWN_VERSION:
        return None
    try:
        extension = ctypes.CDLL(sys.modules[cyipopt.Problem.__module__].__file__)
        for name, (result, arguments) in SIGNATURES.items():
            function = getattr(extension, name)
            function.restype = result
            function.argtypes = arguments
    except (AttributeError, KeyError, OSError):
        return None
    return extension


class NativeProblem:
    """The part of `cyipopt.Problem` that the bridge uses, for n variables and m constraints. It needs `library()`.

    `bounds` holds the variables' lower and upper bounds, and then the constraints'.
    """

    def __init__(self, n: int, m: int, callbacks: Callbacks, *bounds: Array) -> None:
        self._n = n
        self._m = m
        self._callbacks = callbacks
        self._library = library()
        # IPOPT keeps only the addresses of these functions, so they must live as long as the problem does.
        self._functions = [
            OBJECTIVE_CALLBACK(self._objective),
            CONSTRAINTS_CALLBACK(self._constraints),
            OBJECTIVE_CALLBACK(self._gradient),
            JACOBIAN_CALLBACK(self._jacobian),
            HESSIAN_CALLBACK(self._hessian),
            ITERATION_CALLBACK(self._iteration),
        ]
        lower, upper, row_lower, row_upper = (np.array(bound, dtype=c_double) for bound in bounds)
        self._handle = self._library.CreateIpoptProblem(
            *(n, lower.ctypes.data, upper.ctypes.data),
            *(m, row_lower.ctypes.data, row_upper.ctypes.data),
            len(callbacks.jacobianstructure()[0]),
            len(callbacks.hessianstructure()[0]),
            0,  # Indices count from zero.
            *self._functions[:-1],
        )
        if not self._handle:
            raise RuntimeError("IPOPT could not create the problem.")
        self._library.SetIntermediateCallback(self._handle, self._functions[-1])

    def add_option(self, name: str, setting: Any) -> None:
        """Set an option. Like cyipopt, this raises TypeError unless IPOPT takes a value of that very type."""
        if isinstance(setting, str):
            setting = setting.encode()
        if type(setting) is int and c_int(setting).value != setting:
            raise OverflowError(name)
        setters = {bytes: "AddIpoptStrOption", float: "AddIpoptNumOption", int: "AddIpoptIntOption"}
        setter = setters.get(type(setting))
        if setter is None or not getattr(self._library, setter)(self._handle, str.encode(name), setting):
            raise TypeError(name)

    def solve(self, start: Array, *duals: Array) -> tuple[Array, dict[str, Any]]:
        """Run IPOPT. `duals` is empty, or has starting multipliers for the rows, the lower bounds and the upper bounds.

        Returns the last point, and cyipopt's keys "status" for the return code and "mult_g" for the rows' multipliers.
        """
        duals = duals or (np.zeros(self._m), np.zeros(self._n), np.zeros(self._n))
        # IPOPT overwrites these copies with its results.
        x, *multipliers = (np.array(given, dtype=c_double) for given in (start, *duals))
        bodies = np.zeros(self._m)
        objective = np.zeros(1)
        addresses = [array.ctypes.data for array in (x, bodies, objective, *multipliers)]
        status = self._library.IpoptSolve(self._handle, *addresses, None)
        return x, {"status": status, "mult_g": multipliers[0]}

    def close(self) -> None:
        """Free IPOPT's memory, and the functions, which would otherwise keep the program alive in a cycle."""
        self._library.FreeIpoptProblem(self._handle)
        self._handle = None
        self._functions = []

    def _objective(self, n: int, x: int, _new: bool, result: int, _data: None) -> bool:
        return self._write(result, 1, c_double, lambda: [self._callbacks.objective(_read(x, n))])

    def _gradient(self, n: int, x: int, _new: bool, result: int, _data: None) -> bool:
        return self._write(result, n, c_double, lambda: self._callbacks.gradient(_read(x, n)))

    def _constraints(self, n: int, x: int, _new: bool, m: int, result: int, _data: None) -> bool:
        return self._write(result, m, c_double, lambda: self._callbacks.constraints(_read(x, n)))

    def _jacobian(self, n: int, x: int, _new: bool, _m: int, size: int, *targets: int) -> bool:
        return self._write_matrix(
            size, targets, self._callbacks.jacobianstructure(), lambda: self._callbacks.jacobian(_read(x, n))
        )

    def _hessian(
        self, n: int, x: int, _new: bool, factor: float, m: int, duals: int, _new_duals: bool, size: int, *targets: int
    ) -> bool:
        def values() -> Array:
            return self._callbacks.hessian(_read(x, n), _read(duals, m), factor)

        return self._write_matrix(size, targets, self._callbacks.hessianstructure(), values)

    def _iteration(self, *log: Any) -> bool:
        try:
            return self._callbacks.intermediate(*log[:-1])
        except BaseException as error:
            self._callbacks.error = self._callbacks.error or error
            return False

    def _write_matrix(self, size: int, targets: tuple[int, ...], pattern: Any, values: Callable[[], Array]) -> bool:
        """Write a sparse matrix's values, or its pattern if IPOPT has given no address for values."""
        rows_address, columns_address, values_address, _ = targets
        if values_address:
            return self._write(values_address, size, c_double, values)
        self._write(rows_address, size, c_int, lambda: pattern[0])
        return self._write(columns_address, size, c_int, lambda: pattern[1])

    def _write(self, address: int, size: int, c_type: Any, compute: Callable[[], Any]) -> bool:
        """Copy the `size` numbers that `compute` returns to IPOPT's memory.

        ctypes would print an exception and drop it, so one is recorded as `Callbacks` does, and zeros are written.
        """
        try:
            numbers = np.ascontiguousarray(compute(), dtype=c_type).reshape(size)
        except BaseException as error:
            self._callbacks.error = self._callbacks.error or error
            numbers = np.zeros(size, dtype=c_type)
        if size:
            ctypes.memmove(address, numbers.ctypes.data, numbers.nbytes)
        return True


def _read(address: int, size: int) -> Array:
    """Return a copy of `size` doubles in IPOPT's memory."""
    numbers = np.empty(size)
    if size:
        ctypes.memmove(numbers.ctypes.data, address, numbers.nbytes)
    return numbers
