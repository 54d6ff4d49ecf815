"""The inverse of the shares, worked out on the workers. Rows come back only for weights, errors and results."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError
from mpecdemand.data.problem.coarse import coarse_markets
from mpecdemand.data.problem.problem import Problem
from mpecdemand.estimators.modeling.shocks.levels import Shocks
from mpecdemand.estimators.modeling.split.markets import LastAnswer, SplitMarkets
from mpecdemand.kernel.implicit import InversionError, MeanUtilities


class SplitUtilities(MeanUtilities):
    """`consumers` asks for so many in each market, in place of them all."""

    def __init__(self, split: SplitMarkets, method: str, hasty: bool = False, consumers: int | None = None) -> None:
        self.split, self.shares, self.failures = split, split.problem.shares, 0
        self._arguments = method, hasty, consumers
        self.hosted, self._last = split.shards.host(_on_part, split.part, *self._arguments), LastAnswer()
        self.hosted_shocks = split.shards.host(Shocks, split.part, self.hosted)

    def __reduce__(self) -> tuple[Any, ...]:
        return SplitUtilities, (self.split, *self._arguments)

    @property
    def markets(self) -> NoReturn:  # type: ignore[override]
        raise InputError(
            "Economic quantities need every market in one process. Restrict the parameters themselves, or leave out "
            "split_markets."
        )

    def counting(self, compute: Callable[[], Array]) -> Array:
        """Any work that inverts the shares, with its failure counted."""
        try:
            return compute()
        except InversionError:
            self.failures += 1
            raise

    def __call__(self, theta: Array) -> Array:
        return self._last(
            "delta", theta, lambda: self.counting(lambda: self.split.rows(self.hosted, "__call__", theta))
        )

    def jacobian(self, theta: Array) -> Array:
        return self._last("jacobian", theta, lambda: self.split.rows(self.hosted, "jacobian", theta))

    def hessian(self, theta: Array, weights: Array) -> Array:
        return self.split.total(self.hosted, "hessian", theta, self.split.by_row(weights))

    def jointly(self, curvature: Callable[[], Array], theta: slice) -> Array:
        return curvature()

    def require_near(self, theta: Array) -> None:
        self.split.call(self.hosted, "require_near", theta)

    def residual(self, theta: Array, delta: Array) -> float:
        return float(np.max(self.split.call(self.hosted, "residual", theta, self.split.by_row(delta))))

    def suggest(self, theta: Array, delta: Array) -> None:
        self.split.call(self.hosted, "suggest", theta, self.split.by_row(delta))

    def forget(self) -> None:
        self._last = LastAnswer()
        self.split.call(self.hosted, "forget")

    def release(self) -> None:
        self.split.shards.release()

    def rebuild(self) -> None:
        """After the problem's consumers have changed."""
        self._last = LastAnswer()
        self.release()


def _on_part(part: Problem, method: str, hasty: bool, consumers: int | None) -> MeanUtilities:
    markets = part.markets if consumers is None else coarse_markets(part, consumers)
    markets.limit_cache(part.markets.cache)
    return MeanUtilities(markets, part.shares, method, hasty)
