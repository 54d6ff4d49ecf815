"""Slower and surer inversions, for the markets that secant steps leave unsolved.

They rest on the potential

    F(delta) = sum_i w[i] * surplus[i] - sum_j S[j] * delta[j],

where S holds the observed shares. Its gradient is s - S, and it is convex if no weight is negative. So the solution is
its minimum, and a step that lowers it is progress, even from so far away that the errors in the shares say little.
"""

import numpy as np

from mpecdemand.common.arrays import Array, Mask
from mpecdemand.kernel.choices import Choices
from mpecdemand.kernel.inversion.target import EPSILON, Target
from mpecdemand.kernel.markets import block_choices
from mpecdemand.kernel.tastes import Tastes

# The most damped steps, each of which costs a factorisation. The limit is the time lost on a theta at which there is no
# solution, against the chance of giving up on one that has. It is lower when the target is not worth persevering with.
DAMPED_STEPS = 80
HASTY_DAMPED_STEPS = 30

# The damping is added to a Jacobian of log shares, whose diagonal is of order one. So the first step is nearly
# Newton's, while a singular Jacobian still gives a finite step.
FIRST_DAMPING = 1e-3

# The damping falls after an accepted step and rises after a rejected one. It rises faster than it falls, so that steps
# that are accepted and rejected in turn grow more cautious.
DAMPING_FALL = 0.2
DAMPING_RISE = 8.0

# Below the least damping, adding it to one changes next to nothing. At the greatest, a step is negligible already. The
# limits keep a long run of either outcome from needing as long a run to undo.
LEAST_DAMPING = 1e-15
GREATEST_DAMPING = 1e8

# A utility of size u is known only to EPSILON * u, and that error passes whole into the log shares. The rounding error
# is taken to be this much for each unit of delta, which allows for the several operations that make a utility.
ROUNDING_PER_UTILITY = 8 * EPSILON

# A market is solved if its error exceeds the tolerance by no more than this many such rounding errors. The margin is
# there because the error is the largest of many products', and utilities can be larger than delta.
ROUNDING_MARGIN = 8

# Past this size, a larger delta earns no larger allowance for rounding. Otherwise a delta that ran off to infinity
# would count as a solution. The allowance is thus at most 1.5e-8.
LARGEST_UTILITY = 1e6

# A share that has underflowed, or that negative weights have made negative, is raised to this. Its logarithm is then
# finite and still shows which way delta must go, and dividing by it does not overflow.
SMALLEST_SHARE = 1e-200

# The continuation takes this many stages for each factor of e in the spread, so that each raises the spread by less
# than a factor of two. More stages would give better starting points, but each is an inversion, so they are capped.
STAGES_PER_LOG = 2
MOST_STAGES = 30

# The random part of utility is taken to be at least this large, so that the first stage has at most half the spread.
LEAST_RANDOM_UTILITY = 2.0


def solve_hard_markets(target: Target, tastes: Tastes, theta: Array, delta: Array) -> tuple[Array, Mask]:
    """Try damped steps from `delta`, and then continuation in the markets where they fail.

    Return the stacked delta, and a mask of (markets,) that is true where neither found the solution.
    """
    delta, failed = _damped_newton(block_choices(target.block, tastes, theta, delta), target)
    if failed.any() and target.worth_persevering:
        harder = failed.copy()
        delta[harder], failed[harder] = _continuation(target.select(harder), tastes, theta)
    return delta, failed


