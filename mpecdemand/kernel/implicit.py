"""Mean utilities as a twice-differentiable function of theta, through the share inversion."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import NumericalError
from mpecdemand.common.threads import map_blocks
from mpecdemand.kernel.choices import Choices, LogitChoices
from mpecdemand.kernel.factorisation import Solve
from mpecdemand.kernel.inversion import METHODS, Target, newton
from mpecdemand.kernel.markets import Markets, block_choices

FAR_MOVE = 3.0  # A predicted change in delta past this is no better a start than the logit's closed form.
WILD_MOVE = 200.0
STILL = 1e-3


def barely_moved(point: Array, weights: Array, last_point: Array, last_weights: Array) -> bool:
    near = (np.abs(point - last_point) <= STILL * np.abs(point)).all()
    return bool(near and np.abs(weights - last_weights).max() <= STILL * np.abs(weights).max())


class InversionError(NumericalError):
    def __init__(self, markets: Indices) -> None:
        super().__init__(markets)
        self.markets = markets

    def __str__(self) -> str:
        return f"The shares of {len(self.markets)} market(s) could not be inverted at these taste parameters."


@dataclass
class _State:
    """One block's solution. `choices` and `solve` are kept only while memory allows."""

    theta: Array
    delta: Array
    choices: Choices | None = None
    solve: Solve | None = None
    directions: Array | None = None


