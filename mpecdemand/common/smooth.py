"""`Smooth`: a vector function with exact first and second derivatives.

Every function that a solver, a search or a standard error differentiates is a `Smooth`: mean utilities, the demand
and cost shocks, margins, survey statistics, moments, and the criterion itself. They are built from one another, and
all those in one expression are functions of the same vector x, usually the problem's parameters.

    at_start = criterion.at(x)
    at_start.value, at_start.jacobian, at_start.hessian(weights)
    at_next = criterion.at(x + step, near=at_start)

A `Smooth` never changes. All that depends on the point, large caches included, is in its `Evaluation`.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np

from mpecdemand.common.arrays import Array, Indices

# The rows and the columns of a sparse matrix's entries.
Entries = tuple[Indices, Indices]


class Smooth:
    """A twice-differentiable function from x to named outputs.

    A subclass defines `value`, `jacobian` and `backward`. Each takes `at`, the evaluation being made, which holds the
    point `at.x` and the evaluations `at.arguments` of the functions that this one is built from. It may also define
    `expressions`, so that a solver can see the function written out.

    Parameters
    ----------
    size
        The number of outputs.
    arguments
        The functions that this one is built from.
    inputs
        The indices in x that it reads directly, and not through its arguments.
    linear
        Whether it is linear in its arguments and in those inputs. A search solves for the parameters that enter a
        criterion linearly, in place of stepping in them.
    names
        A label for each output. By default they are numbered.
    """

    # Whether an earlier evaluation helps with the next, as a start for an iteration or as a cache.
    uses_earlier_evaluation = False

    def __init__(
        self,
        size: int,
        arguments: Sequence["Smooth"] = (),
        inputs: Iterable[int] = (),
        linear: bool = False,
        names: Sequence[Any] | None = None,
    ) -> None:
        self.size = size
        self.arguments = tuple(arguments)
        self.names: Sequence[Any] = range(size) if names is None else names
        self.inputs: list[int] = sorted({*inputs, *(p for argument in arguments for p in argument.inputs)})
        inherited = {p for argument in arguments for p in argument.nonlinear_inputs}
        self.nonlinear_inputs: list[int] = sorted(inherited) if linear else self.inputs

    def __deepcopy__(self, memo: object) -> Self:
        """Share the function between a model and its clones, since it never changes."""
        return self

    def at(self, x: Array, near: "Evaluation | None" = None) -> "Evaluation":
        """Evaluate the function at x.

        `near` is an evaluation at a nearby point, from which any iteration inside starts. Without it, the answer does
        not depend on anything evaluated before. With it, a point that is absurdly far away may be refused with a
        `NumericalError`, which tells a line search to shorten its step.
        """
        return WarmStart.after(near).evaluate(self, x, trial=True)

    def evaluate(self, point: "EvaluationPoint") -> "Evaluation":
        """Make the evaluation at a point. A subclass overrides this only to keep more there than its value."""
        at = Evaluation(self, point.x, [point.of(argument) for argument in self.arguments])
        at.value = self.value(at)
        return at

    def value(self, at: "Evaluation") -> Array:
        """Return the outputs, as a vector of length `size`."""
        raise NotImplementedError

    def jacobian(self, at: "Evaluation") -> Array:
        """Return the derivative of each output (row) in each element of x (column)."""
        raise NotImplementedError

    def backward(self, at: "Evaluation", weights: Any, sweep: "HessianSweep") -> None:
        """Contribute to the Hessian of weights'outputs, by the chain rule.

        Add to `sweep.hessian` the part that remains when the arguments are taken as linear in x. Then give each
        argument its adjoint, the gradient of weights'outputs in that argument, through `sweep.add`.
        """
        raise NotImplementedError

    def jacobian_of_sums(self, at: "Evaluation", matrix: Any) -> Array:
        """Return matrix @ the Jacobian. A function with a row for each product can often avoid forming its Jacobian."""
        return matrix @ at.jacobian

    def expressions(self, symbols: Mapping["Smooth", Any]) -> np.ndarray:
        """Return the outputs as an array of Pyomo expressions.

        `symbols` maps the functions that a model holds as variables, such as the demand shock, to those variables.
        """
        raise NotImplementedError(f"{type(self).__name__} has no algebraic form.")

    def sparsity(self) -> tuple[Entries, Entries] | None:
        """Return where the Jacobian and the Hessian's lower triangle have entries, or None if they are dense.

        A function of thousands of variables, such as the share equations, declares its entries here. Its `jacobian`
        and its `sparse_hessian` then return just those entries' values, in order.
        """
        return None

    def sparse_hessian(self, at: "Evaluation", weights: Array) -> Array:
        """Return the entries that `sparsity` declares in the Hessian of weights'outputs."""
        raise NotImplementedError


