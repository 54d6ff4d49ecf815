"""The mixed logit's probabilities as Pyomo expressions, in the shape that is cheapest to build and to differentiate.

This is the fast counterpart of `kernel.generic.choose` for one market without nests, and a test holds the two equal.
Pyomo's operators would make a chain of nodes for each product and consumer. Here each is one flat sum inside one
exponential, made directly from its terms, and terms that recur are shared.
"""

from typing import Any

import numpy as np
from pyomo.core.expr import ProductExpression, SumExpression

from mpecdemand.common.arrays import Array
from mpecdemand.solver.components.expressions import objects


def net_utilities(x: Array, coefficients: np.ndarray, delta: list[Any], inclusive: list[Any]) -> np.ndarray:
    """Return delta[j] + the sum over k of x[j, k] * coefficients[k, i], less inclusive[i], as (products, consumers)."""
    by_consumer = [-value for value in inclusive]
    # A characteristic that all products share, such as the constant, joins the consumer's own term.
    varies = (x != x[0]).any(axis=0)
    shared = [_times(float(x[0, k]), coefficients[k].tolist()) for k in np.flatnonzero(~varies) if x[0, k]]
    if shared:
        by_consumer = [SumExpression(list(terms)) for terms in zip(by_consumer, *shared, strict=True)]
    # Products with the same value of a characteristic share its terms, and a value of zero has none.
    terms_by_value = {
        k: {value: _times(value, coefficients[k].tolist()) for value in set(x[:, k].tolist()) if value}
        for k in np.flatnonzero(varies).tolist()
    }
    sums = []
    for mean_utility, values in zip(delta, x.tolist(), strict=True):
        columns = [by_value[values[k]] for k, by_value in terms_by_value.items() if values[k]]
        sums += [SumExpression([mean_utility, *terms]) for terms in zip(by_consumer, *columns, strict=True)]
    return objects(sums).reshape(len(x), -1)


def weighted_sum(weights: list[float], terms: list[Any]) -> Any:
    """Return the sum of weights[i] * terms[i]. Equal weights multiply the sum once."""
    if len(set(weights)) == 1:
        return ProductExpression((weights[0], SumExpression(terms)))
    return SumExpression([ProductExpression(pair) for pair in zip(weights, terms, strict=True)])


def _times(factor: float, terms: list[Any]) -> list[Any]:
    return terms if factor == 1 else [ProductExpression((factor, term)) for term in terms]
