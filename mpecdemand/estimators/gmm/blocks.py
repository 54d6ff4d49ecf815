"""Moment blocks. GMM stacks them by name, and knows nothing else of them.

A block is a value that never changes. It gives its moments as a `Smooth` of the parameters, and says how a model
defines them, what their covariance needs, what their optimal instruments are, and what the summary should say of them.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from pyomo.core import Constraint
from pyomo.core.expr import SumExpression

from mpecdemand.common.arrays import Array
from mpecdemand.common.smooth import Smooth
from mpecdemand.common.smooth_algebra import WeightedSums, written_out
from mpecdemand.estimators.demand_program import DemandProgram
from mpecdemand.estimators.formulations.formulation import Statistic
from mpecdemand.estimators.reporting.report import Report
from mpecdemand.estimators.shocks.shocks import Shocks
from mpecdemand.inference.parts import MomentPart, RowMoments
from mpecdemand.solver.components.definitions import BoxDefinition, Definition
from mpecdemand.solver.components.evaluator import Evaluator
from mpecdemand.solver.components.expressions import Coefficients


class MomentBlock(ABC):
    """Some moments that belong together, which a model holds as the variables `<name>_moments`.

    Attributes
    ----------
    moments
        The moments as a function of the parameters, with a name for each. Other instruments may take the place of the
        first ones, so there may be spare outputs at the end, which are zero.
    size
        The number of moments in use.
    formula
        What they are, as a sentence with the formula between backticks.
    unit
        Their rough size, which scales their variables.
    """

    # Whether they rest on the firms' conduct, and so are among those that `fit.supply_test` tests.
    tests_supply = False
    # Whether their instruments are the optimal ones.
    is_optimal = False

    def __init__(self, name: str, moments: Smooth, size: int, formula: str, unit: float = 1.0) -> None:
        self.name = name
        self.moments = moments
        self.size = size
        self.formula = formula
        self.unit = unit

    def __deepcopy__(self, memo: object) -> Self:
        return self

    @property
    def label(self) -> str:
        """What a message calls the block."""
        return self.name.replace("_", " ")

    @abstractmethod
    def define(self, block: Any, program: DemandProgram, statistic: Statistic) -> Definition:
        """Add the components that make the statistic's variables equal to the moments."""

    @abstractmethod
    def sample(self, evaluator: Evaluator, parameters: Array) -> MomentPart:
        """Return the moments at some parameters, with what their covariance needs."""

    def with_optimal_instruments(self, bases: Mapping[str, Array]) -> Self:
        """Return the block with its optimal instruments, given those of each equation. By default it keeps its own."""
        return self

    def annotate(self, report: Report, part: Any) -> None:  # noqa: B027
        """Add the block's own tables, notes and warnings to a report. `part` is its sample at the estimates."""


class ShockMoments(MomentBlock):
    """The moments basis'shock, for any shock with one value for each row of the products table.

    Parameters
    ----------
    shock
        The residual, whose expectation given the instruments is zero.
    basis
        An orthonormal basis for the instruments, as (rows, instruments), with rows in the problem's market order.
    names
        The name of each instrument. Column k of the basis is what instrument k adds to those before it.
    gross
        A quicker shock with the same moments, if there is one.
    n_included
        How many of the first instruments are also regressors in the shock's equation.
    n_rows
        How many rows have a residual, if some have none.
    room
        The least number of variables, so that optimal instruments can take the place of these.
    """

    def __init__(
        self,
        name: str,
        shocks: Shocks,
        shock: Smooth,
        basis: Array,
        names: Sequence[str],
        formula: str = "",
        *,
        gross: Smooth | None = None,
        n_included: int = 0,
        n_rows: int | None = None,
        room: int = 0,
        unit: float = 1.0,
    ) -> None:
        self.shocks = shocks
        self.shock = shock
        self.basis = basis
        self.gross = gross or shock
        self.n_included = n_included
        self.n_rows = n_rows
        spares = [f"spare {k + 1}" for k in range(max(room, 1) - len(names))]
        formula = formula or f"The {name} moments: instruments times a residual."
        super().__init__(name, self._sums(basis, [*names, *spares]), basis.shape[1], formula, unit)

    def define(self, block: Any, program: DemandProgram, statistic: Statistic) -> Definition:
        if program.explicit is None:
            return BoxDefinition(block, program.evaluator, statistic.variables, statistic.smooth, statistic.doc)
        return _ShockRows(block, program.evaluator, statistic, written_out(self.shock, program.explicit.symbols))

    def sample(self, evaluator: Evaluator, parameters: Array) -> RowMoments:
        at = evaluator.at(self.shock, parameters)
        return RowMoments(self.basis, at.value, self.n_included, lambda: at.jacobian, n_rows=self.n_rows)

    def with_optimal_instruments(self, bases: Mapping[str, Array]) -> Self:
        if self.name not in bases:
            return self
        optimal = copy.copy(self)
        optimal.basis = bases[self.name]
        optimal.size = optimal.n_included = optimal.basis.shape[1]
        optimal.moments = self._sums(optimal.basis, self.moments.names)
        optimal.is_optimal = True
        return optimal

    def _sums(self, basis: Array, names: Sequence[str]) -> Smooth:
        spare = len(names) - basis.shape[1]
        return self.shocks.sums(np.pad(basis, ((0, 0), (0, spare))) if spare else basis, self.gross, names)


class _ShockRows(Definition):
    """Declares `rows`, in which each moment is its instrument times the residuals' Pyomo expressions."""

    def __init__(self, block: Any, evaluator: Evaluator, statistic: Statistic, residuals: np.ndarray) -> None:
        super().__init__(evaluator, statistic.variables, statistic.smooth)
        doc = "The orthonormal instruments."
        self.coefficients = [Coefficients(block, "instruments", self._matrix(), doc, statistic.constant)]
        block.rows = self.rows = Constraint(range(len(self.variables)), doc=statistic.doc)
        for r, instrument in enumerate(self.coefficients[0].symbols):
            terms = [z * residual for z, residual in zip(instrument.tolist(), residuals, strict=True)]
            block.rows[r] = self.variables[r] == SumExpression(terms)

    def load(self, smooth: Smooth) -> None:
        super().load(smooth)
        self.coefficients[0].load(self._matrix())

    def _matrix(self) -> Array:
        assert isinstance(self.smooth, WeightedSums)
        return self.smooth.matrix


class DemandMoments(ShockMoments):
    """Q'xi, where Q is an orthonormal basis for the instruments. `model.demand` defines them."""

    def __init__(self, shocks: Shocks, room: int = 0) -> None:
        instruments = shocks.problem.instruments
        super().__init__(
            "demand",
            shocks,
            shocks.xi,
            instruments.basis,
            instruments.names,
            "The demand moments, `m = Q'(delta - X beta)`, with `Q` the orthonormal instruments.",
            gross=shocks.gross_xi,
            n_included=instruments.n_included,
            room=room,
        )

    def weigh(self, columns: Array) -> Array:
        """Return the moments that each column would have if it were xi, with zeros for the spare ones."""
        return np.pad(self.basis.T @ columns, ((0, self.moments.size - self.size), (0, 0)))

    def annotate(self, report: Report, part: RowMoments) -> None:
        report.notes += report.problem.instruments.notes
