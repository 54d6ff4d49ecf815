"""A cache of whatever depends on how the markets are stacked, and on no parameter."""

import weakref
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from mpecdemand.kernel.markets import Markets

Value = TypeVar("Value")


class ByMarkets(Generic[Value]):
    """Keeps one value for each `Markets`, for as long as that lives. A value must not refer to its own `Markets`.

    One function may be evaluated on several: a search uses fewer consumers, and a refined integration rule more.
    """

    def __init__(self) -> None:
        self._values = weakref.WeakKeyDictionary[Markets, Value]()

    def __reduce__(self) -> tuple[Any, ...]:
        return ByMarkets, ()

    def get(self, markets: Markets, make: Callable[[], Value]) -> Value:
        """Return the value for these markets, making it if need be."""
        if markets not in self._values:
            self._values[markets] = make()
        return self._values[markets]