class MeanUtilities:
    """delta(theta). Each inversion starts from the last point that was differentiated, and repeats are free."""

    def __init__(self, markets: Markets, shares: Array, method: str = "newton", hasty: bool = False) -> None:
        self.markets, self.method, self.hasty = markets, method, hasty
        self.failures = 0
        self._pending: dict[int, Any] | None = None
        self.aim_at(shares)

    def aim_at(self, shares: Array) -> None:
        self.shares = shares
        self._targets = [Target.of(block, block.gather(shares), self.hasty) for block in self.markets.blocks]
        self.forget()

    def __reduce__(self) -> tuple[Any, ...]:
        return MeanUtilities, (self.markets, self.shares, self.method, self.hasty)

    def forget(self) -> None:
        """Drop the warm start, so that what follows does not depend on what came before."""
        self._states: list[_State] = []
        self._anchors: list[_State] = []
        self._delta: Array = np.empty(0)
        self._jacobian: Array | None = None
        self._bent: tuple[Array, Array, Array] | None = None  # The last Hessian, after its theta and unit weights.

    def release(self) -> None:
        """Free the large arrays, but keep the solution as a warm start."""
        for state in (*self._states, *self._anchors):
            state.choices = state.solve = None

    def suggest(self, theta: Array, delta: Array) -> None:
        """Start the next inversion from this solution, found some other way."""
        self.forget()
        for block in self.markets.blocks:
            self._anchors.append(_State(theta, block.gather(delta), directions=np.zeros((1, 1, len(theta)))))

    def __call__(self, theta: Array) -> Array:
        if not self._is_at(theta):
            theta = np.array(theta, dtype=float)
            if (theta[self.markets.tastes.n_tastes :] >= 1).any():
                raise NumericalError("A nesting parameter of one or more gives no shares.")
            for state in self._anchors:
                state.choices = None
            outcomes = map_blocks(lambda b: self._invert(b, theta), range(len(self._targets)))
            failed = np.concatenate([markets for _, markets in outcomes])
            if len(failed):
                self.failures += 1
                raise InversionError(np.sort(failed))
            self._states, self._jacobian = [state for state, _ in outcomes], None
            self._delta = self.markets.stack([state.delta for state in self._states])
        return self._delta

    def require_near(self, theta: Array) -> None:
        """Refuse a solver's trial point so far from its last one that inverting there would only waste time."""
        if self._anchors and not self._is_at(theta):
            step = theta - self._anchors[0].theta
            if any(
                np.abs(anchor.directions @ step).max() > WILD_MOVE
                for anchor in self._anchors
                if anchor.directions is not None
            ):
                raise NumericalError("The step in the taste parameters is too long.")

    def jacobian(self, theta: Array) -> Array:
        """The derivative of delta in theta, as (products, parameters)."""
        self(theta)
        if self._jacobian is None:
            jacobian = self.markets.stack(map_blocks(self.directions, range(len(self._states))))
            if not np.isfinite(jacobian).all():
                raise NumericalError("The shares do not respond to mean utilities at these taste parameters.")
            self._jacobian, self._anchors = jacobian, self._states
        return self._jacobian

    def hessian(self, theta: Array, weights: Array) -> Array:
        """The Hessian of weights'delta in theta. It is kept over a move so small that only last digits change."""
        self.jacobian(theta)
        if not (size := np.abs(weights).max()):
            return np.zeros((len(theta),) * 2)
        if self._pending is None and self._bent is not None and barely_moved(theta, weights / size, *self._bent[:2]):
            return size * self._bent[2]

        def in_block(b: int) -> Array:
            return self.block_hessian(b, self.markets.blocks[b].gather(weights))

        hessian = np.sum(map_blocks(in_block, range(len(self._states))), axis=0)
        self._bent = (np.array(theta), weights / size, hessian / size) if self._pending is None else None
        return hessian

    def block_hessian(self, b: int, weights: Array, gradient: Array | None = None) -> Array:
        """One block's part of `hessian`. In the mixed logit, `gradient` adds that of a sum of probabilities."""
        if self._pending is not None and b < self.markets.n_cached:
            earlier = self._pending.get(b, (0.0, None))
            if gradient is not None and earlier[1] is not None:
                gradient += earlier[1]
            self._pending[b] = earlier[0] + weights, earlier[1] if gradient is None else gradient
            return np.zeros((self.markets.tastes.n_theta,) * 2)
        choices, multipliers = self._multipliers(b, weights)
        if gradient is None:
            return choices.hessian_along(multipliers, self.directions(b))
        assert isinstance(choices, LogitChoices)
        gradient += choices.share_gradient(multipliers)
        return choices.curvature_along(gradient, self.directions(b))

    def jointly(self, curvature: Callable[[], Array], theta: slice) -> Array:
        """A Hessian with several parts that pass through delta, whose work is then done once for them all."""
        pending: dict[int, Any] = {}
        self._pending = pending
        try:
            hessian = curvature()
        finally:
            self._pending = None
        for own in map_blocks(lambda b: self.block_hessian(b, *pending[b]), sorted(pending)):
            hessian[theta, theta] += own
        return hessian

    def multipliers(self, theta: Array, weights: Array) -> Array:
        """The multipliers on log shares that make weights'delta stationary in delta."""
        self(theta)
        return self.shares * self.markets.stack(
            map_blocks(
                lambda b: self._multipliers(b, self.markets.blocks[b].gather(weights))[1], range(len(self._states))
            )
        )

    def _multipliers(self, b: int, weights: Array) -> tuple[Choices, Array]:
        choices, solve = self._factorised(b)
        return choices, -solve((weights / choices.divisor)[..., None])[..., 0]

    def residual(self, theta: Array, delta: Array) -> float:
        """The largest error in log shares, computed afresh."""
        with np.errstate(all="ignore"):
            return float(np.abs(np.log(self.markets.shares(theta, delta) / self.shares)).max())

    def _is_at(self, theta: Array) -> bool:
        return bool(self._states) and np.array_equal(theta, self._states[0].theta)

    def _invert(self, b: int, theta: Array) -> tuple[_State, Indices]:
        target, tastes = self._targets[b], self.markets.tastes
        start, solve = self._start(b, theta)
        choices, failed = METHODS[self.method](block_choices(target.block, tastes, theta, start), target, solve)
        state = _State(theta, choices.delta, choices if b < self.markets.n_cached else None)
        if state.choices is None and not failed.any() and METHODS[self.method] is newton:
            # The choices will not be kept, and the derivative is nearly always wanted next.
            state.directions = _directions(choices, solve := choices.factorised())
            state.solve = solve if b < self.markets.n_factorised else None
        return state, target.block.markets[failed]

    def _start(self, b: int, theta: Array) -> tuple[Array, Solve | None]:
        target, tastes = self._targets[b], self.markets.tastes
        if not self._anchors:
            return target.logit_delta(tastes, theta), None
        anchor = self._anchors[b]
        assert anchor.directions is not None
        move = anchor.directions @ (theta - anchor.theta)
        far = np.abs(move).max(axis=1, keepdims=True) > FAR_MOVE
        if not far.any():
            return anchor.delta + move, anchor.solve
        # Far moves mostly shift the mean taste, which the closed form tracks exactly.
        shift = target.logit_delta(tastes, theta) - target.logit_delta(tastes, anchor.theta)
        rest = move - shift
        return anchor.delta + shift + rest / np.maximum(np.abs(rest).max(axis=1, keepdims=True) / 30, 1), None

    def choices(self, b: int) -> Choices:
        """In one block, at the theta that was last inverted."""
        state = self._states[b]
        return state.choices or block_choices(self._targets[b].block, self.markets.tastes, state.theta, state.delta)

    def _factorised(self, b: int) -> tuple[Choices, Solve]:
        state, choices = self._states[b], self.choices(b)
        solve = state.solve or choices.factorised()
        state.choices = choices if b < self.markets.n_cached else None
        state.solve = solve if b < self.markets.n_factorised else None
        return choices, solve

    def directions(self, b: int) -> Array:
        state = self._states[b]
        if state.directions is None:
            state.directions = _directions(*self._factorised(b))
        return state.directions


def _directions(choices: Choices, solve: Solve) -> Array:
    return -solve(choices.theta_jacobian() / choices.divisor[..., None])