class Evaluation:
    """A function's value at one point, with its derivatives there, which are computed when first asked for."""

    value: Array

    def __init__(self, smooth: Smooth, x: Array, arguments: Sequence[Any] = ()) -> None:
        self.smooth = smooth
        self.x = x
        self.arguments = tuple(arguments)
        self.depth: int = 1 + max((argument.depth for argument in arguments), default=0)
        self._jacobian: Array | None = None

    @property
    def jacobian(self) -> Array:
        """The derivative of each output (row) in each element of x (column). It is shared, so do not change it."""
        if self._jacobian is None:
            self._jacobian = self.smooth.jacobian(self)
        return self._jacobian

    def jacobian_of_sums(self, matrix: Any) -> Array:
        """Return matrix @ the Jacobian."""
        return self.smooth.jacobian_of_sums(self, matrix)

    def hessian(self, weights: Array) -> Array:
        """Return the Hessian in x of weights'outputs."""
        sweep = HessianSweep(len(self.x))
        sweep.add(self, weights)
        return sweep.finish()

    def parts(self) -> Iterator["Evaluation"]:
        """Yield this evaluation, and all those that it was built from."""
        yield self
        for argument in self.arguments:
            yield from argument.parts()

    def release(self) -> None:
        """Free any large caches. They are computed again if they are needed."""


class HessianSweep:
    """One pass backward through an expression, which sums the Hessian of a weighted sum of its outputs.

    Each evaluation is visited after all those that use it, with their adjoints summed. So the costly second derivative
    of the share inversion is computed once, however many moments pass through it.
    """

    def __init__(self, n_inputs: int) -> None:
        self.hessian = np.zeros((n_inputs, n_inputs))
        self._adjoints: dict[Evaluation, Any] = {}

    def add(self, at: Evaluation, adjoint: Any) -> None:
        """Give an evaluation more weights on its outputs."""
        if at.smooth.nonlinear_inputs:
            self._adjoints[at] = self._adjoints[at] + adjoint if at in self._adjoints else adjoint

    def add_block(self, indices: Sequence[int], hessian: Array) -> None:
        """Add a Hessian in some elements of x."""
        self.hessian[np.ix_(indices, indices)] += hessian

    def finish(self) -> Array:
        """Visit every evaluation that has an adjoint, and return the whole Hessian."""
        while self._adjoints:
            at = max(self._adjoints, key=lambda evaluation: evaluation.depth)
            at.smooth.backward(at, self._adjoints.pop(at), self)
        return self.hessian


class WarmStart:
    """The latest evaluation of each function that can make use of one.

    A Pyomo model has one, which its grey boxes share, so that they invert the shares once between them. `substitutes`
    maps a function to another that stands in for it, such as the mean utilities under a coarser integration rule.
    """

    def __init__(self, substitutes: Mapping[Smooth, Smooth] | None = None) -> None:
        self.substitutes = dict(substitutes or {})
        self.latest: dict[Smooth, Evaluation] = {}

    @classmethod
    def after(cls, near: Evaluation | None) -> "WarmStart":
        """Return the warm start that an evaluation leaves, or an empty one."""
        warm_start = cls()
        if near is not None:
            warm_start.remember(near)
        return warm_start

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave the evaluations out of a copy, since they are large and only save time."""
        return WarmStart, (self.substitutes,)

    def evaluate(self, smooth: Smooth, x: Array, trial: bool = False) -> Any:
        """Return the function's evaluation at x. A solver's `trial` point may be refused for being too far away."""
        return EvaluationPoint(np.array(x, dtype=float), self.latest, self.substitutes, trial).of(smooth)

    def remember(self, at: Evaluation) -> None:
        """Start later evaluations from this one."""
        self.latest |= {part.smooth: part for part in at.parts() if part.smooth.uses_earlier_evaluation}

    def clear(self) -> None:
        """Make what follows independent of what came before."""
        self.latest.clear()

    def release(self) -> None:
        """Free the large caches, but keep what an iteration needs to start from."""
        for evaluation in self.latest.values():
            evaluation.release()


class EvaluationPoint:
    """A value of x while functions are being evaluated at it. A function that several others use is evaluated once."""

    def __init__(
        self, x: Array, latest: dict[Smooth, Evaluation], substitutes: Mapping[Smooth, Smooth], trial: bool
    ) -> None:
        self.x = x
        self.latest = latest
        self.substitutes = substitutes
        self.trial = trial
        self._evaluated: dict[Smooth, Evaluation] = {}

    def of(self, smooth: Smooth) -> Any:
        """Return the evaluation of a function here, or of the one that stands in for it."""
        smooth = self.substitutes.get(smooth, smooth)
        if smooth not in self._evaluated:
            self._evaluated[smooth] = smooth.evaluate(self)
            if smooth.uses_earlier_evaluation:
                self.latest[smooth] = self._evaluated[smooth]
        return self._evaluated[smooth]

    def near(self, smooth: Smooth) -> Any:
        """Return the function's latest evaluation before this point, or None."""
        return self.latest.get(smooth)

    def substituting(self, substitutes: Mapping[Smooth, Smooth]) -> "EvaluationPoint":
        """Return the same point, with some functions standing in for others."""
        return EvaluationPoint(self.x, self.latest, {**self.substitutes, **substitutes}, self.trial)
