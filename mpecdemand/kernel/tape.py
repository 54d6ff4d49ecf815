"""Exact first and second derivatives of array code in a few parameters.

Tangents run forward and adjoints backward. The Hessian of a weighted sum of outputs is then one product of tangents
for each nonlinear step, so no array ever carries two parameter axes. Every value has three axes.
"""

from collections.abc import Callable

import numpy as np

from mpecdemand.common.arrays import Array

Backward = Callable[[Array], None]


class Tape:
    def __init__(self, n_parameters: int) -> None:
        self.steps: list[tuple[Traced, Backward]] = []
        self.hessian = np.zeros((n_parameters, n_parameters))

    def run_backward(self, output: "Traced", weights: Array) -> Array:
        """The Hessian of weights'output, taking the leaves as linear. Each leaf is left holding its adjoint."""
        output.receive(weights)
        while self.steps:
            result, backward = self.steps.pop()
            if result.adjoint is not None:
                backward(result.adjoint)
        return self.hessian

    def add_curvature(self, left: Array, right: Array) -> None:
        if not len(left):
            return
        half = left.reshape(len(left), -1) @ right.reshape(len(right), -1).T
        self.hessian += half + half.T


class Traced:
    """An array with its derivatives, `tangent`, along a leading axis of parameters."""

    __array_ufunc__ = None  # Makes NumPy hand `array * traced` to us.

    def __init__(self, tape: Tape, value: Array, tangent: Array, backward: Backward | None = None) -> None:
        self.tape, self.value = tape, value
        self.tangent = np.broadcast_to(tangent, (len(tangent), *value.shape))
        self.adjoint: Array | None = None
        if backward is not None:
            tape.steps.append((self, backward))

    def receive(self, adjoint: Array) -> None:
        adjoint = np.broadcast_to(self._collapse(adjoint), self.value.shape)
        self.adjoint = adjoint if self.adjoint is None else self.adjoint + adjoint

    def _collapse(self, values: Array) -> Array:
        """Sum over the axes along which this array was broadcast."""
        axes = tuple(axis for axis in (-3, -2, -1) if self.value.shape[axis] == 1 < values.shape[axis])
        return values.sum(axis=axes, keepdims=True) if axes else values

    def linear(self, forward: Callable[[Array], Array], transpose: Callable[[Array], Array]) -> "Traced":
        return Traced(self.tape, forward(self.value), forward(self.tangent), lambda a: self.receive(transpose(a)))

    def _bilinear(self, other: "Traced", value: Array, tangent: Array, left: Callable, right: Callable) -> "Traced":
        def backward(adjoint: Array) -> None:
            self.receive(left(adjoint, other.value))
            other.receive(right(adjoint, self.value))
            self.tape.add_curvature(self.tangent, self._collapse(left(adjoint, other.tangent)))

        return Traced(self.tape, value, tangent, backward)

    def apply(self, value: Array, slope: Array, bend: Array) -> "Traced":
        """An elementwise function, given its value and first two derivatives."""

        def backward(adjoint: Array) -> None:
            self.receive(adjoint * slope)
            self.tape.add_curvature(self.tangent, self.tangent * (adjoint * bend / 2))

        return Traced(self.tape, value, self.tangent * slope, backward)

    def __add__(self, other: "Traced | Array | float") -> "Traced":
        if not isinstance(other, Traced):
            return Traced(self.tape, self.value + other, self.tangent, self.receive)

        def backward(adjoint: Array) -> None:
            self.receive(adjoint)
            other.receive(adjoint)

        return Traced(self.tape, self.value + other.value, self.tangent + other.tangent, backward)

    def __mul__(self, other: "Traced | Array | float") -> "Traced":
        if not isinstance(other, Traced):
            return self.linear(lambda v: v * other, lambda a: a * other)
        tangent = self.tangent * other.value + self.value * other.tangent
        return self._bilinear(other, self.value * other.value, tangent, np.multiply, np.multiply)

    def __matmul__(self, other: "Traced | Array") -> "Traced":
        if not isinstance(other, Traced):
            return self.linear(lambda v: v @ other, lambda a: a @ other.mT)
        tangent = self.tangent @ other.value + self.value @ other.tangent
        return self._bilinear(other, self.value @ other.value, tangent, lambda a, b: a @ b.mT, lambda a, b: b.mT @ a)

    def __rmatmul__(self, other: Array) -> "Traced":
        return self.linear(lambda v: other @ v, lambda a: other.mT @ a)

    def __neg__(self) -> "Traced":
        return self * -1.0

    def __sub__(self, other: "Traced | Array | float") -> "Traced":
        return self + -other

    def __rsub__(self, other: Array | float) -> "Traced":
        return -self + other

    def __pow__(self, n: "Traced | float") -> "Traced":
        if isinstance(n, Traced):
            return (self.log() * n).exp()
        value = self.value**n
        return self.apply(value, n * value / self.value, n * (n - 1) * value / self.value**2)

    def __truediv__(self, other: "Traced | Array | float") -> "Traced":
        return self * other**-1.0

    def __rtruediv__(self, other: Array | float) -> "Traced":
        return self**-1.0 * other

    __radd__, __rmul__ = __add__, __mul__

    @property
    def mT(self) -> "Traced":
        return self.linear(lambda v: v.mT, lambda a: a.mT)

    def sum(self, axis: int, keepdims: bool = True) -> "Traced":
        """Over a negative axis, which is always kept."""
        return self.linear(lambda v: v.sum(axis=axis, keepdims=True), lambda a: a)

    def dot(self, other: "Traced") -> "Traced":
        """The sum of their product over the middle axis, without the product's tangents."""
        tangent = np.einsum("ptji,tji->pti", self.tangent, other.value)
        tangent += np.einsum("ptji,tji->pti", other.tangent, self.value)
        value = np.einsum("tji,tji->ti", self.value, other.value)
        return self._bilinear(other, value[:, None], tangent[:, :, None], np.multiply, np.multiply)

    def exp(self) -> "Traced":
        value = np.exp(self.value)
        return self.apply(value, value, value)

    def log(self) -> "Traced":
        return self.apply(np.log(self.value), 1 / self.value, -1 / self.value**2)

    def solve(self, side: Array) -> "Traced":
        """The inverse of this matrix times a constant right-hand side."""
        inverse = np.linalg.inv(self.value)
        value = inverse @ side
        tangent = -inverse @ (self.tangent @ value)

        def backward(adjoint: Array) -> None:
            pulled = -inverse.mT @ adjoint
            self.receive(pulled @ value.mT)
            self.tape.add_curvature(self.tangent.mT @ pulled, tangent)

        return Traced(self.tape, value, tangent, backward)
