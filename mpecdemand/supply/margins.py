"""Margins, price less marginal cost, as a twice-differentiable function of the parameters."""

import weakref
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array, Mask
from mpecdemand.common.errors import NumericalError
from mpecdemand.common.smooth import Evaluation, EvaluationPoint, HessianSweep, Smooth
from mpecdemand.common.threads import map_blocks
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.responses import marginal_utility
from mpecdemand.demand.system import Effect
from mpecdemand.kernel.choices import Choices
from mpecdemand.kernel.factorisation import diagonal
from mpecdemand.kernel.markets import Markets
from mpecdemand.supply.derivatives import LogitDerivatives, MarginInputs, TracedDerivatives
from mpecdemand.supply.ownership import Ownership
from mpecdemand.supply.systems import Systems, stacked_firms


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

    x holds all the problem's parameters. The margins depend on the price's betas, on theta through `utilities`, and on
    any estimated kappa. Their domain is where every product's demand slopes down.
    """

    uses_earlier_evaluation = True

    def __init__(self, problem: Problem, utilities: Smooth, effect: Effect) -> None:
        self.kappa = problem.places("kappa")
        self.indices = [*effect.linear_places, *range(problem.theta.start, problem.theta.stop), *self.kappa]
        super().__init__(len(problem.table), [utilities], self.indices)
        self.problem = problem
        self.effect = effect
        self.ownership = Ownership.in_model(problem, 0.0 if self.kappa else float(problem.spec.conduct))
        # What a share is divided by to make a quantity.
        self.deflators = np.ones(self.size) if effect.deflators is None else effect.deflators
        # A search evaluates the same margins on fewer consumers, which are stacked in other blocks.
        self._layouts = weakref.WeakKeyDictionary[Markets, _Layout]()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_layouts": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _layouts=weakref.WeakKeyDictionary())

    def evaluate(self, point: EvaluationPoint) -> "SolvedMargins":
        inverted, near = point.of(self.arguments[0]), point.near(self)
        if near and near.arguments[0] is inverted and np.array_equal(point.x[self.indices], near.x[self.indices]):
            return near
        if inverted.markets not in self._layouts:
            self._layouts[inverted.markets] = _Layout(self, inverted.markets)
        inputs = MarginInputs(point.x[self.effect.linear_places], inverted, point.x[self.kappa])
        return SolvedMargins(self, point.x, inputs, self._layouts[inverted.markets])

    def jacobian(self, at: Any) -> Array:
        jacobian = np.zeros((self.size, len(at.x)), order="F")
        jacobian[:, self.indices] = at.compact_jacobian
        return jacobian

    def jacobian_of_sums(self, at: Any, matrix: Any) -> Array:
        jacobian = np.zeros((matrix.shape[0], len(at.x)))
        jacobian[:, self.indices] = matrix @ at.compact_jacobian
        return jacobian

    def backward(self, at: Any, weights: Array, sweep: HessianSweep) -> None:
        inverted, deflators = at.arguments[0], self.deflators
        multipliers = -at.solve(weights[:, None], transposed=True)[:, 0] * deflators / inverted.shares
        hessian, adjoint = at.layout.derivatives.curvature(
            at.inputs, multipliers, at.value / deflators, at.compact_jacobian / deflators[:, None]
        )
        sweep.add_block(self.indices, hessian)
        sweep.add(inverted, adjoint)


class _Layout:
    """What the margins need of one stacking of the markets, and that no parameter changes."""

    def __init__(self, margins: Margins, markets: Markets) -> None:
        problem = margins.problem
        kind = LogitDerivatives if problem.nests is None and not problem.tastes.pairs else TracedDerivatives
        self.derivatives = kind(markets.blocks, markets.tastes, margins.effect, margins.ownership)
        self.firms: dict[int, Any] = {}
        self.owned: dict[int, Array] = {}


class SolvedMargins(Evaluation):
    """The margins at one point, with the factorised first-order conditions that gave them."""

    def __init__(self, margins: Margins, x: Array, inputs: MarginInputs, layout: _Layout) -> None:
        super().__init__(margins, x, [inputs.inverted])
        self.margins = margins
        self.inputs = inputs
        self.layout = layout
        self._compact_jacobian: Array | None = None
        markets = inputs.inverted.markets

        def in_block(b: int) -> tuple[Array, Array, Systems | None]:
            systems = self._systems_of(b)
            solved = -systems.solve(1 - markets.blocks[b].absent[..., None])[..., 0]
            return solved, systems.diagonal, systems if b < markets.n_cached else None

        solved, own_slopes, systems = zip(*map_blocks(in_block, range(len(markets.blocks))), strict=True)
        self._systems: list[Systems | None] = list(systems)
        self.value = markets.stack(list(solved))
        if (rising := ~(markets.stack(list(own_slopes)) < 0)).any():
            raise OutsideDomain("demand does not slope down", rising)
        if not np.isfinite(self.value).all():
            raise OutsideDomain("no margin meets the first-order conditions", ~np.isfinite(self.value))

    @property
    def compact_jacobian(self) -> Array:
        """The Jacobian, with a column for each parameter that the margins depend on."""
        if self._compact_jacobian is None:
            deflators = self.margins.deflators
            of_conditions = self.layout.derivatives.slopes(self.inputs, self.value / deflators)
            self._compact_jacobian = -self.solve(of_conditions * (deflators / self.inputs.inverted.shares)[:, None])
        return self._compact_jacobian

    def solve(self, sides: Array, transposed: bool = False) -> Array:
        """Return the inverse of the conditions' Jacobian in the margins, times each column of `sides`."""
        markets = self.inputs.inverted.markets

        def in_block(b: int) -> Array:
            return (self._systems[b] or self._systems_of(b)).solve(markets.blocks[b].gather(sides), transposed)

        return markets.stack(map_blocks(in_block, range(len(markets.blocks))))

    def release(self) -> None:
        self._systems = [None] * len(self._systems)

    def _systems_of(self, b: int) -> Systems:
        choices, margins = self.inputs.inverted.choices(b), self.margins
        problem = margins.problem
        if problem.spec.conduct or problem.stakes or problem.nests or margins.effect.deflators is not None:
            return Systems.by_market(choices.block, self._matrices(choices, b))
        if b not in self.layout.firms:
            self.layout.firms[b] = stacked_firms(margins.ownership.setters(choices.block))
        return Systems.by_firm(choices, self._marginal(choices), self.layout.firms[b])

    def _matrices(self, choices: Choices, b: int) -> Array:
        """A block's A, divided by the shares and with the identity in the padding."""
        block, effect, kappa = choices.block, self.margins.effect, self.inputs.kappa
        if (owned := self.layout.owned.get(b)) is None:
            owned = self.margins.ownership.matrix(block)
            if b < self.inputs.inverted.markets.n_cached:
                self.layout.owned[b] = owned
        matrices = choices.jacobian(self._marginal(choices)).mT
        matrices = matrices * (owned + kappa[0] * (1 - owned) if len(kappa) else owned)
        matrices /= choices.divisor[..., None]
        if effect.deflators is not None:
            prices = effect.deflators[block.rows]
            matrices *= prices[..., None] / prices[:, None]
            diagonal(matrices)[:] -= block.present / prices
        diagonal(matrices)[:] -= block.absent
        return matrices

    def _marginal(self, choices: Choices) -> Array:
        block, tastes, effect, at = choices.block, choices.tastes, self.margins.effect, self.inputs
        if effect.is_uniform and not tastes.pairs:
            block = block.trimmed(1, block.weights.shape[2])
        return marginal_utility(block, effect, at.beta[None, :, None], choices.coefficients, tastes, at.theta.item)
