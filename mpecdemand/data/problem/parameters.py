"""A parameter's name, typical size and default bounds."""

from dataclasses import dataclass

import numpy as np

from mpecdemand.common.arrays import Array

# The nested logit divides utilities by 1 - rho, so rho must stay below one. At this default bound they are magnified
# a hundred times, and choice within a nest is already close to deterministic.
LARGEST_RHO = 0.99

# A taste of this many units spreads utility over hundreds, beside logit errors whose standard deviation is 1.28. An
# estimate that gets there is running off to infinity. The value is a judgement: a lower one would stop such a run
# sooner, at the risk of stopping a large but real estimate.
ABSURD_TASTE = 500.0
# The same judgement for a parameter inside the exponential of a lognormal coefficient. At this size one standard
# deviation multiplies the coefficient by about 160,000.
ABSURD_LOG_TASTE = 12.0


@dataclass(frozen=True)
class Parameter:
    """One parameter of the model.

    Attributes
    ----------
    family
        "beta" (mean utility), "mu" (the location of a lognormal coefficient), "sigma" (unobserved tastes), "pi"
        (demographics), "rho" (nesting), "gamma" (cost), "kappa" (conduct) or "phi" (the persistence of a shock).
    index
        What tells it from the others in its family, such as ("prices", "income").
    unit
        A size at which it moves its equation by a typical amount, which for utility is about one. Dividing by it makes
        steps and tolerances independent of the data's units.
    logarithmic
        Whether it is inside the exponential of a lognormal coefficient.
    """

    family: str
    index: tuple[str, ...]
    unit: float = 1.0
    logarithmic: bool = False

    @property
    def name(self) -> str:
        """The name that users see, such as "pi[prices,income]" or "rho"."""
        return f"{self.family}[{','.join(self.index)}]" if self.index else self.family

    @property
    def is_spread(self) -> bool:
        """Whether it is a standard deviation, or a diagonal element of the tastes' Cholesky factor."""
        return self.family == "sigma" and len(self.index) == 1

    @property
    def absurd(self) -> float:
        """The size, in units, past which consumers choose by this taste alone. Only sigma and pi have a finite one."""
        if self.family not in ("sigma", "pi"):
            return np.inf
        return ABSURD_LOG_TASTE if self.logarithmic else ABSURD_TASTE

    def default_bounds(self, signed_sigma: bool) -> tuple[float, float]:
        """Return the bounds that hold unless the user gives others. With `signed_sigma` a spread may be negative."""
        if self.family == "rho":
            return 0.0, LARGEST_RHO
        if self.family == "kappa":
            return 0.0, 1.0
        if self.is_spread and not signed_sigma:
            return 0.0, np.inf
        return -np.inf, np.inf


def root_mean_square(matrix: Array) -> Array:
    """Return the root mean square of each column. A column of zeros gets one, so that the result can be a divisor."""
    sizes = np.sqrt(np.einsum("ij,ij->j", matrix, matrix) / len(matrix))
    return np.where(sizes > 0, sizes, 1.0)
