"""The scout for any model: IPOPT itself."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import NumericalError
from mpecdemand.estimators.solving.optimiser import Optimiser
from mpecdemand.estimators.solving.search.scouts import Minimum, Scout


@dataclass(frozen=True)
class SolverScout(Scout):
    """The whole model, with all that the user added. The optimiser must be on a copy."""

    optimiser: Optimiser

    def descend(self, start: Array, known: Sequence[Minimum] = ()) -> Minimum | None:
        """Linear parameters that are NaN are fitted first."""
        model = self.optimiser.model
        model.move_to(np.nan_to_num(start))
        try:
            if np.isnan(start).any():
                model.estimator.fit_linear(*model.limits)
            outcome = self.optimiser.run()
        except NumericalError:
            return None
        parameters, values = model.estimator.problem.parameters, model.values()
        ran_off = any(abs(value) > p.absurd * p.unit for p, value in zip(parameters, values, strict=False))
        return Minimum(outcome.point.objective, values, ran_off) if outcome.converged else None
