"""Margins, price less marginal cost, as a twice-differentiable function of the parameters."""

from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import NumericalError
from mpecdemand.common.threads import map_blocks
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.responses import marginal_utility
from mpecdemand.demand.system import Effect
from mpecdemand.estimators.modeling.supply.old_derivatives import LogitDerivatives, Point, TracedDerivatives
from mpecdemand.estimators.modeling.supply.old_systems import Systems, stacked_firms
from mpecdemand.kernel.choices import Choices
from mpecdemand.kernel.factorisation import diagonal
from mpecdemand.kernel.implicit import MeanUtilities
from mpecdemand.supply.ownership import Ownership


class OutsideDomain(NumericalError):
    """The parameters imply `fault`, such as "demand slopes upward", in the rows marked `bad`."""

    def __init__(self, fault: str, bad: np.ndarray) -> None:
        super().__init__(fault, bad)
        self.fault, self.bad = fault, bad

    def __str__(self) -> str:
        return f"At these parameters {self.fault} for {self.bad.sum():,} of {len(self.bad):,} products."


class Margins:
    """They depend on the parameters at `places`. Their domain is where every product's demand slopes down."""

    def __init__(self, problem: Problem, utilities: MeanUtilities, effect: Effect) -> None:
        self.problem, self.utilities, self.effect, kappa = problem, utilities, effect, problem.places("kappa")
        self.ownership = Ownership.in_model(problem, 0.0 if kappa else float(problem.spec.conduct))
        self._parts = effect.linear_places, problem.theta, kappa
        self.places = [*effect.linear_places, *range(problem.theta.start, problem.theta.stop), *kappa]
        self._derivatives: TracedDerivatives | None = None
        self._firms: dict[int, Any] = {}
        self._delta: Array | None = None
        self._margins: Array = np.empty(0)
        self._values, self._owned = np.empty(0), dict[int, Array]()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.problem, self.utilities, self.effect)

    @property
    def derivatives(self) -> TracedDerivatives:
        if self._derivatives is None or self._derivatives.markets is not self.utilities.markets:
            kind = (
                LogitDerivatives if self.problem.nests is None and not self.problem.tastes.pairs else TracedDerivatives
            )
            self._derivatives, self._owned, self._firms = kind(self.utilities, self.effect, self.ownership), {}, {}
        return self._derivatives

    def point(self, parameters: Array) -> Point:
        return Point(*(parameters[part].copy() for part in self._parts))

    def matrices(self, at: Point, b: int) -> Array:
        """A block's A, divided by the shares and with the identity in the padding."""
        choices = self.utilities.choices(b)
        block = choices.block
        if (owned := self._owned.get(b)) is None:
            owned = self.ownership.matrix(block)
            if b < self.utilities.markets.n_cached:
                self._owned[b] = owned
        marginal = self._marginal(at, choices)
        matrices = choices.jacobian(marginal).mT * (owned + at.kappa[0] * (1 - owned) if len(at.kappa) else owned)
        matrices /= choices.divisor[..., None]
        if self.effect.deflators is not None:
            prices = self.effect.deflators[block.rows]
            matrices *= prices[..., None] / prices[:, None]
            diagonal(matrices)[:] -= block.present / prices
        diagonal(matrices)[:] -= block.absent
        return matrices

    def values(self, parameters: Array) -> Array:
        at, markets = self.point(parameters), self.derivatives.markets
        delta = self.utilities(at.theta)
        if delta is self._delta and np.array_equal(parameters[self.places], self._values):
            return self._margins

        def in_block(b: int) -> tuple[Array, Array, Systems | None]:
            systems = self._systems_of(at, b)
            margins = -systems.solve(1 - markets.blocks[b].absent[..., None])[..., 0]
            return margins, systems.diagonal, systems if b < markets.n_cached else None

        margins, slopes, systems = zip(*map_blocks(in_block, range(len(markets.blocks))), strict=True)
        stacked = markets.stack(list(margins))
        if (rising := ~(markets.stack(list(slopes)) < 0)).any():
            raise OutsideDomain("demand does not slope down", rising)
        if not np.isfinite(stacked).all():
            raise OutsideDomain("no margin meets the first-order conditions", ~np.isfinite(stacked))
        self._at, self._delta, self._values, self._margins = at, delta, parameters[self.places], stacked
        self._systems: tuple[Systems | None, ...] = systems
        self._slopes: Array | None = None
        return stacked

    def _marginal(self, at: Point, choices: Choices) -> Array:
        block, tastes, effect = choices.block, choices.tastes, self.effect
        if effect.is_uniform and not tastes.pairs:
            block = block.trimmed(1, block.weights.shape[2])
        return marginal_utility(block, effect, at.beta[None, :, None], choices.coefficients, tastes, at.theta.item)

    def _systems_of(self, at: Point, b: int) -> Systems:
        choices, problem = self.utilities.choices(b), self.problem
        if problem.spec.conduct or problem.stakes or problem.nests or self.effect.deflators is not None:
            return Systems.by_market(choices.block, self.matrices(at, b))
        if b not in self._firms:
            self._firms[b] = stacked_firms(self.ownership.setters(choices.block))
        return Systems.by_firm(choices, self._marginal(at, choices), self._firms[b])

    def slopes(self, parameters: Array) -> Array:
        """With a column for each of `places`."""
        margins = self.values(parameters)
        if self._slopes is None:
            self._slopes = -self._solve(self.condition_slopes(self._at, margins))
        return self._slopes

    def curvature(self, parameters: Array, weights: Array) -> Array:
        """The Hessian of weights'margins in `places`."""
        moves = self.slopes(parameters)
        multipliers = -self._solve(weights[:, None], transposed=True)[:, 0]
        return self.condition_curvature(self._at, multipliers, self._margins, moves)

    @property
    def deflators(self) -> Array:
        """What a share is divided by to make a quantity."""
        return np.ones(len(self.utilities.shares)) if self.effect.deflators is None else self.effect.deflators

    def condition_slopes(self, at: Point, margins: Array) -> Array:
        """Of matrices @ margins, with the margins constant."""
        return self.derivatives.slopes(at, margins / self.deflators) * (self.deflators / self.utilities.shares)[:, None]

    def condition_curvature(self, at: Point, multipliers: Array, margins: Array, moves: Array) -> Array:
        own = multipliers * self.deflators / self.utilities.shares
        return self.derivatives.curvature(at, own, margins / self.deflators, moves / self.deflators[:, None])

    def _solve(self, sides: Array, transposed: bool = False) -> Array:
        markets = self.utilities.markets

        def in_block(b: int) -> Array:
            return (self._systems[b] or self._systems_of(self._at, b)).solve(
                markets.blocks[b].gather(sides), transposed
            )

        return markets.stack(map_blocks(in_block, range(len(markets.blocks))))
