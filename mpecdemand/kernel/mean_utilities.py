"""Mean utilities as a twice-differentiable function of the taste parameters, through the share inversion.

delta(theta) solves s(delta, theta) = S in every market. By the implicit function theorem its Jacobian is
-(ds/ddelta)^-1 ds/dtheta. The Hessian of weights'delta is that of multipliers's(delta, theta) along the Jacobian,
where the multipliers solve (ds/ddelta)'multipliers = -weights.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import NumericalError
from mpecdemand.common.smooth import Evaluation, EvaluationPoint, HessianSweep, Smooth
from mpecdemand.common.threads import map_blocks
from mpecdemand.kernel.choices import Choices, LogitChoices
from mpecdemand.kernel.factorisation import Solve
from mpecdemand.kernel.inversion import METHODS, Target, newton
from mpecdemand.kernel.markets import Markets, block_choices

# A move of 3 in a mean utility multiplies the odds by 20. Past that, a linear prediction of delta is no better a start
# than the logit's closed form.
FAR_MOVE = 3.0
# What the closed form misses of a far move is cut to this length, which keeps the start's exponentials moderate.
LONGEST_CORRECTION = 30.0
# A trial point that would move a mean utility by this much is refused at once. Inverting there takes many iterations,
# and the line search rejects the point anyway.
WILD_MOVE = 200.0


class InversionError(NumericalError):
    """No mean utilities were found that give the observed shares in the markets with these indices."""

    def __init__(self, markets: Indices) -> None:
        super().__init__(markets)
        self.markets = markets

    def __str__(self) -> str:
        return f"The shares of {len(self.markets)} market(s) could not be inverted at these taste parameters."


@dataclass
class _BlockSolution:
    """One block's mean utilities at a theta. `choices` and `solve` are caches, kept only while memory allows."""

    theta: Array
    delta: Array  # (markets, products)
    choices: Choices | None = None
    solve: Solve | None = None  # The factorised Jacobian of log shares in delta.
    directions: Array | None = None  # The Jacobian of delta in theta, as (markets, products, parameters).


@dataclass
class UtilityAdjoint:
    """The adjoint of a function that depends on each consumer's utilities, and not on the mean utilities alone.

    `gradients` holds, by block, the function's gradient in those utilities, as (markets, products, consumers). They
    are summed over all the functions that share an inversion, so that their second-order terms take one pass. A block
    whose arrays are too large to hold is reduced at once, into `hessian`.
    """

    weights: Any = 0.0  # On the mean utilities, by row.
    gradients: dict[int, Array] = field(default_factory=dict)
    hessian: Any = 0.0

    __array_ufunc__ = None  # Makes NumPy hand `array + adjoint` to this class.

    def __add__(self, other: "UtilityAdjoint | Array") -> "UtilityAdjoint":
        if not isinstance(other, UtilityAdjoint):
            return UtilityAdjoint(self.weights + other, self.gradients, self.hessian)
        both = {b: self.gradients[b] + other.gradients[b] for b in self.gradients.keys() & other.gradients.keys()}
        gradients = self.gradients | other.gradients | both
        return UtilityAdjoint(self.weights + other.weights, gradients, self.hessian + other.hessian)

    __radd__ = __add__


