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
KEYWORDS = ("tee", "options", "options_string", "load_solutions", "timelimit", "logfile")
# These concern files that the bridge never writes, or ask for what it always does.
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


class IpoptBridge:
    name = NAME

    def __init__(self, options: Mapping[str, Any] | None = None) -> None:
        self.options = Bunch(**(options or {}))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        return None

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        """IPOPT's."""
        return tuple(cyipopt.IPOPT_VERSION)

    def set_options(self, text: str) -> None:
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
        """Solve, and load the last point. The import suffixes are filled if it is optimal, and cleared if not."""
        for keyword in others.keys() - WITHOUT_EFFECT:
            raise InputError(f"{NAME} has no keyword '{keyword}'. {suggestion(keyword, KEYWORDS + WITHOUT_EFFECT)}")
        given = {**self.options, **(options or {}), **_parse(options_string)}
        settings = {"print_level": 5 if tee else 0}
        settings |= {name: _typed(name, setting) for name, setting in given.items() if setting is not None}
        settings = _completed(settings, model, timelimit, logfile)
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


def _completed(settings: dict[str, Any], model: Any, timelimit: float | None, logfile: Any) -> dict[str, Any]:
    """With the options that the keywords and the model imply."""
    implied: dict[str, Any] = {}
    if timelimit:  # To Pyomo, zero means no limit.
        implied["max_wall_time"] = timelimit
    if logfile is not None:
        implied |= {"output_file": os.fspath(logfile), "file_print_level": 5}
    if any(missing_hessians(block) for block in active(model, ExternalGreyBoxBlock)):
        implied["hessian_approximation"] = "limited-memory"
    return implied | settings


def _parse(text: str) -> dict[str, Any]:
    pairs = [word.partition("=") for word in shlex.split(text)]
    for name in (name for name, sign, _ in pairs if not sign):
        raise InputError(f"Write solver options as name=value, not '{name}'.")
    return {name: _typed(name, setting) for name, _, setting in pairs}


def _typed(name: str, setting: Any) -> Any:
    """Pyomo passes options on a command line, so its users may give numbers as text."""
    if isinstance(setting, str) and not name.endswith(("_file", "_file_name")):
        with suppress(ValueError):
            return int(setting)
        with suppress(ValueError):
            return float(setting)
    return setting


SolverFactory.register(NAME, doc="IPOPT through cyipopt, with exact Hessians and grey boxes")(IpoptBridge)
