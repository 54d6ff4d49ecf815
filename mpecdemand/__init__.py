"""Random-coefficients logit demand as open Pyomo models, started from FRAC and solved by IPOPT."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

if TYPE_CHECKING:
    from mpecdemand import datasets as datasets
    from mpecdemand import simulate as simulate
    from mpecdemand.common.errors import EstimationWarning as EstimationWarning
    from mpecdemand.common.errors import InputError as InputError
    from mpecdemand.common.errors import NumericalError as NumericalError
    from mpecdemand.common.parallel.studies import study as study
    from mpecdemand.data.problem.balance import aggregate as aggregate
    from mpecdemand.data.problem.problem import Problem as Problem
    from mpecdemand.decisions.assortment import assortment_model as assortment_model
    from mpecdemand.decisions.plan import Plan as Plan
    from mpecdemand.decisions.plan import decide as decide
    from mpecdemand.decisions.pricing import pricing_model as pricing_model
    from mpecdemand.estimators.bounds.confidence import confidence_set as confidence_set
    from mpecdemand.estimators.bounds.estimator import bounds as bounds
    from mpecdemand.estimators.bounds.estimator import bounds_model as bounds_model
    from mpecdemand.estimators.calibration.calibrate import calibrate as calibrate
    from mpecdemand.estimators.calibration.calibrate import calibration_model as calibration_model
    from mpecdemand.estimators.estimator import solve as solve
    from mpecdemand.estimators.frac.estimator import frac as frac
    from mpecdemand.estimators.gmm.logit import logit as logit
    from mpecdemand.estimators.gmm.mpec import mpec as mpec
    from mpecdemand.estimators.gmm.mpec import mpec_model as mpec_model
    from mpecdemand.estimators.lsmd.estimator import lsmd as lsmd
    from mpecdemand.estimators.lsmd.estimator import lsmd_model as lsmd_model
    from mpecdemand.estimators.quantities.quantities import Quantities as Quantities
    from mpecdemand.estimators.refits.absorbed import absorbed_tastes as absorbed_tastes
    from mpecdemand.estimators.refits.distance import distance_test as distance_test
    from mpecdemand.estimators.refits.optimal_surveys import with_optimal_surveys as with_optimal_surveys
    from mpecdemand.estimators.refits.profiles import profile as profile
    from mpecdemand.estimators.refits.profiles import profile_interval as profile_interval
    from mpecdemand.estimators.refits.profiles import sweep as sweep
    from mpecdemand.estimators.refits.refits import check_integration as check_integration
    from mpecdemand.estimators.refits.refits import compare_zero_fixes as compare_zero_fixes
    from mpecdemand.estimators.refits.refits import factor_table as factor_table
    from mpecdemand.estimators.refits.robust import robust_interval as robust_interval
    from mpecdemand.estimators.refits.specification import specification_search as specification_search
    from mpecdemand.inference.strength import first_stage as first_stage
    from mpecdemand.output.reports.comparison import compare as compare
    from mpecdemand.output.reports.estimate_page import report as report
    from mpecdemand.output.reports.plots import plot as plot
    from mpecdemand.output.results.results import Results as Results
    from mpecdemand.output.results.results import load as load
    from mpecdemand.solver.describe import describe as describe

# Names load on first use, so that the command line starts at once.
_HOMES = {
    "inference.strength": ["first_stage"],
    "data.problem.problem": ["Problem"],
    "common.errors": ["EstimationWarning", "InputError", "NumericalError"],
    "estimators.bounds.estimator": ["bounds", "bounds_model"],
    "estimators.calibration.calibrate": ["calibrate", "calibration_model"],
    "decisions.assortment": ["assortment_model"],
    "decisions.plan": ["Plan", "decide"],
    "decisions.pricing": ["pricing_model"],
    "solver.describe": ["describe"],
    "estimators.frac.estimator": ["frac"],
    "estimators.gmm.logit": ["logit"],
    "estimators.gmm.mpec": ["mpec", "mpec_model"],
    "estimators.lsmd.estimator": ["lsmd", "lsmd_model"],
    "data.problem.balance": ["aggregate"],
    "estimators.refits.absorbed": ["absorbed_tastes"],
    "estimators.refits.refits": ["check_integration", "compare_zero_fixes", "factor_table"],
    "estimators.refits.distance": ["distance_test"],
    "estimators.refits.profiles": ["profile", "profile_interval", "sweep"],
    "estimators.refits.optimal_surveys": ["with_optimal_surveys"],
    "estimators.refits.robust": ["robust_interval"],
    "estimators.bounds.confidence": ["confidence_set"],
    "estimators.refits.specification": ["specification_search"],
    "estimators.quantities.quantities": ["Quantities"],
    "estimators.estimator": ["solve"],
    "common.parallel.studies": ["study"],
    "output.reports.comparison": ["compare"],
    "output.reports.estimate_page": ["report"],
    "output.reports.plots": ["plot"],
    "output.results.results": ["Results", "load"],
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
