"""Automatic differentiation of array code, to second order, in a few parameters.

Write a formula with `Traced` arrays in place of NumPy's, and it yields its exact Jacobian and the exact Hessian of any
weighted sum of its entries. There are two passes.

Forward, each operation y = f(x) computes its value and its *tangent*, dy/dtheta = f'(x) dx/dtheta, for all the
parameters at once. The output's tangent is its Jacobian. The operation also records a step on the tape.

Backward, the steps run in reverse for the scalar L = sum(weights * output). Each has received the *adjoint* of its
result, dL/dy, and passes dL/dx = f'(x)' dL/dy to its inputs. By the chain rule,

    Hessian of L = sum over steps of (dx/dtheta)' (dL/dy . f''(x)) (dx/dtheta),

so a nonlinear step adds one product of tangents to the Hessian, and a linear step adds nothing. This gives what
forward-over-reverse differentiation gives, but without carrying tangents of the adjoints, and no array except the
Hessian has two axes of parameters.

Every value has three axes, usually (markets, products, consumers), and an axis of length one broadcasts. A tangent has
the parameters as a fourth axis in front. With no parameters the tangents are empty, and only values are computed.

For example, here is f(a, b) = a * exp(b) at (2, 0):

    tape = Tape(2)
    unit = np.eye(2).reshape(2, 2, 1, 1, 1)
    a = Traced(tape, np.full((1, 1, 1), 2.0), unit[0])
    b = Traced(tape, np.zeros((1, 1, 1)), unit[1])
    f = a * b.exp()
    f.tangent.ravel()                          # [1, 2]
    tape.run_backward(f, np.ones((1, 1, 1)))   # [[0, 1], [1, 2]]
"""

from collections.abc import Callable

import numpy as np

from mpecdemand.common.arrays import Array

# The backward pass of one operation. Given the adjoint of its result, it updates its inputs' adjoints and the Hessian.
Backward = Callable[[Array], None]

# For a product of two arrays: from the product's adjoint and one factor, the adjoint of the other factor.
FactorAdjoint = Callable[[Array, Array], Array]


class Tape:
    """The operations of one computation, in order, and the Hessian that running them backward accumulates.

    A tape runs backward once. It and its arrays refer to each other, so a caller that needs no Hessian clears `steps`,
    which frees the arrays without waiting for Python's garbage collector.
    """

    def __init__(self, n_parameters: int) -> None:
        self.steps: list[tuple[Traced, Backward]] = []
        self.hessian = np.zeros((n_parameters, n_parameters))

    def run_backward(self, output: "Traced", weights: Array) -> Array:
        """Return the Hessian of sum(weights * output), as (parameters, parameters), and empty the tape.

        The leaves are taken to be linear in the parameters. Each is left holding its adjoint, so for a leaf that is
        not linear, such as delta(theta), the caller adds the Hessian of sum(adjoint * leaf). To include more outputs
        in the sum, first let each `receive` its weights.
        """
        output.receive(weights)
        while self.steps:
            result, backward = self.steps.pop()
            if result.adjoint is not None:  # Otherwise the output does not depend on this step.
                backward(result.adjoint)
        return self.hessian

    def add_curvature(self, left: Array, right: Array) -> None:
        """Add H + H' to the Hessian, where H[p, q] = sum(left[p] * right[q]). Both arrays are shaped as tangents."""
        if len(left) == 0:
            return
        half = left.reshape(len(left), -1) @ right.reshape(len(right), -1).T
        self.hessian += half + half.T


