"""A problem's markets dealt out to a cluster's workers, and the one `Smooth` that is evaluated on them."""

import weakref
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.parallel.shards import Each, Hosted, Shards
from mpecdemand.common.smooth import Evaluation, EvaluationPoint, HessianSweep, Smooth, WarmStart
from mpecdemand.data.problem.parts import even_cuts, part_of
from mpecdemand.data.problem.problem import Problem
from mpecdemand.kernel.mean_utilities import InversionError
from mpecdemand.supply.margins import OutsideDomain

# The most rows in one shard. It bounds the largest message at some tens of megabytes.
MOST_ROWS = 250_000


class SplitMarkets:
    """Consecutive runs of markets, one for each shard.

    `cuts` holds the first market of each run, and then their count.
    """

    def __init__(self, problem: Problem, client: Any) -> None:
        table = problem.table
        self.shards = Shards(client, -(-len(table) // MOST_ROWS), len(table.markets.levels))
        self.cuts = even_cuts(problem, self.shards.count)
        self._starts = table.starts[self.cuts]
        self._parts: tuple[Problem, Hosted] | None = None
        self._arrays = weakref.WeakValueDictionary[tuple[Any, ...], Hosted]()

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def parts(self, problem: Problem) -> Hosted:
        """Return each run's own small problem. They are sent once, and again only if the integration rule changes."""
        if self._parts is None or self._parts[0] is not problem:
            # A worker's runs share one budget for the choices that they keep.
            budget = min(1.0, self.shards.n_threads / self.shards.count)
            cut = Each(lambda k: part_of(problem, *self.cuts[k : k + 2]))
            self._parts = problem, self.shards.host(_with_budget, cut, budget)
        return self._parts[1]

    def rows_of(self, k: int) -> slice:
        """Return the rows of the products table that are in shard k."""
        return slice(*self._starts[k : k + 2])

    def by_row(self, values: Array) -> Each:
        """Return an argument that gives each shard its own rows of an array."""
        return Each(lambda k: values[self.rows_of(k)])

    def keep(self, values: Array) -> Hosted:
        """Return each shard's rows of an array, which are sent once however many functions use them."""
        key = values.ctypes.data, values.shape, values.strides
        hosted = self._arrays.get(key) or self.shards.host(np.asarray, self.by_row(values))
        self._arrays[key] = hosted
        return hosted

    def run(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Return each shard's result. An error names its markets or rows as the whole problem counts them."""
        results = self.shards.run(function, *arguments)
        errors = {k: result for k, result in enumerate(results) if isinstance(result, Exception)}
        if not errors:
            return results
        if failed := [self.cuts[k] + error.markets for k, error in errors.items() if isinstance(error, InversionError)]:
            raise InversionError(np.concatenate(failed))
        first = next(iter(errors.values()))
        if not isinstance(first, OutsideDomain):
            raise first
        bad = np.zeros(self._starts[-1], dtype=bool)
        for k, error in errors.items():
            if isinstance(error, OutsideDomain) and error.fault == first.fault:
                bad[self.rows_of(k)] = error.bad
        raise type(first)(first.fault, bad)


class ShardInversions(Smooth):
    """An inversion of the shares on each shard. It has no outputs, and its evaluation holds the shards' warm starts.

    `original` is the inversion that the shards' functions were built on, and `actual` the one that stands in for it.
    """

    uses_earlier_evaluation = True

    def __init__(self, split: SplitMarkets, shares: Array, original: Hosted, actual: Hosted) -> None:
        super().__init__(0)
        self.split = split
        self.shares = shares
        self.original = original
        self.actual = actual

    def evaluate(self, point: EvaluationPoint) -> Evaluation:
        return point.near(self) or _ShardWarmStarts(self, point.x)

    def share_residual(self, theta: Array, delta: Array) -> float:
        """Return the largest gap between predicted and observed log shares, computed afresh."""
        return float(np.max(self.split.run(_share_residual, self.actual, theta, self.split.by_row(delta))))


class _ShardWarmStarts(Evaluation):
    def __init__(self, inversions: ShardInversions, x: Array) -> None:
        super().__init__(inversions, x)
        self.value = np.zeros(0)
        self.split = inversions.split
        self.hosted = self.split.shards.host(_warm_start, inversions.original, inversions.actual)

    def release(self) -> None:
        self.split.shards.release()


class OnShards(Smooth):
    """A function that each shard evaluates on its own markets. `hosted` is that function there.

    If it is `summed`, the shards' outputs add up, and only parameters and sums travel. Otherwise it has an output for
    each row, and the shards' rows are joined. `inputs` and `nonlinear_inputs` are those of the hosted function.
    """

    uses_earlier_evaluation = True

    def __init__(
        self,
        inversions: ShardInversions,
        hosted: Hosted,
        size: int,
        inputs: Sequence[int],
        nonlinear_inputs: Sequence[int],
        summed: bool,
        names: Sequence[Any] | None = None,
    ) -> None:
        super().__init__(size, [inversions], inputs, names=names)
        self.nonlinear_inputs = list(nonlinear_inputs)
        self.split = inversions.split
        self.hosted = hosted
        self.summed = summed

    def evaluate(self, point: EvaluationPoint) -> Evaluation:
        warm_starts, near = point.of(self.arguments[0]), point.near(self)
        if near and near.arguments[0] is warm_starts and np.array_equal(near.x[self.inputs], point.x[self.inputs]):
            return near  # This spares a round trip.
        at = Evaluation(self, point.x, [warm_starts])
        at.value = self._combined(self.split.run(_value, warm_starts.hosted, self.hosted, point.x, point.trial))
        return at

    def jacobian(self, at: Evaluation) -> Array:
        jacobian = np.zeros((self.size, len(at.x)), order="F")
        pieces = self.split.run(_jacobian, at.arguments[0].hosted, self.hosted, at.x, self.inputs)
        jacobian[:, self.inputs] = self._combined(pieces)
        return jacobian

    def backward(self, at: Evaluation, weights: Array, sweep: HessianSweep) -> None:
        given = weights if self.summed else self.split.by_row(weights)
        sweep.hessian += np.sum(self.split.run(_hessian, at.arguments[0].hosted, self.hosted, at.x, given), axis=0)

    def _combined(self, pieces: list[Array]) -> Array:
        return np.sum(pieces, axis=0) if self.summed else np.concatenate(pieces)


# These run on the workers.


def _with_budget(part: Any, budget: float) -> Any:
    part.markets.limit_cache(budget)
    return part


def _warm_start(original: Smooth, actual: Smooth) -> WarmStart:
    return WarmStart({original: actual})


def _share_residual(inversion: Any, theta: Array, delta: Array) -> float:
    return inversion.share_residual(theta, delta)


def _value(warm_start: WarmStart, smooth: Smooth, x: Array, trial: bool) -> Array:
    return warm_start.evaluate(smooth, x, trial).value


def _jacobian(warm_start: WarmStart, smooth: Smooth, x: Array, inputs: list[int]) -> Array:
    return warm_start.evaluate(smooth, x).jacobian[:, inputs]


def _hessian(warm_start: WarmStart, smooth: Smooth, x: Array, weights: Array) -> Array:
    return warm_start.evaluate(smooth, x).hessian(weights)
