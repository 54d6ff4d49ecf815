"""The full formulation, the MPEC of Dube, Fox and Su: mean utilities are variables, and the shares are constraints.

IPOPT moves delta and the parameters together, and the share equations need hold only at its answer. They are a grey
box, so their derivatives come from the same array code as in the reduced form.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Var
from scipy import sparse

from mpecdemand.common.arrays import Array
from mpecdemand.common.limits import require_memory
from mpecdemand.common.smooth import Entries, Evaluation, Smooth
from mpecdemand.common.smooth_algebra import Inputs, Substituted
from mpecdemand.data.problem.problem import Problem
from mpecdemand.estimators.formulations.formulation import SHARE_EQUATIONS, Formulation, Statistic, delta_scale
from mpecdemand.estimators.formulations.linear import linear_parts, with_every_entry
from mpecdemand.estimators.parameters import row_keys, row_names
from mpecdemand.estimators.shocks.residuals import Residual
from mpecdemand.kernel.equations import ShareEquations
from mpecdemand.kernel.explicit import BYTES_PER_ENTRY, Layout, Piece, SumOfPieces
from mpecdemand.kernel.markets import Markets
from mpecdemand.solver.bridge.nlp import Nlp
from mpecdemand.solver.components.definitions import Definition
from mpecdemand.solver.components.evaluator import Evaluator
from mpecdemand.solver.components.greybox import SmoothBox, dense_entries, joined


@dataclass(frozen=True)
class FunctionOfDelta:
    """A function of the variables delta, under any integration rule: `pieces` makes its parts for given markets."""

    pieces: Callable[[Markets], Sequence[Piece]]
    layout: Layout
    names: Sequence[Any]

    def __deepcopy__(self, memo: object) -> "FunctionOfDelta":
        """Share it between a model and its clones, since it never changes."""
        return self

    def on(self, markets: Markets) -> Smooth:
        """Return the function for these markets' consumers."""
        return SumOfPieces(self.pieces(markets), self.layout, self.names)


def derivative_entries(problem: Problem, statistic: Smooth) -> float:
    """Return about how many derivatives this formulation hands to IPOPT."""
    n_rows = len(problem.table)
    # A market's block of the Jacobian is square, and its block of the Hessian is a triangle.
    in_markets = 1.5 * (np.diff(problem.table.starts).astype(float) ** 2).sum()
    parts = linear_parts(statistic)
    if parts is None:
        return n_rows**2 + in_markets
    return in_markets + 2 * n_rows * problem.tastes.n_theta + getattr(parts[0], "nnz", n_rows * statistic.size)


