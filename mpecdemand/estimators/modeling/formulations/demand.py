"""What every formulation of the demand block does: tie a statistic of xi to the parameters, through the shares."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from mpecdemand.common.arrays import Array
from mpecdemand.estimators.modeling.expressions import Coefficients
from mpecdemand.estimators.modeling.inversion import Inversion
from mpecdemand.estimators.modeling.statistic import Statistic
from mpecdemand.estimators.modeling.variables import set_values, values_of
from mpecdemand.solver.bridge.nlp import Nlp


class Definition:
    """Components that make `outputs` equal to a statistic."""

    coefficients: Sequence[Coefficients] = ()

    def __init__(self, inversion: Inversion, statistic: Statistic, outputs: list[Any]) -> None:
        self.inversion, self.statistic, self.outputs = inversion, statistic, outputs

    def restate(self, statistic: Statistic) -> None:
        """Take the numbers of another statistic of the same shape. No component changes."""
        self.statistic = statistic

    def refresh(self) -> None:
        """Give the outputs the values that the parameters imply."""
        set_values(self.outputs, self.statistic.value(self.inversion.xi(self.statistic.places)))


class DemandBlock(ABC):
    """The Python side of `model.demand`. `delta` lists the mean utilities where they are variables."""

    name: str

    def __init__(self, block: Any, inversion: Inversion, statistic: Statistic, outputs: list[Any]) -> None:
        self.block, self.inversion = block, inversion
        self.delta: list[Any] = []
        self.definition = self._declare(statistic, outputs)
        self.extra_definitions: list[Definition] = []

    @abstractmethod
    def _declare(self, statistic: Statistic, outputs: list[Any]) -> Definition: ...

    @abstractmethod
    def define(self, block: Any, statistic: Statistic, outputs: list[Any]) -> Definition:
        """Make `outputs` equal to a statistic, by components on `block`."""

    def balance(self, program: Nlp, multipliers: Array, gradient: Array) -> bool:
        """Fill in the block's multipliers, given the rest of the Lagrangian's gradient in the statistic, if it can."""
        return False

    @property
    def coefficients(self) -> list[Coefficients]:
        return [own for definition in (self.definition, *self.extra_definitions) for own in definition.coefficients]

    def replace_shares(self, shares: Array) -> None:
        self.inversion.utilities.aim_at(shares)
        for definition in (self.definition, *self.extra_definitions):
            definition.restate(definition.statistic)

    def refresh(self) -> None:
        """Make the block feasible at the parameters' current values."""
        if self.delta:
            set_values(self.delta, self.inversion.delta())
        self.definition.refresh()

    def ipopt_options(self) -> dict[str, Any]:
        """With explicit deltas: an ordering for dense rows, and a cap of about 0.1 on the mean error in log shares."""
        return {"mumps_pivot_order": 6, "theta_max_fact": max(10.0, 0.1 * len(self.delta))} if self.delta else {}

    def solved_delta(self) -> Array:
        """Mean utilities as the solver left them."""
        return values_of(self.delta) if self.delta else self.inversion.delta()

    def adopt_solution(self) -> None:
        """Let later inversions start from the solver's own delta."""
        if self.delta:
            self.inversion.utilities.suggest(values_of(self.inversion.theta), values_of(self.delta))

    def forget(self) -> None:
        self.inversion.utilities.forget()
        self.definition.statistic.forget()
