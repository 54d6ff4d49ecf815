"""The first-order conditions, share + A margins = 0, written once for traced arrays and for Pyomo expressions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.demand.responses import View
from mpecdemand.kernel.traced import together

# Multiplies a matrix of weights on profits, as (markets, products, products), into a large array.
Multiply = Callable[[Array, Any], Any]


def margin_effects(view: View, ownership: Array, kappa: Any, margins: Any, multiply: Multiply) -> Any:
    """A margins: what each price does to its setter's profit through sales. `kappa` is None unless it is estimated."""
    lost = _owned(view, ownership, kappa, 1.0, view.probabilities * margins, multiply)
    if view.within is None:
        return (view.weighted * (margins - lost)).sum(axis=-1, keepdims=True)
    in_nest = _owned(view, ownership, kappa, together(view.block), view.within * margins, multiply)
    kept = margins / view.scale - in_nest * (1.0 / view.scale - 1.0)
    return (view.weighted * (kept - lost)).sum(axis=-1, keepdims=True)


def transposed_effects(view: View, ownership: Array, kappa: Any, multipliers: Array, multiply: Multiply) -> Any:
    """A'multipliers."""
    own = view.weighted * multipliers
    lost = view.probabilities * _owned(view, ownership.mT, kappa, 1.0, own, multiply)
    if view.within is not None:
        in_nest = view.within * _owned(view, ownership.mT, kappa, together(view.block), own, multiply)
        own = own / view.scale - in_nest * (1.0 / view.scale - 1.0)
    return (own - lost).sum(axis=-1, keepdims=True)


def _owned(view: View, ownership: Array, kappa: Any, pairs: Any, values: Any, multiply: Multiply) -> Any:
    own = multiply(ownership * pairs, values)
    if kappa is None:
        return own
    present = view.block.present
    return own + multiply((np.logical_and(present[:, :, None], present[:, None]) - ownership) * pairs, values) * kappa
