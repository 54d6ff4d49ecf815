"""The default inversion: quasi-Newton steps on the log odds, which hand any market that they fail to the safeguards.

Factorising the Jacobian costs products squared for each consumer, whereas a step costs only products. So the steps
start from the identity, or from the last theta's factorisation, and improve it by secant updates. A new factorisation
is made only when they converge slowly.

The constants here decide only how fast a market is solved, and by which stage. Whether it counts as solved is decided
by the tolerance in `target`.
"""

import numpy as np

from mpecdemand.common.arrays import Array, Mask
from mpecdemand.kernel.choices import Choices
from mpecdemand.kernel.factorisation import Solve
from mpecdemand.kernel.inversion.safeguards import solve_hard_markets
from mpecdemand.kernel.inversion.target import Target

# The most that one step may change a mean utility, which multiplies odds by 55. Far from the solution, a Newton step
# can overshoot by any amount. The limit also keeps the factors that `Choices.shifted` accumulates from overflowing.
LONGEST_STEP = 4.0

# The most steps and new factorisations in one inversion. Near the solution a few of each are enough, so markets that
# need more are probably too far away for steps that nothing checks, and are better served by the safeguards.
MOST_STEPS = 80
MOST_FACTORISATIONS = 5

# A market is slow if its last PATIENCE + 1 steps have not cut its error to SLOW_RATE of what it was. Secant steps make
# uneven progress but are cheap in the mixed logit, so they are judged over several. These values trade more steps
# against an earlier factorisation.
SLOW_RATE = 0.15
PATIENCE = 4

# A factorisation is of the whole block. It is not made for this fraction of the markets or less, since solving those
# apart costs less.
FEW_MARKETS = 0.1

# The most secant updates to one factorisation. Each adds two vectors for every market, and work to every later step.
MOST_UPDATES = 30

# This keeps 0 / 0 out of the update of a market that has stopped moving, and is too small to change any other.
SMALLEST_DIVISOR = 1e-300


def newton(choices: Choices, target: Target, solve: Solve | None = None) -> tuple[Choices, Mask]:
    """Invert the shares, starting from the delta of `choices`, which must not be used afterward.

    `solve` may be a factorised Jacobian of log shares from a nearby point. Return the choices at the solution, and a
    mask of (markets,) that is true where every stage failed.
    """
    start = choices.delta
    choices, error = _secant_steps(choices, target, solve)
    failed = ~(error <= target.tolerance)  # Written so that NaN also fails.
    if not failed.any():
        return choices, failed
    # A market whose shares have overflowed or vanished goes back to its start. The others go on from where they are.
    delta = np.where(np.isfinite(error)[:, None], choices.delta, start)
    hard = failed.copy()
    delta[hard], failed[hard] = solve_hard_markets(target.select(hard), choices.tastes, choices.theta, delta[hard])
    return choices.moved(delta), failed


def _secant_steps(choices: Choices, target: Target, solve: Solve | None) -> tuple[Choices, Array]:
    """Step until every market is solved or more steps would not pay. Return the choices and each market's error."""
    gap = target.odds_gap(choices)
    errors = [np.abs(gap).max(axis=1)]  # Each market's, at every step since the last factorisation.
    factorisations = 0

    # With nests the identity is a poor inverse Jacobian, and each step exponentiates the utilities again. So those
    # models start with a factorisation, and get a new one after a single slow step.
    nested = choices.block.nests is not None
    patience = 0 if nested else PATIENCE
    secant = None if nested and solve is None else _Secant(solve, gap.shape)

    for _ in range(MOST_STEPS):
        moving = (errors[-1] > target.tolerance) & np.isfinite(errors[-1])
        if not moving.any():
            break
        if secant is None:
            if factorisations == MOST_FACTORISATIONS:
                break
            secant = _Secant(choices.factorised(), gap.shape)
            factorisations += 1
            errors = errors[-1:]

        choices = choices.shifted(secant.step(gap, target, moving))
        gap = target.odds_gap(choices)
        errors.append(np.abs(gap).max(axis=1))

        if len(errors) > patience + 1:
            slow = errors[-1] > np.maximum(SLOW_RATE * errors[-2 - patience], target.tolerance)
            if slow.any() and (errors[-1] > target.tolerance).mean() <= FEW_MARKETS:
                break
            if slow.mean() > FEW_MARKETS or secant.full:
                secant = None
    return choices, errors[-1]


class _Secant:
    """An approximate inverse H of each market's Jacobian of log odds in delta, which learns from every step.

    H starts from `solve`, a factorised Jacobian of log shares, or else from the identity, which is exact for the plain
    logit. If a step d lowered the gap by y, Broyden's second update makes H y equal d:

        H <- H + (d - H y) y' / (y'y).

    H is never formed. The two vectors of each update are kept instead. `shape` is (markets, products).
    """

    def __init__(self, solve: Solve | None, shape: tuple[int, ...]) -> None:
        n_markets, n_products = shape
        self._solve = solve
        self._n_updates = 0
        # Update k adds left[:, k] right[:, k]' to H.
        self._left, self._right = np.empty((2, n_markets, MOST_UPDATES, n_products))
        # The last call's gap, H times that gap, and the step that was taken.
        self._last: tuple[Array, Array, Array] | None = None

    @property
    def full(self) -> bool:
        """Whether there is no room for another update."""
        return self._n_updates == MOST_UPDATES

    def step(self, gap: Array, target: Target, moving: Mask) -> Array:
        """Update H with the outcome of the last step, and return the next: H times `gap`, as (markets, products).

        The step is shortened to `LONGEST_STEP`. It is zero in a market that is not `moving`, or if it is not finite.
        """
        direction = self._times(gap, target)
        if self._last is not None and not self.full:
            last_gap, last_direction, last_step = self._last
            change = last_gap - gap
            left = last_step - last_direction + direction  # This is d - H y, since H is linear.
            right = change / (np.einsum("tj,tj->t", change, change)[:, None] + SMALLEST_DIVISOR)
            self._left[:, self._n_updates] = left
            self._right[:, self._n_updates] = right
            self._n_updates += 1
            direction = direction + left * np.einsum("tj,tj->t", right, gap)[:, None]

        length = np.abs(direction).max(axis=1, keepdims=True)
        step = np.where(moving[:, None] & (length < np.inf), direction / np.maximum(length / LONGEST_STEP, 1), 0)
        self._last = gap, direction, step
        return step

    def _times(self, gap: Array, target: Target) -> Array:
        """Return H times `gap`, with the updates so far."""
        direction = gap
        if self._solve is not None:
            # If J is the Jacobian of log shares, that of log odds is (I + 1 s' / s[0]) J, and its inverse is
            # J^-1 (I - 1 s' / total weight). The observed shares stand in for s, which equals them at the solution.
            side = gap - (target.shares * gap).sum(axis=1, keepdims=True) / target.block.total_weight
            direction = self._solve((side * target.block.present)[..., None])[..., 0]
        if count := self._n_updates:
            direction = direction + ((self._right[:, :count] @ gap[..., None]).mT @ self._left[:, :count])[:, 0]
        return direction
