"""The options that IPOPT is given, and what they imply for our own check."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from mpecdemand.common.errors import InputError
from mpecdemand.solver.bridge.tolerances import FEASIBLE, MARGIN, STATIONARY

# Every solve starts from these. The caller's options override them.
DEFAULTS: dict[str, Any] = {
    # No option file is read, since an ipopt.opt in the working directory would override the code.
    "option_file_name": "",
    # No banner and no log.
    "sb": "yes",
    "print_level": 0,
    # IPOPT would widen every bound by 1e-8, and a variable bounded at 0 would come back negative.
    "bound_relax_factor": 0.0,
    # NaN in a derivative would crash the linear solver.
    "check_derivatives_for_naninf": "yes",
    # IPOPT aims three digits inside `tolerances.STATIONARY`, which leaves room for the difference between its scaling
    # and ours. Newton's method doubles the correct digits at each step, so the extra ones cost about one iteration.
    "tol": 1e-9,
    # IPOPT's default of 1e-4 would pass rows that fail our check. This is `tolerances.FEASIBLE` / MARGIN.
    "constr_viol_tol": 1e-8,
    # Noise in the functions, such as that of an inner inversion, can put `tol` out of reach. IPOPT then stops after
    # several iterations in a row that meet this, which is `tolerances.STATIONARY` / MARGIN.
    "acceptable_tol": 1e-7,
    # Newton's method needs only a step or two from there to `tol`, so three mean a stall. The default is 15.
    "acceptable_iter": 3,
    # A judgement, in place of IPOPT's 3,000. With exact Hessians a sound solve takes tens of iterations, and each may
    # be a pass over all the data, so one that is lost should end early.
    "max_iter": 500,
}

# For a start whose multipliers have already passed our own check, so that IPOPT has only to confirm it.
WARM = {
    "warm_start_init_point": "yes",
    # The barrier starts below `tol`, and stays there. A larger one would draw the point off its bounds.
    "mu_strategy": "monotone",
    "mu_init": 1e-11,
    # IPOPT asks no more than the check that the start has passed.
    "tol": STATIONARY,
    # Values and multipliers on a bound are moved off it by hardly more than rounding. IPOPT refuses zero.
    "warm_start_bound_push": 1e-15,
    "warm_start_bound_frac": 1e-15,
    "warm_start_slack_bound_push": 1e-15,
    "warm_start_slack_bound_frac": 1e-15,
    "warm_start_mult_bound_push": 1e-15,
}

# For a repeat, which must stay near the point that its rows were scaled for. IPOPT's defaults, a barrier of 0.1 and
# pushes of 0.01, would throw that point away. These are a judgement: less severe than WARM, since the point failed our
# check and needs room to move.
REPEAT = {
    "mu_init": 1e-6,
    "bound_push": 1e-8,
    "bound_frac": 1e-8,
    "slack_bound_push": 1e-8,
    "slack_bound_frac": 1e-8,
}

TIME_LIMITS = ("max_wall_time", "max_cpu_time")
# IPOPT refuses a time limit of zero, so this stands for no time at all.
NO_TIME = 1e-9


def wants_hessian(options: Mapping[str, Any]) -> bool:
    """Return whether IPOPT will ask for exact second derivatives under these options."""
    return options.get("hessian_approximation") != "limited-memory"


def tolerances(options: Mapping[str, Any]) -> tuple[float, float]:
    """Return the violation and the stationarity to accept: ours, or MARGIN times the caller's if those are looser."""

    def allowed_by(*names: str) -> float:
        return MARGIN * max(float(options.get(name, 0)) for name in names)

    violation = max(FEASIBLE, allowed_by("constr_viol_tol", "bound_relax_factor"))
    stationarity = max(STATIONARY, allowed_by("tol", "acceptable_tol"))
    return violation, stationarity


def for_repeat(options: Mapping[str, Any], iterations: int, seconds: float) -> dict[str, Any]:
    """Return the options for a repeat. The limits cover all runs together, so what has been spent is taken off."""
    remaining = {"max_iter": max(options.get("max_iter", DEFAULTS["max_iter"]) - iterations, 0)}
    for name in TIME_LIMITS:
        if name in options:
            remaining[name] = max(options[name] - seconds, NO_TIME)
    return {**options, **REPEAT, **remaining}


@contextmanager
def continuing_log(options: Mapping[str, Any]) -> Iterator[None]:
    """Keep what is already in IPOPT's output file, which the run inside this block would otherwise overwrite."""
    path = Path(options.get("output_file", ""))
    earlier = path.read_bytes() if path.is_file() else b""
    yield
    if earlier:
        path.write_bytes(earlier + path.read_bytes())


def add_option(problem: Any, name: str, setting: Any) -> None:
    """Set an option of an IPOPT problem, or refuse it by name.

    cyipopt takes an option's type from the Python type of its value, and so would refuse `mu_init=1` or
    `max_iter=5.0`. Each type that the value can mean is therefore tried.
    """
    if isinstance(setting, np.generic):
        setting = setting.item()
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