class MeanUtilities(Smooth):
    """delta(theta), with one output for each product in each market.

    `method` names the inversion, and a `hasty` one has the looser tolerance that suffices for a search. Theta starts
    at the index `first` of x, so by default x is theta itself.
    """

    uses_earlier_evaluation = True

    def __init__(
        self, markets: Markets, shares: Array, method: str = "newton", hasty: bool = False, first: int = 0
    ) -> None:
        self.theta = slice(first, first + markets.tastes.n_theta)
        super().__init__(len(shares), inputs=range(self.theta.start, self.theta.stop))
        self.markets = markets
        self.shares = shares
        self.method = method
        self.hasty = hasty
        self._targets = [Target.of(block, block.gather(shares), hasty) for block in markets.blocks]

    def at(self, x: Array, near: Evaluation | None = None) -> "InvertedShares":
        inverted = super().at(x, near)
        assert isinstance(inverted, InvertedShares)
        return inverted

    def guess(self, theta: Array, delta: Array) -> Evaluation:
        """Return mean utilities that were found some other way, as a `near` for the next inversion to start from."""
        still = np.zeros((1, 1, len(theta)))
        blocks = [_BlockSolution(theta, block.gather(delta), directions=still) for block in self.markets.blocks]
        return _Start(self, blocks)

    def share_residual(self, theta: Array, delta: Array) -> float:
        """Return the largest gap between predicted and observed log shares, computed afresh."""
        with np.errstate(all="ignore"):
            return float(np.abs(np.log(self.markets.shares(theta, delta) / self.shares)).max())

    def evaluate(self, point: EvaluationPoint) -> "InvertedShares":
        """Invert the shares, starting from the last point that was differentiated. The same theta again is free."""
        theta = point.x[self.theta]
        near = point.near(self)
        if isinstance(near, InvertedShares) and np.array_equal(theta, near.theta):
            return near
        anchors = [] if near is None else near.anchors
        if point.trial and any(_largest_move(anchor, theta) > WILD_MOVE for anchor in anchors):
            raise NumericalError("The step in the taste parameters is too long.")
        if (theta[self.markets.tastes.n_tastes :] >= 1).any():
            raise NumericalError("A nesting parameter of one or more gives no shares.")
        for anchor in anchors:
            anchor.choices = None  # Makes room for the new point's.

        def invert(b: int) -> tuple[_BlockSolution, Indices]:
            return self._invert_block(b, theta, anchors[b] if anchors else None)

        outcomes = map_blocks(invert, range(len(self._targets)))
        failed = np.concatenate([markets for _, markets in outcomes])
        if len(failed):
            raise InversionError(np.sort(failed))
        return InvertedShares(self, point.x, [solution for solution, _ in outcomes], anchors)

    def _invert_block(self, b: int, theta: Array, anchor: _BlockSolution | None) -> tuple[_BlockSolution, Indices]:
        """Return one block's solution, and the markets in it that have none."""
        target, markets = self._targets[b], self.markets
        start, solve = self._starting_delta(target, theta, anchor)
        choices, failed = METHODS[self.method](block_choices(target.block, markets.tastes, theta, start), target, solve)
        solution = _BlockSolution(theta, choices.delta, choices if b < markets.n_cached else None)
        if solution.choices is None and not failed.any() and METHODS[self.method] is newton:
            # The choices will not be kept, and the Jacobian is nearly always wanted next.
            solve = choices.factorised()
            solution.directions = _directions(choices, solve)
            solution.solve = solve if b < markets.n_factorised else None
        return solution, target.block.markets[failed]

    def _starting_delta(
        self, target: Target, theta: Array, anchor: _BlockSolution | None
    ) -> tuple[Array, Solve | None]:
        """Return a start for one block, with the anchor's factorisation if the move is short enough to reuse it."""
        tastes = self.markets.tastes
        if anchor is None:
            return target.logit_delta(tastes, theta), None
        assert anchor.directions is not None
        move = anchor.directions @ (theta - anchor.theta)
        if not (np.abs(move).max(axis=1) > FAR_MOVE).any():
            return anchor.delta + move, anchor.solve
        # A far move mostly shifts the mean taste, which the closed form tracks exactly.
        shift = target.logit_delta(tastes, theta) - target.logit_delta(tastes, anchor.theta)
        correction = move - shift
        shortening = np.maximum(np.abs(correction).max(axis=1, keepdims=True) / LONGEST_CORRECTION, 1)
        return anchor.delta + shift + correction / shortening, None

    def jacobian(self, at: Any) -> Array:
        jacobian = np.zeros((self.size, len(at.x)), order="F")
        jacobian[:, self.theta] = at.theta_jacobian
        return jacobian

    def jacobian_of_sums(self, at: Any, matrix: Any) -> Array:
        jacobian = np.zeros((matrix.shape[0], len(at.x)))
        jacobian[:, self.theta] = matrix @ at.theta_jacobian
        return jacobian

    def backward(self, at: Any, weights: Array | UtilityAdjoint, sweep: HessianSweep) -> None:
        adjoint = weights if isinstance(weights, UtilityAdjoint) else UtilityAdjoint(weights)
        sweep.hessian[self.theta, self.theta] += at.theta_hessian(adjoint)


class _Start(Evaluation):
    """Mean utilities that serve as a start, and have not been checked."""

    def __init__(self, utilities: MeanUtilities, anchors: list[_BlockSolution]) -> None:
        super().__init__(utilities, anchors[0].theta)
        self.anchors = anchors


