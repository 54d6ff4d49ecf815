"""From taste parameters to a whole start: regressions for the rest, where demand slopes down and costs are positive."""

from collections.abc import Iterator, Sequence

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import NumericalError
from mpecdemand.common.linear_algebra import regress
from mpecdemand.estimators.modeling.least_squares import LeastSquares
from mpecdemand.estimators.modeling.shocks.levels import Shocks
from mpecdemand.estimators.modeling.supply.old_margins import OutsideDomain

GROWTH, RUNGS, FLATTEST = 1.6, 16, 0.25


class JointStart:
    """The parameters at `keep` stay as they are given."""

    def __init__(
        self, criterion: LeastSquares, shocks: Shocks, lower: Array, upper: Array, keep: Sequence[int] = ()
    ) -> None:
        self.criterion, self.shocks, self.problem, self.lower, self.upper = (
            criterion,
            shocks,
            shocks.problem,
            lower,
            upper,
        )
        self._free = lower < upper
        self._free[list(keep)] = False

    def from_tastes(self, values: Array) -> Array:
        """Raises `OutsideDomain` if no steepness of demand will do."""
        problem, every_beta = self.problem, range(self.problem.n_beta)
        values = self._with_beta(values.clip(self.lower, self.upper), every_beta)
        if problem.supply is None:
            return self._with_rest(values)
        price = self.shocks.margins.effect.linear_places
        # Without instruments for it, demand alone says nothing of the price coefficient, so every rung is compared.
        blind = len(problem.instruments.names) < self._free[: problem.n_beta].sum()
        found, fault = [], None
        for rung in self._ladder(values, FLATTEST if blind else 1.0):
            try:
                rung = self._with_rest(self._with_beta(rung, [p for p in every_beta if p not in price]))
                found.append((np.sum(self.criterion.residuals(rung) ** 2), rung))
            except OutsideDomain as error:
                fault = fault or error
            except NumericalError:
                if not found and fault is None:
                    raise
                break
            if found and not blind:
                break
        if not found:
            assert fault is not None
            raise fault
        return min(found, key=lambda pair: pair[0])[1]

    def _ladder(self, values: Array, least: float) -> Iterator[Array]:
        """The values, then ever steeper demand with ever less spread in the price coefficient."""
        yield values
        levers, spreads = self._levers()
        for rung in range(1, RUNGS if levers or spreads else 0):
            moved = values.copy()
            moved[spreads] *= 0.5 ** min(rung, 30)
            for p, reach in levers.items():
                if self.problem.parameters[p].logarithmic:
                    moved[p] += rung * np.log(GROWTH)
                else:
                    begun = least if least < 1 else max(abs(values[p] * reach), least / len(levers))
                    moved[p] = -begun * GROWTH**rung / reach
            yield moved.clip(self.lower, self.upper)

    def _levers(self) -> tuple[dict[int, float], list[int]]:
        """What sets the price coefficient's mean, each with its effect on price * coefficient; and what spreads it."""
        problem, effect = self.problem, self.shocks.margins.effect
        prices, population, tastes = problem.table.numbers(problem.spec.price), problem.population, problem.tastes
        levers = dict(zip(effect.linear_places, prices @ effect.linear[1] / len(prices), strict=True))
        reach = dict(zip(effect.random_places, prices @ effect.random[1] / len(prices), strict=True))
        means = np.append(
            np.zeros(population.n_nodes), population.demographics @ population.weights / population.weights.sum()
        )
        own = {
            problem.n_beta + p: reach[k] * means[v]
            for p, (k, v) in enumerate(zip(tastes.characteristic, tastes.variable, strict=True))
            if k in reach
        }
        for family in ("mu", "pi"):
            if not any(self._free[p] for p in levers):
                levers = {p: size for p, size in own.items() if problem.parameters[p].family == family}
        spreads = [
            p for p in (*own, *problem.places("kappa")) if p not in levers and problem.parameters[p].family != "mu"
        ]
        return {p: size for p, size in levers.items() if self._free[p] and size}, [p for p in spreads if self._free[p]]

    def _with_beta(self, values: Array, places: Sequence[int]) -> Array:
        problem = self.problem
        own = [p for p in places if self._free[p]]
        xi = self.shocks.xi.values(values)
        return self._moved(values, own, _two_stage(problem.absorbed_x[:, own], xi, problem.instruments.basis))

    def _with_rest(self, values: Array) -> Array:
        if (supply := self.problem.supply) is not None:
            gamma = np.array(self.problem.places("gamma"), dtype=int)
            x, omega = supply.absorbed_x[:, self._free[gamma]], self.shocks.omega.values(values)
            values = self._moved(values, gamma[self._free[gamma]], _two_stage(x, omega, supply.instruments.basis))
        if phi := [p for p in self.problem.places("phi") if self._free[p] and not values[p]]:
            units = self.problem.units[phi]
            values = self._moved(values, phi, self.criterion.fit(values, phi).clip(-0.95 * units, 0.95 * units))
        return values

    def _moved(self, values: Array, places: Sequence[int] | np.ndarray, step: Array) -> Array:
        moved = values.copy()
        moved[places] += step
        return moved.clip(self.lower, self.upper)


def _two_stage(x: Array, y: Array, basis: Array) -> Array:
    """Or plain least squares, where the instruments are too few."""
    return regress(x, y) if basis.shape[1] < x.shape[1] else regress(basis.T @ x, y @ basis)
