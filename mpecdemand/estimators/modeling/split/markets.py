"""A problem's markets, dealt out to a cluster's workers in runs."""

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.parallel.shards import Each, Hosted, Shards
from mpecdemand.data.problem.parts import even_cuts, part_of
from mpecdemand.data.problem.problem import Problem
from mpecdemand.estimators.modeling.supply.old_margins import OutsideDomain
from mpecdemand.kernel.implicit import InversionError

MOST_ROWS = 250_000  # In one run, which bounds the largest message.


class SplitMarkets:
    """`part` is each run's own problem."""

    def __init__(self, problem: Problem, client: Any) -> None:
        self.problem, table = problem, problem.table
        self.shards = Shards(client, -(-len(table) // MOST_ROWS), len(table.markets.levels))
        self.cuts = even_cuts(problem, self.shards.count)
        self._starts = table.starts[self.cuts]
        cache = min(1.0, self.shards.n_workers / self.shards.count)
        self.part = self.shards.host(_settled, Each(self.part_of), cache)
        self._arrays = weakref.WeakValueDictionary[tuple[Any, ...], Hosted]()

    def __deepcopy__(self, memo: object) -> "SplitMarkets":
        return self

    def part_of(self, k: int) -> Problem:
        return part_of(self.problem, *self.cuts[k : k + 2])

    def rows_of(self, k: int) -> slice:
        return slice(*self._starts[k : k + 2])

    def by_row(self, values: Array) -> Each:
        return Each(lambda k: values[self.rows_of(k)])

    def keep(self, values: Array) -> Hosted:
        """Rows that are sent once, however many objects use them."""
        key = values.ctypes.data, values.shape, values.strides
        hosted = self._arrays.get(key) or self.shards.host(np.asarray, self.by_row(values))
        self._arrays[key] = hosted
        return hosted

    def run(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Each run's result. An error names its markets or rows as the whole problem counts them."""
        results = self.shards.run(function, *arguments)
        errors = {k: result for k, result in enumerate(results) if isinstance(result, Exception)}
        if failed := [self.cuts[k] + e.markets for k, e in errors.items() if isinstance(e, InversionError)]:
            raise InversionError(np.concatenate(failed))
        for first in errors.values():
            if not isinstance(first, OutsideDomain):
                raise first
            bad = np.zeros(len(self.problem.table), dtype=bool)
            for k, error in errors.items():
                bad[self.rows_of(k)] = getattr(error, "fault", None) == first.fault and getattr(error, "bad", False)
            raise OutsideDomain(first.fault, bad)
        return results

    def call(self, hosted: Hosted, method: str, *arguments: Any) -> list[Any]:
        return self.run(_call, hosted, method, *arguments)

    def total(self, hosted: Hosted, method: str, *arguments: Any) -> Array:
        return np.sum(self.call(hosted, method, *arguments), axis=0)

    def rows(self, hosted: Hosted, method: str, *arguments: Any) -> Array:
        return np.concatenate(self.call(hosted, method, *arguments))


class LastAnswer:
    """Spares a round trip when the same point is asked for twice."""

    def __init__(self) -> None:
        self._answers: dict[str, tuple[Array, Any]] = {}

    def __call__(self, name: str, point: Array, compute: Callable[[], Any]) -> Any:
        if name not in self._answers or not np.array_equal(self._answers[name][0], point):
            self._answers[name] = np.array(point), compute()
        return self._answers[name][1]


def _settled(part: Problem, cache: float) -> Problem:
    """A worker's runs share one budget for the choices that they keep."""
    part.markets.limit_cache(cache)
    return part


def _call(target: Any, method: str, *arguments: Any) -> Any:
    return getattr(target, method)(*arguments)
