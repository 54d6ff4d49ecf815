"""The bridge as a Pyomo solver: `SolverFactory("mpecdemand_ipopt")` solves any smooth continuous model."""

import os
import shlex
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Self

import cyipopt
from pyomo.common.collections import Bunch
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.opt import SolverFactory, SolverResults

from mpecdemand.common.errors import InputError, suggestion
from mpecdemand.solver.bridge.components import active
from mpecdemand.solver.bridge.greybox import missing_hessians
from mpecdemand.solver.bridge.ipopt import solve_program
from mpecdemand.solver.bridge.nlp import Nlp
from mpecdemand.solver.bridge.options import tolerances, wants_hessian
from mpecdemand.solver.bridge.results import attach_solution, describe
from mpecdemand.solver.bridge.suffixes import write_suffixes

NAME = "mpecdemand_ipopt"
# The keywords of `solve`, from which a misspelt one gets a suggestion.
KEYWORDS = ("tee", "options", "options_string", "load_solutions", "timelimit", "logfile")
# Keywords of Pyomo's solvers that are accepted and ignored. They concern files that the bridge never writes, or ask
# for what it always does.
WITHOUT_EFFECT = (
    "keepfiles",
    "symbolic_solver_labels",
    "file_determinism",
    "skip_trivial_constraints",
    "io_options",
    "solnfile",
    "report_timing",
    "suffixes",
    "warmstart",
)
# IPOPT's default print level, which gives a line for each iteration.
ITERATION_LOG = 5


class IpoptBridge:
    """IPOPT behind the methods that Pyomo's users expect of a solver, with exact Hessians and grey boxes.

    `options` holds IPOPT's options for every solve, and may be changed as a dictionary or by attribute.
    """

    name = NAME

    def __init__(self, options: Mapping[str, Any] | None = None) -> None:
        self.options = Bunch(**(options or {}))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        return None

    def available(self, exception_flag: bool = True) -> bool:
        """Return True, since IPOPT is installed with the package."""
        return True

    def license_is_valid(self) -> bool:
        """Return True, since IPOPT needs no licence."""
        return True

    def warm_start_capable(self) -> bool:
        """Return True, since every solve starts from the model's current values."""
        return True

    def version(self) -> tuple[int, ...]:
        """Return IPOPT's version."""
        return tuple(cyipopt.IPOPT_VERSION)

    def set_options(self, text: str) -> None:
        """Add to `options` from text such as "max_iter=50 tol=1e-8"."""
        for name, setting in _parse(text).items():
            self.options[name] = setting

    def solve(
        self,
        model: Any,
        tee: bool = False,
        options: Mapping[str, Any] | None = None,
        *,
        options_string: str = "",
        load_solutions: bool = True,
        timelimit: float | None = None,
        logfile: str | os.PathLike[str] | None = None,
        **others: Any,
    ) -> SolverResults:
        """Solve a model or a block from its current values. It is reported as optimal only if our own check agrees.

        Parameters
        ----------
        tee
            Whether to print IPOPT's log.
        options, options_string
            IPOPT's options for this solve. The string overrides the mapping, and both override `self.options`.
        load_solutions
            Whether to load the last point into the model. Its import suffixes are then filled if the point is optimal,
            and cleared if not. Otherwise the point is left in the results, for `model.solutions.load_from`.
        timelimit
            A limit in seconds of wall time.
        logfile
            A file for IPOPT's log.
        """
        unknown = [keyword for keyword in others if keyword not in WITHOUT_EFFECT]
        if unknown:
            hint = suggestion(unknown[0], KEYWORDS + WITHOUT_EFFECT)
            raise InputError(f"{NAME} has no keyword '{unknown[0]}'. {hint}")
        given = {**self.options, **(options or {}), **_parse(options_string)}
        settings = _implied_options(model, tee, timelimit, logfile)
        settings |= {name: _typed(name, setting) for name, setting in given.items() if setting is not None}

        if load_solutions:
            write_suffixes(model, None)
        began = time.perf_counter()
        run = solve_program(Nlp(model, wants_hessian(settings)), settings)
        accepted = run.meets(*tolerances(settings))
        results = describe(run, accepted, NAME, time.perf_counter() - began)
        if load_solutions:
            run.point.program.load(run.point.x)
            write_suffixes(model, run.point if accepted else None)
        else:
            attach_solution(results, run.point, accepted)
        return results


def _implied_options(model: Any, tee: bool, timelimit: float | None, logfile: Any) -> dict[str, Any]:
    """Return the options of IPOPT that Pyomo's keywords and the model itself call for."""
    implied: dict[str, Any] = {"print_level": ITERATION_LOG if tee else 0}
    if timelimit:  # To Pyomo, zero means no limit.
        implied["max_wall_time"] = timelimit
    if logfile is not None:
        implied |= {"output_file": os.fspath(logfile), "file_print_level": ITERATION_LOG}
    if any(missing_hessians(block) for block in active(model, ExternalGreyBoxBlock)):
        implied["hessian_approximation"] = "limited-memory"
    return implied


def _parse(text: str) -> dict[str, Any]:
    """Return the options in text of the form "name=value name=value", where a value may be quoted."""
    options = {}
    for word in shlex.split(text):
        name, equals, setting = word.partition("=")
        if not equals:
            raise InputError(f"Write solver options as name=value, not '{name}'.")
        options[name] = _typed(name, setting)
    return options


def _typed(name: str, setting: Any) -> Any:
    """Return a number for text that spells one, unless it names a file.

    Pyomo passes options on a command line, so its users may give numbers as text.
    """
    if isinstance(setting, str) and not name.endswith(("_file", "_file_name")):
        with suppress(ValueError):
            return int(setting)
        with suppress(ValueError):
            return float(setting)
    return setting


SolverFactory.register(NAME, doc="IPOPT through cyipopt, with exact Hessians and grey boxes")(IpoptBridge)