class InvertedShares(Evaluation):
    """The mean utilities that give the observed shares at one theta, with each block's choices there."""

    def __init__(
        self, utilities: MeanUtilities, x: Array, solutions: list[_BlockSolution], anchors: list[_BlockSolution]
    ) -> None:
        super().__init__(utilities, x)
        self.markets = utilities.markets
        self.shares = utilities.shares
        self.theta = solutions[0].theta
        self.value = self.markets.stack([solution.delta for solution in solutions])
        # Where the next inversion starts. A solver differentiates only the points that it accepts, so a rejected
        # trial point never becomes the start.
        self.anchors = anchors
        self._solutions = solutions
        self._theta_jacobian: Array | None = None

    @property
    def theta_jacobian(self) -> Array:
        """The derivative of delta in theta alone, as (products, taste parameters)."""
        if self._theta_jacobian is None:
            jacobian = self.markets.stack(map_blocks(self.directions, range(len(self._solutions))))
            if not np.isfinite(jacobian).all():
                raise NumericalError("The shares do not respond to mean utilities at these taste parameters.")
            self._theta_jacobian = jacobian
            self.anchors = self._solutions
        return self._theta_jacobian

    def choices(self, b: int) -> Choices:
        """Return the consumers' choices in block b."""
        solution = self._solutions[b]
        block = self.markets.blocks[b]
        return solution.choices or block_choices(block, self.markets.tastes, self.theta, solution.delta)

    def directions(self, b: int) -> Array:
        """Return the derivative of block b's delta in theta, as (markets, products, taste parameters)."""
        solution = self._solutions[b]
        if solution.directions is None:
            solution.directions = _directions(*self._factorised(b))
        return solution.directions

    def share_multipliers(self, weights: Array) -> Array:
        """Return the multipliers on the log share equations that make weights'delta stationary in delta."""

        def in_block(b: int) -> Array:
            return self._multipliers(b, self.markets.blocks[b].gather(weights))[1]

        return self.shares * self.markets.stack(map_blocks(in_block, range(len(self._solutions))))

    def utility_adjoint(self, b: int, gradient: Array) -> UtilityAdjoint:
        """Return the adjoint of a sum of block b's mixed-logit probabilities, given its gradient in the utilities."""
        if b < self.markets.n_cached:
            return UtilityAdjoint(gradients={b: gradient})
        return UtilityAdjoint(hessian=self._block_hessian(b, 0.0, gradient))

    def theta_hessian(self, adjoint: UtilityAdjoint) -> Array:
        """Return the Hessian in theta of the function that has this adjoint."""
        hessian = np.zeros((self.theta_jacobian.shape[1],) * 2) + adjoint.hessian
        weighted = bool(np.any(adjoint.weights))

        def in_block(b: int) -> Array:
            weights = self.markets.blocks[b].gather(adjoint.weights) if weighted else 0.0
            return self._block_hessian(b, weights, adjoint.gradients.get(b))

        blocks = range(len(self._solutions)) if weighted else sorted(adjoint.gradients)
        return hessian + np.sum(map_blocks(in_block, blocks), axis=0)

    def release(self) -> None:
        for solution in (*self._solutions, *self.anchors):
            solution.choices = None
            solution.solve = None

    def _block_hessian(self, b: int, weights: Any, gradient: Array | None) -> Array:
        if gradient is None:
            choices, multipliers = self._multipliers(b, weights)
            return choices.hessian_along(multipliers, self.directions(b))
        choices, multipliers = self._multipliers(b, weights + gradient.sum(axis=2))
        assert isinstance(choices, LogitChoices)
        gradient += choices.share_gradient(multipliers)
        return choices.hessian_from_gradient(gradient, self.directions(b))

    def _multipliers(self, b: int, weights: Array) -> tuple[Choices, Array]:
        """Return block b's choices, and the multipliers on its shares that cancel these weights on its delta."""
        choices, solve = self._factorised(b)
        return choices, -solve((weights / choices.divisor)[..., None])[..., 0]

    def _factorised(self, b: int) -> tuple[Choices, Solve]:
        solution = self._solutions[b]
        choices = self.choices(b)
        solve = solution.solve or choices.factorised()
        solution.choices = choices if b < self.markets.n_cached else None
        solution.solve = solve if b < self.markets.n_factorised else None
        return choices, solve


def _directions(choices: Choices, solve: Solve) -> Array:
    return -solve(choices.theta_jacobian() / choices.divisor[..., None])


def _largest_move(anchor: _BlockSolution, theta: Array) -> float:
    """Return the largest change in a block's mean utilities that the anchor's Jacobian predicts at theta."""
    assert anchor.directions is not None
    return float(np.abs(anchor.directions @ (theta - anchor.theta)).max())
