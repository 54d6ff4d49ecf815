"""Random-coefficients logit demand as open Pyomo models, started from FRAC and solved by IPOPT."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from mpecdemand import datasets, simulate
    from mpecdemand.approximation.strength import first_stage
    from mpecdemand.data.problem import Problem
    from mpecdemand.errors import EstimationWarning, InputError, NumericalError
    from mpecdemand.estimators.bounds.estimator import bounds, bounds_model
    from mpecdemand.estimators.frac.estimator import frac
    from mpecdemand.estimators.gmm.logit import logit
    from mpecdemand.estimators.gmm.mpec import mpec, mpec_model
    from mpecdemand.estimators.lsmd.estimator import lsmd, lsmd_model
    from mpecdemand.estimators.lsmd.panel import aggregate
    from mpecdemand.experiments.absorbed import absorbed_tastes
    from mpecdemand.experiments.alternatives import check_integration, compare_zero_fixes, factor_table
    from mpecdemand.experiments.profiles import distance_test, profile, profile_interval, sweep
    from mpecdemand.experiments.specification import specification_search
    from mpecdemand.modeling.quantities import Quantities
    from mpecdemand.modeling.solving import solve
    from mpecdemand.parallel.studies import study
    from mpecdemand.reports.comparison import compare
    from mpecdemand.reports.page import report
    from mpecdemand.reports.plots import plot
    from mpecdemand.results.results import Results, load

# Names load on first use, so that the command line starts at once.
_HOMES = {
    "approximation.strength": ["first_stage"],
    "data.problem": ["Problem"],
    "errors": ["EstimationWarning", "InputError", "NumericalError"],
    "estimators.bounds.estimator": ["bounds", "bounds_model"],
    "estimators.frac.estimator": ["frac"],
    "estimators.gmm.logit": ["logit"],
    "estimators.gmm.mpec": ["mpec", "mpec_model"],
    "estimators.lsmd.estimator": ["lsmd", "lsmd_model"],
    "estimators.lsmd.panel": ["aggregate"],
    "experiments.absorbed": ["absorbed_tastes"],
    "experiments.alternatives": ["check_integration", "compare_zero_fixes", "factor_table"],
    "experiments.profiles": ["distance_test", "profile", "profile_interval", "sweep"],
    "experiments.specification": ["specification_search"],
    "modeling.quantities": ["Quantities"],
    "modeling.solving": ["solve"],
    "parallel.studies": ["study"],
    "reports.comparison": ["compare"],
    "reports.page": ["report"],
    "reports.plots": ["plot"],
    "results.results": ["Results", "load"],
}
_SUBPACKAGES = ["datasets", "simulate"]

__all__ = sorted([*_SUBPACKAGES, *(name for names in _HOMES.values() for name in names)])


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
