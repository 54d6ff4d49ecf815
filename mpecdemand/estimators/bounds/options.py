"""The bounds estimator's options."""

from dataclasses import dataclass

from mpecdemand.common.errors import InputError, require_count
from mpecdemand.data.problem.spec import column_names
from mpecdemand.estimators.bounds.instruments import Names
from mpecdemand.estimators.options import ModelOptions


@dataclass(frozen=True, kw_only=True)
class BoundsOptions(ModelOptions):
    """The bounds estimator's options.

    Parameters
    ----------
    continuous
        The instruments that the cubes cut into cells. By default the exogenous columns in utility, and each
        endogenous column's prediction.
    discrete
        The columns whose values each have their own cubes.
    r_max
        The finest grid, which has 2 r_max cells along each continuous instrument.
    iota
        How near the bounds come to a share of zero. By default it falls from 0.001 until the estimates settle.
    bootstrap
        Replications for standard errors, each resampling markets.
    """

    continuous: Names = None
    discrete: Names = None
    r_max: int | None = None
    iota: float | None = None
    bootstrap: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.discrete is not None:
            object.__setattr__(self, "discrete", column_names("discrete", self.discrete))
        if self.r_max is not None:
            require_count("r_max", self.r_max)
        if self.iota is not None and not (isinstance(self.iota, float) and 0 < self.iota < 1):
            raise InputError(f"iota must lie between 0 and 1, such as 1e-6, not {self.iota!r}. Leave it out to search.")
        require_count("bootstrap", self.bootstrap, 0)
