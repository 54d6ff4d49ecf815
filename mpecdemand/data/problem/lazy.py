"""A value that is computed when it is first needed, and that several objects can share."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


class Lazy(Generic[Value]):
    """The result of `build(*arguments)`, computed on first use and then kept.

    A problem and its variants, such as `demand_only`, hold the same `Lazy` for whatever they have in common. The work
    is then done once, whichever of them asks first. `build` must be a module's own function, so that it can be pickled.
    """

    def __init__(self, build: Callable[..., Value], *arguments: Any) -> None:
        self._build = partial(build, *arguments)

    @cached_property
    def value(self) -> Value:
        """The result. If building it fails, the error is raised at every use."""
        return self._build()
