"""Moment blocks. GMM stacks them, and knows nothing else of them."""

from abc import ABC, abstractmethod
from functools import partial
from typing import Any

import numpy as np
from pyomo.core import Var

from mpecdemand.common.arrays import Array
from mpecdemand.inference.moments import RowMoments
from mpecdemand.kernel.implicit import MeanUtilities
from mpecdemand.modeling.estimator import EstimatorModel
from mpecdemand.modeling.shocks import DemandShock, Shock
from mpecdemand.modeling.statistic import LinearStatistic
from mpecdemand.modeling.variables import values_of


class MomentBlock(ABC):
    """Declares `variables`, its unweighted moments, and the components that define them with exact Hessians."""

    variables: list[Any]

    @abstractmethod
    def sample(self) -> RowMoments:
        """The moments at the model's parameters, with what their covariance needs. Any variables past them are zero."""

    @abstractmethod
    def shock(self, utilities: MeanUtilities) -> tuple[Array, Shock]:
        """Its instruments, and its residual as a function of the parameters, given this inverse of the shares."""

    @abstractmethod
    def slopes(self) -> Array:
        """Their derivatives in every parameter."""

    def definitions(self) -> list[Any]:
        """The row that defines each moment, where there are rows. Deactivating one leaves that moment out."""
        return []


class DemandMoments(MomentBlock):
    """Q'xi, where Q is an orthonormal basis for the instruments."""

    def __init__(self, estimator: EstimatorModel) -> None:
        self._estimator, problem = estimator, estimator.problem
        self._size = len(problem.instruments.names)
        estimator.model.demand_moments = Var(range(self._size))
        self.variables = list(estimator.model.demand_moments.values())
        # IPOPT damps all variables alike, and these only stand between the parameters and the weighted moments.
        estimator.model.scaling_factor.update((variable, 0.02) for variable in self.variables)
        self.statistic = self._first = LinearStatistic(list(range(problem.n_beta)), problem.instruments.basis.T)

    @property
    def basis(self) -> Array:
        return self.statistic.rows[: self._size].T

    def use(self, basis: Array | None) -> None:
        """Other instruments, which may be fewer, or else the problem's own."""
        self.statistic, self._size = self._first, len(self.variables)
        if basis is not None:
            rows = np.pad(basis.T, ((0, self._size - basis.shape[1]), (0, 0)))
            self.statistic, self._size = LinearStatistic(self._first.places, rows), basis.shape[1]
        if (definition := self._estimator.demand.definition).statistic is not self.statistic:
            definition.restate(self.statistic)

    def sample(self) -> RowMoments:
        estimator, (basis, shock) = self._estimator, self.shock(self._estimator.inversion.utilities)
        included = estimator.problem.instruments.n_included if self.statistic is self._first else basis.shape[1]
        residuals = estimator.problem.effects.absorb(estimator.xi())
        return RowMoments(basis, residuals, included, partial(shock.slopes, values_of(estimator.parameters)))

    def shock(self, utilities: MeanUtilities) -> tuple[Array, Shock]:
        return self.basis, DemandShock(self._estimator.problem, utilities)

    def slopes(self) -> Array:
        return self.basis.T @ self._estimator.inversion.xi_slopes()

    def definitions(self) -> list[Any]:
        rows = self._estimator.demand.block.find_component("statistic.definition")
        return [] if rows is None else list(map(dict(rows.items()).get, range(self._size)))
