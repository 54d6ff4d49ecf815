"""What differs between estimators, as far as results, reports and the command need to know.

A fit records only the name of its method. Code that depends on the estimator looks that name up here and asks for the
feature that it needs, so a new estimator adds one entry to `METHODS`.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class MethodTraits:
    """The title of one method of estimation, and what its fits can do.

    The defaults describe an estimator that solves a Pyomo model of random-coefficients demand.

    Attributes
    ----------
    title
        The heading of the summary and the report.
    has_model
        It solves a Pyomo model, which `md.<method>_model` returns. So it takes constraints, and the options of a
        search from many starts.
    has_tastes
        It uses the problem's random coefficients. The logit leaves them out.
    has_first_stage
        Its report shows the first-stage regressions on the instruments.
    has_gmm_steps
        Its `weighting` option names the weight matrix of GMM's later steps.
    has_factors
        It estimates as many interactive fixed effects as its `factors` option says.
    uses_inequalities
        Its moments are inequalities over cubes of the instruments, and it always treats clusters as the independent
        observations.
    is_regression
        Each rho is the coefficient of a regressor, and so can come out negative.
    is_expansion
        It fits FRAC's expansion of the model. Its parameters are then moments of the tastes, such as `variance[x]` in
        place of `sigma[x]`, and it never inverts the shares.
    basic_bootstrap
        After a bootstrap its intervals are the basic bootstrap's. Otherwise the draws give only the covariance.
    runs_many_solves
        It takes the options `workers`, `client`, `checkpoint` and `progress`.
    splits_markets
        It can spread the markets of one estimate over a cluster.
    checks_options
        Its function refuses an unknown option with an InputError, and not with Python's TypeError.
    """

    title: str
    has_model: bool = True
    has_tastes: bool = True
    has_first_stage: bool = True
    has_gmm_steps: bool = False
    has_factors: bool = False
    uses_inequalities: bool = False
    is_regression: bool = False
    is_expansion: bool = False
    basic_bootstrap: bool = True
    runs_many_solves: bool = True
    splits_markets: bool = False
    checks_options: bool = True


# Each key is the value of `fit.method`, the name of the function in `mpecdemand`, and a model file's `method`.
METHODS = {
    "logit": MethodTraits(
        "Logit demand by linear GMM",
        has_model=False,
        has_tastes=False,
        has_gmm_steps=True,
        is_regression=True,
        runs_many_solves=False,
    ),
    "frac": MethodTraits(
        "Random-coefficients logit demand by FRAC",
        has_model=False,
        is_regression=True,
        is_expansion=True,
        basic_bootstrap=False,
    ),
    "mpec": MethodTraits(
        "Random-coefficients logit demand by MPEC GMM",
        has_gmm_steps=True,
        splits_markets=True,
    ),
    "bounds": MethodTraits(
        "Demand with zero shares by moment inequalities",
        has_first_stage=False,
        uses_inequalities=True,
    ),
    "lsmd": MethodTraits(
        "Demand with interactive fixed effects by LS-MD",
        has_factors=True,
    ),
    "calibrate": MethodTraits(
        "Logit demand by calibration",
        has_model=False,  # `calibration_model` takes targets, and not an estimator's options.
        has_first_stage=False,
        runs_many_solves=False,
        checks_options=False,
    ),
}


def traits_of(method: str) -> MethodTraits:
    """Return a method's entry in `METHODS`. A user's own estimator, which has none, gets the defaults."""
    return METHODS.get(method) or MethodTraits(f"Demand by {method}")
