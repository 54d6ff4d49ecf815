"""Finding the mean utilities that give the observed shares, in one block of markets.

Secant steps, from a reused factorisation if they need one, settle nearly every market.
The rest get damped steps that lower a convex potential, and those that still resist are reached by continuation from
the plain logit.
"""

from dataclasses import dataclass

import numpy as np

from mpecdemand.common.arrays import Array, Mask
from mpecdemand.kernel.blocks import Block
from mpecdemand.kernel.choices import Choices
from mpecdemand.kernel.factorisation import Solve
from mpecdemand.kernel.markets import block_choices
from mpecdemand.kernel.tastes import Tastes

EPSILON = float(np.finfo(float).eps)
TOLERANCE, HASTY_TOLERANCE = 2e-13, 1e-7
LONGEST_STEP = 4.0
NEWTON_STEPS, NEWTON_FACTORISATIONS, SLOW_RATE = 80, 5, 0.15
PATIENCE, FEW, MEMORY = 4, 0.1, 30
DAMPED_STEPS, HASTY_DAMPED_STEPS = 80, 30
LARGEST_UTILITY = 1e6  # Past this, rounding is no excuse for a miss.
SQUAREM_ROUNDS = 5000


@dataclass(frozen=True)
class Target:
    """The observed shares of a block."""

    block: Block
    shares: Array
    log_shares: Array
    log_outside: Array
    tolerance: Array
    hasty: bool  # For a search, which needs fewer digits and can do without the hardest points.

    @classmethod
    def of(cls, block: Block, shares: Array, hasty: bool = False) -> "Target":
        outside = block.total_weight - shares.sum(axis=1, keepdims=True)
        # An outside share is a difference, so a small one is known to few digits.
        tolerance = (HASTY_TOLERANCE if hasty else TOLERANCE) + 16 * EPSILON / outside[:, 0]
        return cls(block, shares, np.log(shares + block.absent), np.log(outside), tolerance, hasty)

    def select(self, chosen: Mask) -> "Target":
        return Target.of(self.block.select(chosen), self.shares[chosen], self.hasty)

    @property
    def worth_persevering(self) -> bool:
        """Negative weights void the proof that a solution exists."""
        return not self.hasty and bool((self.block.weights >= 0).all())

    def log_gap(self, choices: Choices) -> Array:
        return self.log_shares - np.log(choices.divisor)

    def odds_gap(self, choices: Choices) -> Array:
        """The error in log odds against the outside good, which is linear in delta for the plain logit."""
        return (self.log_gap(choices) - self.log_outside + np.log(choices.outside)) * self.block.present

    def logit_delta(self, tastes: Tastes, theta: Array, spread: float = 1.0) -> Array:
        """The (nested) logit's closed form, less the mean of the random part of utility."""
        block = self.block
        delta = self.log_shares - self.log_outside
        if block.nests is not None:
            rho = np.append(theta[tastes.n_tastes :], 0.0)[block.nests.rho_index]
            inner = self.log_shares
            for codes, level_rho in zip(block.nests.codes, rho, strict=True):
                together = codes[:, :, None] == codes[:, None]
                outer = np.log((together @ self.shares[..., None])[..., 0] + block.absent)
                delta, inner = delta - level_rho * (inner - outer), outer
        mean = tastes.coefficients(theta, block.variables) @ block.weights.mT / block.total_weight[..., None]
        return (delta - spread * (block.x @ mean)[..., 0]) * block.present


