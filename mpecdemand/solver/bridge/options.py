"""The options that IPOPT is given, and what they imply for our own check."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from mpecdemand.common.errors import InputError
from mpecdemand.solver.bridge.tolerances import FEASIBLE, STATIONARY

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
# A repeat stays near the point that it was scaled for.
REPEAT = {"mu_init": 1e-6, **dict.fromkeys(("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac"), 1e-8)}
TIME_LIMITS = ("max_wall_time", "max_cpu_time")


def wants_hessian(options: Mapping[str, Any]) -> bool:
    return options.get("hessian_approximation") != "limited-memory"


def tolerances(options: Mapping[str, Any]) -> tuple[float, float]:
    """The violation and the stationarity to accept: ours, unless the options ask for less."""

    def loosest(*names: str) -> float:
        return 10 * max(float(options.get(name, 0)) for name in names)

    return (
        max(FEASIBLE, loosest("constr_viol_tol", "bound_relax_factor")),
        max(STATIONARY, loosest("tol", "acceptable_tol")),
    )


def for_repeat(options: Mapping[str, Any], iterations: int, seconds: float) -> dict[str, Any]:
    """The limits cover all the solves together."""
    left = {"max_iter": max(options.get("max_iter", DEFAULTS["max_iter"]) - iterations, 0)}
    left |= {name: max(options[name] - seconds, 1e-9) for name in TIME_LIMITS if name in options}
    return {**options, **REPEAT, **left}


@contextmanager
def continuing_log(options: Mapping[str, Any]) -> Iterator[None]:
    """IPOPT starts its output file afresh, so put back what was there."""
    path = Path(options.get("output_file", ""))
    earlier = path.read_bytes() if path.is_file() else b""
    yield
    if earlier:
        path.write_bytes(earlier + path.read_bytes())


def add_option(problem: Any, name: str, setting: Any) -> None:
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
