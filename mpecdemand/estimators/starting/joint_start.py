"""From taste parameters to a whole start: regressions for the rest, where demand slopes down and costs are positive."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import NumericalError
from mpecdemand.common.linear_algebra import regress
from mpecdemand.common.smooth import Smooth, WarmStart
from mpecdemand.estimators.shocks.shocks import Shocks
from mpecdemand.estimators.starting.steepness import Levers
from mpecdemand.supply.margins import OutsideDomain

# Each rung of the ladder makes demand this much steeper, and halves the spread of the price coefficient. The rungs
# together span a factor of a thousand, which takes any plausible start to margins that are below the prices.
GROWTH = 1.6
RUNGS = 16
# The ladder starts where price * coefficient is -1 on average, an elasticity of about one. Where demand's own
# instruments say nothing of the price coefficient, it starts flatter, and every rung is compared.
FLATTEST = 0.25
# An AR(1) coefficient starts inside the range where the process is stationary.
LARGEST_PHI = 0.95


class JointStart:
    """Completes a start for a criterion with several kinds of moments. The parameters at `keep` stay as they are given.

    `criterion` ranks the candidates, and `guide` holds the plain moments that the AR(1) coefficients are fitted to.
    """

    def __init__(
        self, shocks: Shocks, criterion: Smooth, guide: Smooth, lower: Array, upper: Array, keep: Collection[int] = ()
    ) -> None:
        self.shocks = shocks
        self.problem = shocks.problem
        self.criterion = criterion
        self.guide = guide
        self.lower = lower
        self.upper = upper
        self.free = lower < upper
        self.free[list(keep)] = False

    def __call__(self, start: Array, warm_start: WarmStart) -> Array:
        """Complete a scout's start, if it has NaN in place of its linear parameters or the problem has none."""
        needed = np.isnan(start).any() or not self.problem.n_beta
        return self.from_tastes(np.nan_to_num(start), warm_start) if needed else start

    def from_tastes(self, values: Array, warm_start: WarmStart) -> Array:
        """Return the values with all but the tastes fitted.

        Raises `OutsideDomain` if no steepness of demand will do.
        """
        problem = self.problem
        values = self._with_beta(values.clip(self.lower, self.upper), range(problem.n_beta), warm_start)
        if problem.supply is None:
            return self._with_the_rest(values, warm_start)
        price = self.shocks.price_effect.linear_indices
        other_beta = [p for p in range(problem.n_beta) if p not in price]
        blind = len(problem.instruments.names) < self.free[: problem.n_beta].sum()
        candidates: list[tuple[float, Array]] = []
        fault: OutsideDomain | None = None
        for rung in self._ladder(values, blind):
            try:
                rung = self._with_the_rest(self._with_beta(rung, other_beta, warm_start), warm_start)
                candidates.append((np.sum(warm_start.evaluate(self.criterion, rung).value ** 2), rung))
            except OutsideDomain as error:
                fault = fault or error
            except NumericalError:
                if not candidates and fault is None:
                    raise
                break
            if candidates and not blind:
                break
        if not candidates:
            assert fault is not None
            raise fault
        return min(candidates, key=lambda candidate: candidate[0])[1]

    def _ladder(self, values: Array, blind: bool) -> Iterator[Array]:
        """Yield the values, and then ever steeper demand with ever less spread in the price coefficient."""
        yield values
        levers = Levers.of(self.shocks, self.free)
        for rung in range(1, RUNGS if levers.means or levers.spreads else 0):
            moved = values.copy()
            moved[levers.spreads] *= 0.5**rung
            for p, size in levers.means.items():
                if p in levers.logarithmic:
                    moved[p] += rung * np.log(GROWTH)
                else:
                    first = FLATTEST if blind else max(abs(values[p] * size), 1 / len(levers.means))
                    moved[p] = -first * GROWTH**rung / size
            yield moved.clip(self.lower, self.upper)

    def _with_beta(self, values: Array, indices: Sequence[int], warm_start: WarmStart) -> Array:
        free = [p for p in indices if self.free[p]]
        xi = warm_start.evaluate(self.shocks.xi, values).value
        step = _two_stage(self.problem.absorbed_x[:, free], xi, self.problem.instruments.basis)
        return self._moved(values, free, step)

    def _with_the_rest(self, values: Array, warm_start: WarmStart) -> Array:
        """Return the values with the cost coefficients fitted, and then any AR(1) coefficients that are still zero."""
        problem = self.problem
        if (supply := problem.supply) is not None:
            gamma = np.array(problem.indices_of("gamma"), dtype=int)
            omega = warm_start.evaluate(self.shocks.omega, values).value
            step = _two_stage(supply.absorbed_x[:, self.free[gamma]], omega, supply.instruments.basis)
            values = self._moved(values, gamma[self.free[gamma]], step)
        if phi := [p for p in problem.indices_of("phi") if self.free[p] and not values[p]]:
            at = warm_start.evaluate(self.guide, values)
            largest = LARGEST_PHI * problem.units[phi]
            values = self._moved(values, phi, (-regress(at.jacobian[:, phi], at.value)).clip(-largest, largest))
        return values

    def _moved(self, values: Array, indices: Any, step: Array) -> Array:
        moved = values.copy()
        moved[indices] += step
        return moved.clip(self.lower, self.upper)


def _two_stage(x: Array, y: Array, basis: Array) -> Array:
    """Return 2SLS coefficients on an orthonormal basis of instruments, or least squares where those are too few."""
    return regress(x, y) if basis.shape[1] < x.shape[1] else regress(basis.T @ x, y @ basis)
