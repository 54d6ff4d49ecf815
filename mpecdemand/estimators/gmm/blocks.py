"""Moment blocks. GMM stacks them, and knows nothing else of them."""

from abc import ABC, abstractmethod
from functools import partial
from typing import Any

import numpy as np
from pyomo.core import Var

from mpecdemand.common.arrays import Array
from mpecdemand.estimators.modeling.estimator import EstimatorModel
from mpecdemand.estimators.modeling.shocks.levels import Shocks
from mpecdemand.estimators.modeling.shocks.shock import Shock, Symbols
from mpecdemand.estimators.modeling.statistic import LinearStatistic
from mpecdemand.estimators.modeling.variables import values_of
from mpecdemand.inference.moments import Part, RowMoments


class MomentBlock(ABC):
    """The moments basis'shock, held by the variables `<name>_moments`.

    Other instruments may take the place of the first, so there can be `room` for more variables. The spare are zero.
    """

    is_linear = False  # In gamma, and in every beta but the price's.
    tests_supply = False  # Whether these are moments of the cost shock.

    def __init__(self, estimator: EstimatorModel, name: str, basis: Array, room: int = 0, unit: float = 1.0) -> None:
        self.estimator, self.name = estimator, name
        self.basis = self.first_basis = basis
        estimator.model.add_component(f"{name}_moments", variables := Var(range(max(basis.shape[1], room, 1))))
        self.variables = list(variables.values())
        # IPOPT damps all variables alike, and these only stand between the parameters and the weighted moments.
        estimator.model.scaling_factor.update((variable, 0.02 / unit) for variable in self.variables)

    @property
    def label(self) -> str:
        return self.name.replace("_", " ")

    @property
    def size(self) -> int:
        return self.basis.shape[1]

    @property
    def padded(self) -> Array:
        spare = len(self.variables) - self.size
        return np.pad(self.basis, ((0, 0), (0, spare))) if spare else self.basis

    @abstractmethod
    def shock(self, shocks: Shocks) -> Shock: ...

    def gross_shock(self, shocks: Shocks) -> Shock:
        """Any that has the same moments, and may be quicker."""
        return self.shock(shocks)

    def sums(self, shocks: Shocks) -> Shock:
        """The moments as a function of the parameters."""
        return shocks.summed(self.gross_shock(shocks), self.basis)

    @abstractmethod
    def sample(self) -> Part:
        """The moments at the model's parameters, with what their covariance needs."""

    def slopes(self) -> Array:
        """Their derivatives in every parameter."""
        return self.sums(self.estimator.shocks).slopes(values_of(self.estimator.parameters))

    def declare(self, symbols: Symbols | None) -> None:  # noqa: B027
        """Add the components that define the variables: rows in these symbols, or else a grey box."""

    def use(self, basis: Array | None) -> None:
        """Other instruments, or else the first."""
        self.basis = self.first_basis if basis is None else basis

    def refresh(self) -> None:  # noqa: B027
        """Give the variables the values that the parameters imply."""

    def definitions(self) -> list[Any]:
        """The row that defines each moment, where there are rows. Deactivating one leaves that moment out."""
        return []


class DemandMoments(MomentBlock):
    """Q'xi, where Q is an orthonormal basis for the instruments. The demand block defines them."""

    is_linear = True

    def __init__(self, estimator: EstimatorModel, room: int) -> None:
        super().__init__(estimator, "demand", estimator.problem.instruments.basis, room)
        self.statistic = self._first = LinearStatistic(list(range(estimator.problem.n_beta)), self.padded.T)

    def use(self, basis: Array | None) -> None:
        super().use(basis)
        self.statistic = self._first if basis is None else LinearStatistic(self._first.places, self.padded.T)
        if (definition := self.estimator.demand.definition).statistic is not self.statistic:
            definition.restate(self.statistic)

    def sample(self) -> RowMoments:
        estimator = self.estimator
        included = estimator.problem.instruments.n_included if self.statistic is self._first else self.size
        slopes = partial(estimator.shocks.xi.slopes, values_of(estimator.parameters))
        return RowMoments(self.basis, estimator.problem.effects.absorb(estimator.xi()), included, slopes)

    def shock(self, shocks: Shocks) -> Shock:
        return shocks.xi

    def gross_shock(self, shocks: Shocks) -> Shock:
        return shocks.gross_xi

    def definitions(self) -> list[Any]:
        rows = self.estimator.demand.block.find_component("statistic.definition")
        return [] if rows is None else list(map(dict(rows.items()).get, range(self.size)))