def newton(choices: Choices, target: Target, solve: Solve | None = None) -> tuple[Choices, Mask]:
    """Invert from the delta of `choices`, perhaps with a nearby factorisation. Also says which markets failed."""
    start, patience = choices.delta, PATIENCE if choices.block.nests is None else 0
    gap = target.odds_gap(choices)
    errors, factorisations = [np.abs(gap).max(axis=1)], 0
    secant = _Secant(solve, gap.shape) if solve is not None or patience else None
    for _ in range(NEWTON_STEPS):
        moving = (errors[-1] > target.tolerance) & np.isfinite(errors[-1])
        if not moving.any() or (secant is None and factorisations == NEWTON_FACTORISATIONS):
            break
        if secant is None:
            secant, factorisations, errors = _Secant(choices.factorised(), gap.shape), factorisations + 1, errors[-1:]
        step = secant.step(gap, target, moving)
        choices = choices.shifted(step)
        gap = target.odds_gap(choices)
        errors.append(np.abs(gap).max(axis=1))
        if len(errors) > patience + 1:
            slow = errors[-1] > np.maximum(SLOW_RATE * errors[-2 - patience], target.tolerance)
            # A few slow markets are better left to themselves than given a factorisation of the whole block.
            if slow.any() and (errors[-1] > target.tolerance).mean() <= FEW:
                break
            secant = None if slow.mean() > FEW or secant.full else secant
    error = errors[-1]
    failed = ~(error <= target.tolerance)
    if failed.any():
        delta = np.where(np.isfinite(error)[:, None], choices.delta, start)
        delta[failed], failed[failed.copy()] = _persevere(target.select(failed), choices, delta[failed])
        choices = choices.moved(delta)
    return choices, failed


class _Secant:
    """Broyden's updates to a factorisation, or else to the plain logit's inverse Jacobian, which is the identity."""

    def __init__(self, solve: Solve | None, shape: tuple[int, ...]) -> None:
        self._solve, self._count = solve, 0
        self._left, self._right = np.empty((2, shape[0], MEMORY, shape[1]))
        self._last: tuple[Array, Array, Array] | None = None

    @property
    def full(self) -> bool:
        return self._count == MEMORY

    def step(self, gap: Array, target: Target, moving: Mask) -> Array:
        way, k = gap, self._count
        if self._solve is not None:
            # Newton's step on log odds, written as a step on log shares.
            side = gap - (target.shares * gap).sum(axis=1, keepdims=True) / target.block.total_weight
            way = self._solve((side * target.block.present)[..., None])[..., 0]
        if k:
            way = way + ((self._right[:, :k] @ gap[..., None]).mT @ self._left[:, :k])[:, 0]
        if self._last is not None and k < MEMORY:
            last_gap, last_way, last_step = self._last
            change = last_gap - gap
            self._left[:, k] = left = last_step - last_way + way
            self._right[:, k] = right = change / (np.einsum("tj,tj->t", change, change)[:, None] + 1e-300)
            way, self._count = way + left * np.einsum("tj,tj->t", right, gap)[:, None], k + 1
        length = np.abs(way).max(axis=1, keepdims=True)
        step = np.where(moving[:, None] & (length < np.inf), way / np.maximum(length / LONGEST_STEP, 1), 0)
        self._last = gap, way, step
        return step


def _persevere(target: Target, model: Choices, delta: Array) -> tuple[Array, Mask]:
    delta, failed = _damped_newton(block_choices(target.block, model.tastes, model.theta, delta), target)
    if failed.any() and target.worth_persevering:
        delta[failed], failed[failed.copy()] = _continuation(target.select(failed), model.tastes, model.theta)
    return delta, failed


def _continuation(target: Target, tastes: Tastes, theta: Array) -> tuple[Array, Mask]:
    """Grow the random part of utility from almost nothing, extrapolating delta along the way."""
    block = target.block
    widest = np.abs(block.x @ tastes.coefficients(theta, block.variables)).max()
    last, last_spread = target.logit_delta(tastes, theta, 0.0), 0.0
    failed = np.ones(len(last), dtype=bool)
    if not np.isfinite(widest):
        return last, failed
    spreads = np.geomspace(1 / max(widest, 2.0), 1.0, min(30, 2 + int(2 * np.log(max(widest, 2.0)))))
    slope = target.logit_delta(tastes, theta) - last
    for spread in spreads:
        guess = last + (spread - last_spread) * slope
        delta, failed = _damped_newton(block_choices(block, tastes, theta, guess, spread), target)
        if failed.all() and spread < spreads[-1] and np.abs(delta - guess).max() == 0:
            break
        last, last_spread, slope = delta, spread, (delta - last) / (spread - last_spread)
    return last, failed


