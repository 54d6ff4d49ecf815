"""The moment blocks of the cost shock, of covariance restrictions and of innovations."""

import numpy as np

from mpecdemand.data.problem.timing import TimingMoments
from mpecdemand.estimators.gmm.blocks import MomentBlock, ShockMoments
from mpecdemand.estimators.reporting.report import Report
from mpecdemand.estimators.shocks.innovations import Innovation
from mpecdemand.estimators.shocks.shocks import Shocks
from mpecdemand.inference.parts import RowMoments

# If one equation's shocks are this many times the other's, 2SLS weights give the smaller a ten-thousandth of the
# weight.
LOPSIDED = 100
# Shocks this small mean that an equation fits exactly, as in a simulation without noise, so their ratio says nothing.
EXACT_FIT = 1e-6


def cost_unit(shocks: Shocks) -> float:
    """Return the rough size of the cost equation's left side: one for logarithms, and otherwise the mean price."""
    problem = shocks.problem
    if problem.supply is None or problem.supply.is_log:
        return 1.0
    return float(np.abs(problem.table.numbers(problem.spec.price)).mean())


class SupplyMoments(ShockMoments):
    """The cost instruments times the cost shock."""

    tests_supply = True

    def __init__(self, shocks: Shocks, room: int) -> None:
        supply = shocks.problem.supply
        assert supply is not None
        super().__init__(
            "supply",
            shocks,
            shocks.omega,
            supply.instruments.basis,
            supply.instruments.names,
            "The supply moments, `Q'omega`, where `omega` is the cost shock that the firms' conditions imply.",
            gross=shocks.gross_omega,
            n_included=supply.instruments.n_included,
            room=room,
            unit=cost_unit(shocks),
        )
        self._notes = supply.instruments.notes

    def annotate(self, report: Report, part: RowMoments) -> None:
        program = report.program
        of_demand, of_cost = np.std(program.evaluator.at(self.shocks.xi).value), np.std(part.residuals)
        by_default = getattr(program.options, "first_weights", None) is None and not report.problem.spec.surveys
        smaller, larger = sorted((of_demand, of_cost))
        if by_default and smaller > EXACT_FIT and larger > LOPSIDED * smaller:
            report.warn(
                f"The cost shocks are {of_cost / of_demand:.2g} times the size of the demand shocks, so the first "
                "step's 2SLS weights all but ignore one equation. Use first_weights='start', which no unit of money "
                "affects."
            )
        report.notes += self._notes


class CovarianceMoments(ShockMoments):
    """Instruments times xi * omega: the restriction that demand and cost shocks are uncorrelated."""

    tests_supply = True

    def __init__(self, shocks: Shocks) -> None:
        assert shocks.problem.supply is not None
        instruments = shocks.problem.supply.covariance_instruments
        formula = "The covariance restrictions, `Q'(xi omega)`."
        basis, names = instruments.basis, instruments.names
        super().__init__("covariance", shocks, shocks.product, basis, names, formula, unit=cost_unit(shocks))


class InnovationMoments(ShockMoments):
    """Instruments times the innovation of an AR(1) shock, or times its first difference."""

    def __init__(self, shocks: Shocks, timing: TimingMoments) -> None:
        symbol = "xi" if timing.side == "demand" else "omega"
        self.is_differenced = timing.kind == "differences"
        formula = (
            f"The timing moments, `Q'({symbol}_t - phi {symbol}_(t-1))`" + ", in differences" * self.is_differenced
        )
        unit = cost_unit(shocks) if timing.side == "supply" else 1.0
        innovation = Innovation(timing, shocks)
        super().__init__(
            timing.name, shocks, innovation, timing.basis, timing.names, f"{formula}.", n_rows=timing.n_rows, unit=unit
        )
        crossed = any(len(shocks.problem.parameters[p].index) > 1 for p in shocks.problem.indices_of("phi"))
        self.tests_supply = timing.side == "supply" or crossed

    def annotate(self, report: Report, part: RowMoments) -> None:
        caution = "Differenced innovations are correlated over time. Cluster by the unit, and use se='cluster'."
        clustered = report.program.options.error_kind.clustered  # type: ignore[attr-defined]
        if self.is_differenced and not clustered and caution not in report.cautions:
            report.warn(caution)


def supply_blocks(shocks: Shocks, room: int) -> list[MomentBlock]:
    """Return a block for the problem's supply side, its covariance restrictions and each set of timing moments."""
    problem = shocks.problem
    blocks: list[MomentBlock] = []
    if problem.supply is not None:
        blocks.append(SupplyMoments(shocks, room))
        if problem.supply.covariance_instruments.names:
            blocks.append(CovarianceMoments(shocks))
    if problem.timing:
        blocks += [InnovationMoments(shocks, timing) for timing in problem.timing.moments]
    return blocks
