"""LS-MD's options."""

from dataclasses import dataclass

from mpecdemand.common.errors import require_choice, require_count, require_flag
from mpecdemand.estimators.options import ModelOptions
from mpecdemand.inference.weighting import ErrorOptions


@dataclass(frozen=True, kw_only=True)
class LsmdOptions(ModelOptions, ErrorOptions):
    """LS-MD's options.

    Parameters
    ----------
    factors
        R, the number of interactive effects.
    bias_correction
        Whether to subtract the three asymptotic bias terms.
    bandwidth
        The number of lags in the first bias term.
    bootstrap
        Replications of a wild bootstrap, in place of the asymptotic errors.
    weighting
        "printed" for the paper's equation 4.6, or "projected" to take the factors out of the instruments too.
    """

    factors: int = 1
    bias_correction: bool = False
    bandwidth: int = 2
    bootstrap: int = 0
    weighting: str = "printed"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("weighting", self.weighting, ("projected", "printed"))
        require_flag("bias_correction", self.bias_correction)
        for name in ("factors", "bandwidth", "bootstrap"):
            require_count(name, getattr(self, name), 0)
