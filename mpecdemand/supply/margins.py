"""Margins, price less marginal cost, as a twice-differentiable function of the parameters.

They solve the conduct's first-order conditions r(parameters, margins) = constant + A margins = 0. By the implicit
function theorem their Jacobian is -inverse(A) dr/dparameters. The Hessian of weights'margins is that of
multipliers'r, where multipliers = -inverse(A') weights and the margins are taken as linear in the parameters.
"""

import weakref
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array, Mask
from mpecdemand.common.errors import NumericalError
from mpecdemand.common.smooth import Evaluation, EvaluationPoint, HessianSweep, Smooth
from mpecdemand.common.threads import map_blocks
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.effects import Effect
from mpecdemand.kernel.markets import Markets
from mpecdemand.supply.derivatives import ConditionDerivatives, MarginInputs
from mpecdemand.supply.games.factory import conduct_of
from mpecdemand.supply.systems import Systems


class OutsideDomain(NumericalError):
    """The parameters imply `fault`, such as "demand slopes upward", in the rows marked `bad`."""

    def __init__(self, fault: str, bad: Mask) -> None:
        super().__init__(fault, bad)
        self.fault = fault
        self.bad = bad

    def __str__(self) -> str:
        return f"At these parameters {self.fault} for {self.bad.sum():,} of {len(self.bad):,} products."


class Margins(Smooth):
    """The margins at which the observed prices meet the firms' first-order conditions, with one output for each row.

    x holds all the problem's parameters. The margins depend on those at `indices`: the price's betas, theta through
    `utilities`, and any estimated kappa. Their domain is where every product's demand slopes down.
    """

    uses_earlier_evaluation = True

    def __init__(self, problem: Problem, utilities: Smooth, effect: Effect) -> None:
        self.kappa = problem.indices_of("kappa")
        self.indices = [*effect.linear_indices, *range(problem.theta.start, problem.theta.stop), *self.kappa]
        super().__init__(len(problem.table), [utilities], self.indices)
        self.problem = problem
        self.effect = effect
        self.conduct = conduct_of(problem)
        # A search evaluates the same margins on fewer consumers, which are stacked in other blocks.
        self._derivatives = weakref.WeakKeyDictionary[Markets, ConditionDerivatives]()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_derivatives": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _derivatives=weakref.WeakKeyDictionary())

    def evaluate(self, point: EvaluationPoint) -> "SolvedMargins":
        """Solve the conditions, unless the latest evaluation already has the parameters that they depend on."""
        inverted = point.of(self.arguments[0])
        near = point.near(self)
        if near and near.arguments[0] is inverted and np.array_equal(point.x[self.indices], near.x[self.indices]):
            return near
        if inverted.markets not in self._derivatives:
            self._derivatives[inverted.markets] = self.conduct.derivatives(inverted.markets, self.effect)
        inputs = MarginInputs(point.x[self.effect.linear_indices], inverted, point.x[self.kappa])
        return SolvedMargins(self, point.x, inputs, self._derivatives[inverted.markets])

    def jacobian(self, at: Any) -> Array:
        jacobian = np.zeros((self.size, len(at.x)), order="F")
        jacobian[:, self.indices] = at.compact_jacobian
        return jacobian

    def jacobian_of_sums(self, at: Any, matrix: Any) -> Array:
        jacobian = np.zeros((matrix.shape[0], len(at.x)))
        jacobian[:, self.indices] = matrix @ at.compact_jacobian
        return jacobian

    def backward(self, at: Any, weights: Array, sweep: HessianSweep) -> None:
        multipliers = -at.solve(weights[:, None], transposed=True)[:, 0]
        hessian, adjoint = at.derivatives.hessian(at.inputs, multipliers, at.value, at.compact_jacobian)
        sweep.add_block(self.indices, hessian)
        sweep.add(at.arguments[0], adjoint)


class SolvedMargins(Evaluation):
    """The margins at one point, with the factorised first-order conditions that gave them."""

    def __init__(self, margins: Margins, x: Array, inputs: MarginInputs, derivatives: ConditionDerivatives) -> None:
        super().__init__(margins, x, [inputs.inverted])
        self.inputs = inputs
        self.derivatives = derivatives
        self._compact_jacobian: Array | None = None
        markets = inputs.inverted.markets

        def in_block(b: int) -> tuple[Array, Mask, Systems | None]:
            systems = derivatives.systems(inputs, b)
            solved = -systems.solve(systems.constant)[..., 0]
            return solved, systems.slopes_down, systems if b < markets.n_cached else None

        solved, slopes_down, systems = zip(*map_blocks(in_block, range(len(markets.blocks))), strict=True)
        self._systems: list[Systems | None] = list(systems)
        self.value = markets.stack(list(solved))
        upward = markets.stack(list(slopes_down)) == 0
        if upward.any():
            raise OutsideDomain("demand does not slope down", upward)
        if not np.isfinite(self.value).all():
            raise OutsideDomain("no margin meets the first-order conditions", ~np.isfinite(self.value))

    @property
    def compact_jacobian(self) -> Array:
        """The Jacobian, with a column for each parameter that the margins depend on."""
        if self._compact_jacobian is None:
            self._compact_jacobian = -self.solve(self.derivatives.jacobian(self.inputs, self.value))
        return self._compact_jacobian

    def solve(self, sides: Array, transposed: bool = False) -> Array:
        """Return the inverse of A, or of its transpose, times `sides`, which is (rows, columns)."""
        markets = self.inputs.inverted.markets

        def in_block(b: int) -> Array:
            systems = self._systems[b] or self.derivatives.systems(self.inputs, b)
            return systems.solve(markets.blocks[b].gather(sides), transposed)

        return markets.stack(map_blocks(in_block, range(len(markets.blocks))))

    def release(self) -> None:
        self._systems = [None] * len(self._systems)
