"""Finding the mean utilities that give the observed shares, in one block of markets.

Newton's method with a reused factorisation settles nearly every market. The rest get damped steps that lower a convex
potential, and those that still resist are reached by continuation from the plain logit.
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
TOLERANCE = 2e-13
LONGEST_STEP = 4.0
NEWTON_STEPS, NEWTON_FACTORISATIONS, SLOW_RATE = 40, 5, 0.15
DAMPED_STEPS = 80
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

    @classmethod
    def of(cls, block: Block, shares: Array) -> "Target":
        outside = block.total_weight - shares.sum(axis=1, keepdims=True)
        # An outside share is a difference, so a small one is known to few digits.
        tolerance = TOLERANCE + 16 * EPSILON / outside[:, 0]
        return cls(block, shares, np.log(shares + block.absent), np.log(outside), tolerance)

    def select(self, chosen: Mask) -> "Target":
        return Target.of(self.block.select(chosen), self.shares[chosen])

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
    start, block = choices.delta, target.block
    gap = target.odds_gap(choices)
    error = np.abs(gap).max(axis=1)
    factorisations = 0
    for _ in range(NEWTON_STEPS):
        moving = (error > target.tolerance) & np.isfinite(error)
        if not moving.any() or (solve is None and factorisations == NEWTON_FACTORISATIONS):
            break
        if solve is None:
            solve, factorisations = choices.factorised(), factorisations + 1
        # Newton's step on log odds, written as a step on log shares.
        side = (gap - (choices.shares * gap).sum(axis=1, keepdims=True) / block.total_weight) * block.present
        step = solve(side[..., None])[..., 0]
        length = np.abs(step).max(axis=1, keepdims=True)
        choices = choices.shifted(np.where(length < np.inf, step / np.maximum(length / LONGEST_STEP, 1), 0))
        gap = target.odds_gap(choices)
        error, previous = np.abs(gap).max(axis=1), error
        if (error > np.maximum(SLOW_RATE * previous, target.tolerance)).any():
            solve = None
    failed = ~(error <= target.tolerance)
    if failed.any():
        delta = np.where(np.isfinite(error)[:, None], choices.delta, start)
        delta[failed], failed[failed.copy()] = _persevere(target.select(failed), choices, delta[failed])
        choices = choices.moved(delta)
    return choices, failed


def _persevere(target: Target, model: Choices, delta: Array) -> tuple[Array, Mask]:
    delta, failed = _damped_newton(block_choices(target.block, model.tastes, model.theta, delta), target)
    if failed.any():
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
    for _ in range(DAMPED_STEPS):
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