def _damped_newton(choices: Choices, target: Target) -> tuple[Array, Mask]:
    """Levenberg steps on log shares, accepted when expected utility less shares'delta falls."""
    block = target.block
    convex = bool((block.weights >= 0).all())

    def merit(trial: Choices) -> tuple[Array, Array]:
        potential = (trial.surplus * block.weights).sum(axis=(1, 2)) - (target.shares * trial.delta).sum(axis=1)
        return potential, np.nan_to_num(np.abs(target.odds_gap(trial)).max(axis=1), nan=np.inf, posinf=np.inf)

    potential, error = merit(choices)
    damping = np.full((len(error), 1), 1e-3)
    for _ in range(DAMPED_STEPS if target.worth_persevering else HASTY_DAMPED_STEPS):
        # Large utilities carry rounding errors of their own size into the log shares.
        rounding = 8 * EPSILON * (1 + np.fmin(np.abs(choices.delta).max(axis=1), LARGEST_UTILITY))
        moving = error > target.tolerance + rounding * 8
        if not (moving & np.isfinite(potential)).any():
            break
        # A share that has underflowed, or is negative, still shows which way its delta must go.
        choices.shares = np.where(block.present, np.maximum(choices.shares, 1e-200), 0)
        step = choices.factorised(damping)(target.log_gap(choices)[..., None])[..., 0]
        trial = choices.moved(choices.delta + np.nan_to_num(step) * moving[:, None])
        new_potential, new_error = merit(trial)
        noise = rounding * (1 + np.abs(potential))
        better = new_error < error
        if convex:
            better = (new_potential < potential - noise) | (better & (new_potential <= potential + noise))
        damping = np.clip(damping * np.where(better, 0.2, 8.0)[:, None], 1e-15, 1e8)
        potential, error = np.where(better, new_potential, potential), np.where(better, new_error, error)
        choices = trial if better.all() else choices.moved(np.where(better[:, None], trial.delta, choices.delta))
    return choices.delta.copy(), error > target.tolerance + rounding * 8


def contraction(choices: Choices, target: Target, solve: Solve | None = None) -> tuple[Choices, Mask]:
    """The contraction of Berry, Levinsohn and Pakes, accelerated by SQUAREM. It needs no factorisation."""
    block = target.block
    damping = 1.0
    if block.nests is not None:
        damping = min(1.0, 1 - choices.theta[choices.tastes.n_tastes :].max())

    def step(delta: Array) -> Array:
        return damping * target.log_gap(choices.moved(delta))

    delta, reach = choices.delta, np.ones((len(choices.delta), 1))
    for _ in range(SQUAREM_ROUNDS):
        first = step(delta)
        error = np.abs(first).max(axis=1) / damping
        failed = ~(error <= 0.1 * TOLERANCE + 4 * EPSILON * np.abs(delta).max(axis=1) / damping)
        if not (failed & np.isfinite(error)).any():
            break
        second = step(delta + first)
        bend = second - first
        ratio = np.sqrt((first**2).sum(axis=1, keepdims=True) / (bend**2).sum(axis=1, keepdims=True))
        length = np.clip(np.nan_to_num(ratio, nan=1.0), 1, reach)
        leap = delta + 2 * length * first + length**2 * bend
        leap += step(leap)
        sound = np.isfinite(leap).all(axis=1, keepdims=True)
        reach = np.where(sound, np.where(length == reach, 4 * reach, reach), 1)
        delta = np.where(failed[:, None], np.where(sound, leap, delta + first + second), delta)
    return choices.moved(delta), failed


METHODS = {"newton": newton, "contraction": contraction}