class Full(Formulation):
    """Declares `delta`, and the grey box `box`, whose constraints are the share equations and outputs the statistic.

    The x of its functions is the parameters followed by delta, and `explicit` is their evaluator.
    """

    name = "full"

    def declare(self, block: Any, statistic: Statistic) -> Definition:
        entries = derivative_entries(self.problem, statistic.smooth)
        require_memory(entries * BYTES_PER_ENTRY, "The full formulation", "Use formulation='reduced'.")
        keys, parameters = row_keys(self.problem), self.evaluator
        block.delta = Var(keys, doc="The mean utilities, `delta`, by market and product.")
        self.delta = list(block.delta.values())
        block.parent_block().scaling_factor[block.delta] = delta_scale(len(keys))
        self.explicit = Evaluator([*parameters.variables, *self.delta], [*parameters.names, *row_names("delta", keys)])
        self._delta_inputs = Inputs(range(len(parameters.variables), len(self.explicit.variables)))
        self._followers: list[tuple[Any, FunctionOfDelta]] = []
        self._share_names = row_names("share", keys)
        self.box = SmoothBox(self.explicit, self.in_delta(statistic.smooth), self._share_equations())
        self.box.attach(block, statistic.variables, f"The share equations, {SHARE_EQUATIONS}. {statistic.doc}")
        return _ExplicitDefinition(self, statistic, self.box)

    def define(self, block: Any, statistic: Statistic) -> Definition:
        box = SmoothBox(self.explicit, self.in_delta(statistic.smooth))
        box.attach(block, statistic.variables, statistic.doc)
        return _ExplicitDefinition(self, statistic, box)

    def define_in_delta(
        self,
        block: Any,
        variables: Sequence[Any],
        pieces: Callable[[Markets], Sequence[Piece]],
        beta: Sequence[int],
        doc: str,
    ) -> None:
        """Add `block.box`, which makes the variables equal to a function of delta, theta and the betas at `beta`."""
        theta = range(self.problem.theta.start, self.problem.theta.stop)
        layout = Layout(beta, theta, kappa=(), delta=len(self.evaluator.variables))
        function = FunctionOfDelta(pieces, layout, range(len(variables)))
        box = SmoothBox(self.explicit, function.on(self.inversion.markets))
        box.attach(block, variables, doc)
        self.follow_rule(box.outputs, function)

    def follow_rule(self, rows: Any, function: FunctionOfDelta) -> None:
        """Load the function into these rows of a box again whenever the integration rule changes."""
        self._followers.append((rows, function))

    def in_delta(self, statistic: Smooth) -> Smooth:
        """Return a statistic as a function of the variables delta, in place of the inversion."""
        delta = self._delta_inputs
        if (parts := linear_parts(statistic)) is not None:
            return _LinearInDelta(*parts, delta.indices)
        beta = [p for p in statistic.inputs if p not in self.shocks.delta.inputs]
        return Substituted(statistic, {self.shocks.delta: delta}, [*beta, *delta.indices])

    def load_inversion(self, inversion: Smooth) -> None:
        markets = self.inversion.markets
        super().load_inversion(inversion)
        assert self.box.constraints is not None
        self.box.constraints.load(self._share_equations())
        if self.inversion.markets is not markets:
            for rows, function in self._followers:
                rows.load(function.on(self.inversion.markets))

    def settle(self) -> None:
        super().settle()
        # A statistic that follows one branch of solutions must start on the branch that gave its variables their
        # values.
        self.explicit.warm_start.latest = dict(self.evaluator.warm_start.latest)

    def remember_solution(self) -> None:
        self.evaluator.warm_start.latest |= self.explicit.warm_start.latest
        super().remember_solution()

    def fill_multipliers(self, nlp: Nlp, multipliers: Array, gradient: Array) -> bool:
        parts = linear_parts(self.definition.smooth)
        if parts is None:
            return False
        on_shares = self.evaluator.at(self.shocks.delta).share_multipliers(parts[0].T @ gradient)
        multipliers[nlp.rows_of(self.block.box)] = np.append(on_shares, gradient)
        return True

    def _share_equations(self) -> Smooth:
        inversion, first_delta = self.inversion, len(self.evaluator.variables)
        return ShareEquations(inversion.markets, inversion.shares, self.problem.theta, first_delta, self._share_names)


class _ExplicitDefinition(Definition):
    """A statistic that a box defines from the variables delta."""

    def __init__(self, demand: Full, statistic: Statistic, box: SmoothBox) -> None:
        super().__init__(demand.evaluator, statistic.variables, statistic.smooth)
        self._demand = demand
        self._box = box

    def load(self, smooth: Smooth) -> None:
        super().load(smooth)
        assert self._box.outputs is not None
        self._box.outputs.load(self._demand.in_delta(smooth))


class _LinearInDelta(Smooth):
    """A @ (delta - X beta), with delta at these indices of x. Its Jacobian is constant, and as sparse as A."""

    def __init__(self, matrix: Any, xi: Residual, delta: list[int]) -> None:
        super().__init__(matrix.shape[0], inputs=[*xi.indices, *delta], linear=True)
        self._matrix = matrix
        self._xi = xi
        self._delta = slice(delta[0], delta[-1] + 1)
        in_delta = sparse.coo_array(with_every_entry(matrix))
        self._entries = joined((in_delta.row, delta[0] + in_delta.col), dense_entries(self.size, xi.indices))
        self._jacobian = np.append(in_delta.data, -xi.sums_of_x(matrix))

    def sparsity(self) -> tuple[Entries, Entries]:
        return self._entries, dense_entries(0, [])

    def value(self, at: Evaluation) -> Array:
        return self._matrix @ (at.x[self._delta] - self._xi.x @ at.x[self._xi.indices])

    def jacobian(self, at: Evaluation) -> Array:
        return self._jacobian