class Traced:
    """An array of three axes with its derivatives in the tape's parameters.

    `tangent[p]` is the derivative of `value` in parameter p. `adjoint` has the shape of `value`, and is None until the
    backward pass reaches it. An array that is made without `backward` is a leaf: an input of the computation.

    Arithmetic works as in NumPy, with other traced arrays or with constants.
    """

    __array_ufunc__ = None  # This makes NumPy leave `array * traced` to our reflected operators.

    def __init__(self, tape: Tape, value: Array, tangent: Array, backward: Backward | None = None) -> None:
        self.tape = tape
        self.value = value
        self.tangent = np.broadcast_to(tangent, (len(tangent), *value.shape))
        self.adjoint: Array | None = None
        if backward is not None:
            tape.steps.append((self, backward))

    def receive(self, adjoint: Array) -> None:
        """Add one contribution to the adjoint. An array gets one from each operation that used it."""
        adjoint = np.broadcast_to(self._collapse(adjoint), self.value.shape)
        self.adjoint = adjoint if self.adjoint is None else self.adjoint + adjoint

    def _collapse(self, values: Array) -> Array:
        """Sum `values` over the axes along which this array was broadcast, since a sum is the transpose of that."""
        axes = tuple(axis for axis in (-3, -2, -1) if self.value.shape[axis] == 1 and values.shape[axis] > 1)
        return values.sum(axis=axes, keepdims=True) if axes else values

    # Nearly every operation is of one of three kinds: linear, a product of two traced arrays, or elementwise.

    def linear(self, forward: Callable[[Array], Array], transpose: Callable[[Array], Array]) -> "Traced":
        """Return a linear function of this array, given the function and its transpose.

        `forward` is applied to both the value and the tangent, so it must count axes from the end.
        """

        def backward(adjoint: Array) -> None:
            self.receive(transpose(adjoint))

        return Traced(self.tape, forward(self.value), forward(self.tangent), backward)

    def _bilinear(
        self, other: "Traced", value: Array, tangent: Array, to_self: FactorAdjoint, to_other: FactorAdjoint
    ) -> "Traced":
        """Record a product B(self, other) that is linear in each factor, given its value and tangent.

        `to_self(adjoint, other)` is the adjoint of this factor, and `to_other(adjoint, self)` that of the other. The
        second derivative in parameters p and q is B(d_p self, d_q other), plus the same with p and q exchanged.
        """

        def backward(adjoint: Array) -> None:
            self.receive(to_self(adjoint, other.value))
            other.receive(to_other(adjoint, self.value))
            self.tape.add_curvature(self.tangent, self._collapse(to_self(adjoint, other.tangent)))

        return Traced(self.tape, value, tangent, backward)

    def apply(self, value: Array, derivative: Array, second_derivative: Array) -> "Traced":
        """Return an elementwise function of this array, given its value and first two derivatives at each entry."""

        def backward(adjoint: Array) -> None:
            self.receive(adjoint * derivative)
            # The term is symmetric already, and is halved because `add_curvature` adds its transpose.
            self.tape.add_curvature(self.tangent, self.tangent * (adjoint * second_derivative / 2))

        return Traced(self.tape, value, self.tangent * derivative, backward)

    def __add__(self, other: "Traced | Array | float") -> "Traced":
        if not isinstance(other, Traced):
            return Traced(self.tape, self.value + other, self.tangent, self.receive)

        def backward(adjoint: Array) -> None:
            self.receive(adjoint)
            other.receive(adjoint)

        return Traced(self.tape, self.value + other.value, self.tangent + other.tangent, backward)

    def __mul__(self, other: "Traced | Array | float") -> "Traced":
        if not isinstance(other, Traced):
            return self.linear(lambda array: array * other, lambda adjoint: adjoint * other)
        tangent = self.tangent * other.value + self.value * other.tangent
        return self._bilinear(other, self.value * other.value, tangent, np.multiply, np.multiply)

    def __matmul__(self, other: "Traced | Array") -> "Traced":
        if not isinstance(other, Traced):
            return self.linear(lambda array: array @ other, lambda adjoint: adjoint @ other.mT)
        tangent = self.tangent @ other.value + self.value @ other.tangent
        return self._bilinear(
            other,
            self.value @ other.value,
            tangent,
            to_self=lambda adjoint, right: adjoint @ right.mT,
            to_other=lambda adjoint, left: left.mT @ adjoint,
        )

    def __rmatmul__(self, other: Array) -> "Traced":
        return self.linear(lambda array: other @ array, lambda adjoint: other.mT @ adjoint)

    def __neg__(self) -> "Traced":
        return self * -1.0

    def __sub__(self, other: "Traced | Array | float") -> "Traced":
        return self + -other

    def __rsub__(self, other: Array | float) -> "Traced":
        return -self + other

    def __pow__(self, n: "Traced | float") -> "Traced":
        """Raise each entry to a power. The derivatives divide by the entries, so none may be zero."""
        if isinstance(n, Traced):
            return (self.log() * n).exp()
        value = self.value**n
        return self.apply(value, n * value / self.value, n * (n - 1) * value / self.value**2)

    def __truediv__(self, other: "Traced | Array | float") -> "Traced":
        return self * other**-1.0

    def __rtruediv__(self, other: Array | float) -> "Traced":
        return self**-1.0 * other

    __radd__ = __add__
    __rmul__ = __mul__

    @property
    def mT(self) -> "Traced":
        """The array with its last two axes exchanged, as in NumPy."""
        return self.linear(lambda array: array.mT, lambda adjoint: adjoint.mT)

    def sum(self, axis: int, keepdims: bool = True) -> "Traced":
        """Sum over an axis, which must be negative so that it means the same for the value and the tangent.

        The axis is always kept. `keepdims` is accepted only so that one formula serves NumPy's arrays and these.
        """
        # The transpose of a sum is a broadcast, which `receive` does.
        return self.linear(lambda array: array.sum(axis=axis, keepdims=True), lambda adjoint: adjoint)

    def dot(self, other: "Traced") -> "Traced":
        """Return `(self * other).sum(axis=-2)`, without making the product's tangent, which is the largest array."""
        tangent = np.einsum("ptji,tji->pti", self.tangent, other.value)
        tangent += np.einsum("ptji,tji->pti", other.tangent, self.value)
        value = np.einsum("tji,tji->ti", self.value, other.value)
        return self._bilinear(other, value[:, None], tangent[:, :, None], np.multiply, np.multiply)

    def exp(self) -> "Traced":
        """Return the exponential of each entry."""
        value = np.exp(self.value)
        return self.apply(value, value, value)

    def log(self) -> "Traced":
        """Return the natural logarithm of each entry."""
        return self.apply(np.log(self.value), 1 / self.value, -1 / self.value**2)

    def solve(self, side: Array) -> "Traced":
        """Return y = A^-1 b, where A is this array of (markets, n, n) and b is the constant `side`, (markets, n, m).

        Differentiating A y = b gives d_p y = -A^-1 (d_p A) y. The second derivative that this step adds is
        -A^-1 (d_p A d_q y + d_q A d_p y).
        """
        inverse = np.linalg.inv(self.value)
        value = inverse @ side
        tangent = -inverse @ (self.tangent @ value)

        def backward(adjoint: Array) -> None:
            multipliers = -inverse.mT @ adjoint  # Those of the equations A y = b.
            self.receive(multipliers @ value.mT)
            self.tape.add_curvature(self.tangent.mT @ multipliers, tangent)

        return Traced(self.tape, value, tangent, backward)
