"""What a solve asks of an estimator, beyond the model that it declared."""

from abc import abstractmethod
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.estimators.modeling.comparisons import add_constraints
from mpecdemand.estimators.modeling.estimator import EstimatorModel
from mpecdemand.estimators.modeling.identity import described_restrictions
from mpecdemand.estimators.modeling.open_model import OpenModel
from mpecdemand.estimators.solving.reporting import Report
from mpecdemand.estimators.solving.search.scouts import Scout
from mpecdemand.kernel.implicit import MeanUtilities
from mpecdemand.output.results.results import Results
from mpecdemand.solver.bridge.nlp import Nlp

# From a program to a guess at each row's unscaled multiplier.
MultiplierGuess = Callable[[Nlp], Array | None]


@dataclass(frozen=True, kw_only=True)
class Step:
    """A request for one solve. A new criterion deserves its own search. Estimators add what their results need."""

    new_criterion: bool = False


# Each step is solved before the next is asked for. The last word is why the steps failed, if they did.
Steps = Generator[Step, None, str | None]


@dataclass(frozen=True)
class WeightedMoments:
    """Those whose sum of squares is the criterion. `noise` is their covariance, unless the weights make it one."""

    values: Array
    slopes: Array
    noise: Array | None


@dataclass(frozen=True)
class LastSolve:
    """Where the last solve began, and the parameters at which it ended."""

    start: Array
    end: Array
    converged: bool


class Estimator(EstimatorModel):
    checks_curvature = True
    last_solve: LastSolve | None = None

    def open(self) -> Any:
        """The model, with the `constraints` option added, as the user first sees it."""
        add_constraints(self)
        self.restrictions_as_built = described_restrictions(OpenModel(self.model, unedited=True))
        return self.model

    @abstractmethod
    def steps(self, model: OpenModel[Any]) -> Steps: ...

    @abstractmethod
    def results(self, report: Report, step: Any) -> Results:
        """`step` is the last one that was solved."""

    def chi_squared_unit(self, step: Any) -> tuple[float, str]:
        """Roughly the rise in the criterion that is one in a chi-squared statistic (NaN if none), and any caveat."""
        return np.nan, f"The {self.method} criterion has no chi-squared distribution."

    def weighted_values(self) -> Array:
        """Only for a criterion with a chi-squared unit, as is the next."""
        raise NotImplementedError

    def weighted_moments(self, step: Any) -> WeightedMoments:
        raise NotImplementedError

    @property
    def most_starts(self) -> float:
        """A limit of its own on the default search."""
        return np.inf

    def ipopt_options(self) -> dict[str, Any]:
        return self.demand.ipopt_options()

    def prepare(self, model: OpenModel[Any]) -> MultiplierGuess | None:
        """Get the variables ready for a solve."""
        self.refresh()
        return None

    def scout(self, utilities: MeanUtilities, lower: Array, upper: Array) -> Scout | None:
        """A quick way down the criterion as it stands, within limits on the parameters, with these shares' inverse."""
        return None

    def polish(self) -> bool:
        """Offer cleaner values for the solver's answer, and say whether any were. They are kept only if verified."""
        return False