def _damped_newton(choices: Choices, target: Target) -> tuple[Array, Mask]:
    """Take Levenberg's steps from the delta of `choices`. Return the last delta, and a mask of the unsolved markets.

    With J for the Jacobian of log shares, a step solves (J + damping * I) step = log S - log s. Little damping gives
    Newton's step, and much gives a short step in the direction of the contraction. Each market has its own damping,
    and accepts or rejects its own step.
    """
    block = target.block
    convex = bool((block.weights >= 0).all())
    potential, error = _potential_and_error(choices, target)
    damping = np.full((len(error), 1), FIRST_DAMPING)
    for _ in range(DAMPED_STEPS if target.worth_persevering else HASTY_DAMPED_STEPS):
        rounding = ROUNDING_PER_UTILITY * (1 + np.fmin(np.abs(choices.delta).max(axis=1), LARGEST_UTILITY))
        tolerance = target.tolerance + rounding * ROUNDING_MARGIN
        moving = error > tolerance
        if not (moving & np.isfinite(potential)).any():
            break

        choices.shares = np.where(block.present, np.maximum(choices.shares, SMALLEST_SHARE), 0)
        step = choices.factorised(damping)(target.log_gap(choices)[..., None])[..., 0]
        trial = choices.moved(choices.delta + np.nan_to_num(step) * moving[:, None])
        trial_potential, trial_error = _potential_and_error(trial, target)

        # Near its minimum the potential changes by less than its own rounding error, and then the error in the log odds
        # decides. That error decides alone if negative weights leave the potential without a minimum to seek.
        accepted = trial_error < error
        if convex:
            noise = rounding * (1 + np.abs(potential))
            accepted = (trial_potential < potential - noise) | (accepted & (trial_potential <= potential + noise))

        damping = damping * np.where(accepted, DAMPING_FALL, DAMPING_RISE)[:, None]
        damping = np.clip(damping, LEAST_DAMPING, GREATEST_DAMPING)
        potential = np.where(accepted, trial_potential, potential)
        error = np.where(accepted, trial_error, error)
        choices = trial if accepted.all() else choices.moved(np.where(accepted[:, None], trial.delta, choices.delta))
    return choices.delta.copy(), error > tolerance


def _potential_and_error(choices: Choices, target: Target) -> tuple[Array, Array]:
    """Return each market's potential F, and its largest error in log odds, which is infinite in place of NaN."""
    surplus = (choices.surplus * target.block.weights).sum(axis=(1, 2))
    potential = surplus - (target.shares * choices.delta).sum(axis=1)
    error = np.abs(target.odds_gap(choices)).max(axis=1)
    return potential, np.nan_to_num(error, nan=np.inf, posinf=np.inf)


def _continuation(target: Target, tastes: Tastes, theta: Array) -> tuple[Array, Mask]:
    """Solve a sequence of models that leads from the plain logit to this one. Return delta and the unsolved markets.

    Each stage multiplies the random part of utility by a `spread`. At zero the solution has a closed form. The spreads
    rise geometrically, from the one at which no random utility exceeds one, up to the true model's spread of one. Each
    stage starts on the line through the last two solutions.
    """
    block = target.block
    last_delta = target.logit_delta(tastes, theta, 0.0)
    last_spread = 0.0
    failed = np.ones(len(last_delta), dtype=bool)
    largest = np.abs(block.x @ tastes.coefficients(theta, block.variables)).max()
    if not np.isfinite(largest):
        return last_delta, failed

    largest = max(largest, LEAST_RANDOM_UTILITY)
    n_stages = min(MOST_STAGES, 2 + int(STAGES_PER_LOG * np.log(largest)))  # The two are the first and the last.
    spreads = np.geomspace(1 / largest, 1.0, n_stages)
    derivative = (
        target.logit_delta(tastes, theta) - last_delta
    )  # Of delta in the spread, from the closed form at first.
    for spread in spreads:
        guess = last_delta + (spread - last_spread) * derivative
        delta, failed = _damped_newton(block_choices(block, tastes, theta, guess, spread), target)
        # If no market could take even one step, a wider spread will be no easier.
        if failed.all() and spread < spreads[-1] and np.abs(delta - guess).max() == 0:
            break
        derivative = (delta - last_delta) / (spread - last_spread)
        last_delta = delta
        last_spread = spread
    return last_delta, failed
