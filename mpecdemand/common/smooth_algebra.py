"""Ways to build one `Smooth` from others. Each carries its own part of the chain rule."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.smooth import Evaluation, EvaluationPoint, HessianSweep, Smooth


def written_out(smooth: Smooth, symbols: Mapping[Smooth, Any]) -> np.ndarray:
    """Return a function as Pyomo objects: the variables that hold it if there are any, or else its expressions."""
    return symbols[smooth] if smooth in symbols else smooth.expressions(symbols)


class Inputs(Smooth):
    """Some elements of x, as they are."""

    def __init__(self, indices: Sequence[int]) -> None:
        super().__init__(len(indices), inputs=indices, linear=True)
        self.indices = list(indices)

    def value(self, at: Evaluation) -> Array:
        return at.x[self.indices]

    def jacobian(self, at: Evaluation) -> Array:
        jacobian = np.zeros((self.size, len(at.x)))
        jacobian[np.arange(self.size), self.indices] = 1
        return jacobian

    def jacobian_of_sums(self, at: Evaluation, matrix: Any) -> Array:
        jacobian = np.zeros((matrix.shape[0], len(at.x)))
        jacobian[:, self.indices] = matrix
        return jacobian


class WeightedSums(Smooth):
    """matrix @ argument + constant, for a dense or a sparse matrix. Moments are such sums of residuals."""

    def __init__(
        self, matrix: Any, argument: Smooth, constant: Array | float = 0.0, names: Sequence[Any] | None = None
    ) -> None:
        super().__init__(matrix.shape[0], [argument], linear=True, names=names)
        self.matrix = matrix
        self.constant = constant

    def value(self, at: Evaluation) -> Array:
        return self.matrix @ at.arguments[0].value + self.constant

    def jacobian(self, at: Evaluation) -> Array:
        return at.arguments[0].jacobian_of_sums(self.matrix)

    def backward(self, at: Evaluation, weights: Array, sweep: HessianSweep) -> None:
        sweep.add(at.arguments[0], self.matrix.T @ weights)


class Stacked(Smooth):
    """The outputs of several functions, one after another."""

    def __init__(self, parts: Sequence[Smooth]) -> None:
        names = [name for part in parts for name in part.names]
        super().__init__(len(names), parts, linear=True, names=names)
        self._ends = np.cumsum([part.size for part in parts])[:-1]

    def value(self, at: Evaluation) -> Array:
        return np.concatenate([part.value for part in at.arguments])

    def jacobian(self, at: Evaluation) -> Array:
        return np.vstack([part.jacobian for part in at.arguments])

    def backward(self, at: Evaluation, weights: Array, sweep: HessianSweep) -> None:
        for part, adjoint in zip(at.arguments, np.split(weights, self._ends), strict=True):
            sweep.add(part, adjoint)


class Product(Smooth):
    """The product of two functions, output by output."""

    def __init__(self, left: Smooth, right: Smooth) -> None:
        super().__init__(left.size, [left, right])

    def value(self, at: Evaluation) -> Array:
        left, right = at.arguments
        return left.value * right.value

    def jacobian(self, at: Evaluation) -> Array:
        left, right = at.arguments
        return left.jacobian * right.value[:, None] + right.jacobian * left.value[:, None]

    def backward(self, at: Evaluation, weights: Array, sweep: HessianSweep) -> None:
        left, right = at.arguments
        cross = left.jacobian.T @ (right.jacobian * weights[:, None])
        sweep.hessian += cross + cross.T
        sweep.add(left, weights * right.value)
        sweep.add(right, weights * left.value)

    def expressions(self, symbols: Mapping[Smooth, Any]) -> np.ndarray:
        left, right = self.arguments
        return written_out(left, symbols) * written_out(right, symbols)


class Substituted(Smooth):
    """A function in which some of its parts are replaced by others of the same size.

    The full formulation uses this to read the mean utilities from variables, in place of inverting the shares.
    `inputs` lists the elements of x that the result depends on.
    """

    def __init__(self, smooth: Smooth, substitutes: Mapping[Smooth, Smooth], inputs: Sequence[int]) -> None:
        super().__init__(smooth.size, inputs=inputs, names=smooth.names)
        self.smooth = smooth
        self.substitutes = dict(substitutes)

    def evaluate(self, point: EvaluationPoint) -> Any:
        return point.substituting(self.substitutes).of(self.smooth)
