"""The demand block, `model.demand`: it ties an estimator's statistic to the parameters through the share equations."""

from typing import Any

import numpy as np
from pyomo.core import Block, Constraint, Var

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError
from mpecdemand.common.limits import memory_limit, require_memory
from mpecdemand.kernel.implicit import MeanUtilities
from mpecdemand.modeling.formulations import algebraic
from mpecdemand.modeling.greybox import FullBox, ReducedBox
from mpecdemand.modeling.options import ModelOptions
from mpecdemand.modeling.statistic import NonlinearStatistic, Statistic
from mpecdemand.modeling.variables import row_keys, set_values, values_of
from mpecdemand.problem.problem import Problem
from mpecdemand.solver.program import Program

BYTES_PER_ENTRY = 400  # Of the full formulation's derivatives, in our arrays and MUMPS's factors.
MOST_FALLBACK_ENTRIES = 5e6
FULL_CONSUMERS_PER_PRODUCT, FULL_MOST_ROWS, FULL_MOST_OUTPUTS = 100, 2000, 200


class DemandBlock:
    """The Python side of the block. With no tastes to estimate and a linear statistic, it is plain linear rows."""

    def __init__(
        self, model: Any, parameters: list[Any], problem: Problem, shares: Array, options: ModelOptions
    ) -> None:
        if len(problem.spec.nest) > 1:
            raise InputError("Two levels of nests are for logit, without random coefficients. Give nest one column.")
        self.model, self.problem, self.parameters = model, problem, parameters
        self.theta = parameters[problem.n_beta :]
        self.utilities = MeanUtilities(problem.markets, shares, options.inversion)
        self.automatic = options.formulation == "auto"
        self.formulation = options.formulation
        self.algebra: algebraic.ShareAlgebra | None = None

    def attach(self, statistic: Statistic, outputs: list[Any]) -> None:
        """Declare the block. The parameters must have their starting values."""
        self.statistic, self.outputs = statistic, outputs
        if self.automatic:
            self.formulation = self._choose()
        self._declare()

    def restate(self, statistic: Statistic) -> None:
        """Swap in another statistic with as many outputs."""
        self.statistic, block = statistic, self.model.demand
        if block.component("box") is not None:
            block.box.get_external_model().statistic = statistic
        else:
            block.del_component("statistic")
            block.statistic = Block()
            self.define(block.statistic, statistic, self.outputs)

    def replace_shares(self, shares: Array) -> None:
        self.utilities.aim_at(shares)
        if self.algebra is not None:
            self.algebra.match(shares)

    def switch(self) -> bool:
        """Change between `full` and `reduced`, if `auto` allows it and the other one fits."""
        block = self.model.demand
        if not self.automatic or not self.theta or not block.active or not block.box.active:
            return False
        if self.formulation == "reduced" and self._entries() > min(
            MOST_FALLBACK_ENTRIES, memory_limit() / BYTES_PER_ENTRY
        ):
            return False
        self.formulation = "full" if self.formulation == "reduced" else "reduced"
        for variable in block.delta.values() if block.component("delta") is not None else ():
            del self.model.scaling_factor[variable]
        self.model.del_component("demand")
        self._declare()
        return True

    def ipopt_options(self) -> dict[str, Any]:
        """With explicit deltas: an ordering for dense rows, and a cap of about 0.1 on the mean error in log shares."""
        if self.model.demand.component("delta") is None:
            return {}
        return {"mumps_pivot_order": 6, "theta_max_fact": max(10.0, 0.1 * len(self.problem.table))}

    def _entries(self) -> float:
        """How many derivatives the full formulation hands to IPOPT."""
        n, pairs = len(self.problem.table), (np.diff(self.problem.table.starts).astype(float) ** 2).sum()
        if isinstance(self.statistic, NonlinearStatistic):
            return n * n + 1.5 * pairs
        rows = getattr(self.statistic, "rows", None)
        return 1.5 * pairs + 2 * n * len(self.theta) + getattr(rows, "nnz", n * len(self.outputs))

    def _choose(self) -> str:
        """`full` saves the inner iterations. That pays only with nests, which make them dear, and many consumers."""
        sizes, consumers = np.diff(self.problem.table.starts), self.problem.population.counts
        deep = self.problem.nests is not None and sizes @ consumers > FULL_CONSUMERS_PER_PRODUCT * (sizes @ sizes)
        small = sizes.sum() <= FULL_MOST_ROWS and len(self.outputs) <= FULL_MOST_OUTPUTS
        return "full" if deep and small and not isinstance(self.statistic, NonlinearStatistic) else "reduced"

    @property
    def _is_linear(self) -> bool:
        return not self.theta and not isinstance(self.statistic, NonlinearStatistic)

    def _declare(self) -> None:
        problem, statistic = self.problem, self.statistic
        explicit = self.formulation != "reduced" and not self._is_linear
        if explicit and self.formulation == "full":
            require_memory(self._entries() * BYTES_PER_ENTRY, "The full formulation", "Use formulation='reduced'.")
        elif explicit:
            algebraic.require_small(problem)
        block = self.model.demand = Block()
        if explicit:
            keys = row_keys(problem)
            block.delta = Var(keys)
        if explicit and self.formulation == "full":
            # IPOPT damps all variables alike. At unit scale the many deltas would swamp the few parameters.
            self.model.scaling_factor.update((v, max(len(keys) ** -0.5, 0.02)) for v in block.delta.values())
            box = FullBox(self.utilities, problem.x[:, statistic.places], statistic, len(self.outputs))
            box.attach(block, [*block.delta.values(), *self._beta(statistic), *self.theta], self.outputs)
        elif self.formulation == "algebraic" or self._is_linear:
            if explicit:
                self.algebra = algebraic.ShareAlgebra(block, problem, self.utilities.shares, self.theta, keys)
            block.statistic = Block()
            self.define(block.statistic, statistic, self.outputs)
        else:
            self.define(block, statistic, self.outputs)

    def _beta(self, statistic: Statistic) -> list[Any]:
        return [self.parameters[k] for k in statistic.places]

    def define(self, block: Any, statistic: Statistic, outputs: list[Any]) -> None:
        """Make `outputs` equal to a statistic, by components on `block`."""
        x, beta, curved = (
            self.problem.x[:, statistic.places],
            self._beta(statistic),
            isinstance(statistic, NonlinearStatistic),
        )
        if self.algebra is None and (self.theta or curved):
            ReducedBox(self.utilities, x, statistic, len(outputs)).attach(block, [*beta, *self.theta], outputs)
            return
        delta = None if self.algebra is None else algebraic.objects(self.model.demand.delta.values())
        if isinstance(statistic, NonlinearStatistic):
            assert delta is not None
            residuals = [d - algebraic.linear_sum(row, beta) for d, row in zip(delta, x, strict=True)]
            statistic.declare(block, self.xi(statistic), residuals, outputs)
            return
        xi = self.inverted()
        slopes = np.column_stack([statistic.push(xi, x), np.ones(len(outputs))])
        known = statistic.value(xi).tolist() if delta is None else algebraic.matrix_rows(statistic.matrix(xi), delta)
        block.definition = Constraint(range(len(outputs)))
        for r, output in enumerate(outputs):
            block.definition[r] = algebraic.linear_sum(slopes[r], [*beta, output]) == known[r]

    def inverted(self) -> Array:
        return self.utilities(values_of(self.theta))

    def xi(self, statistic: Statistic | None = None) -> Array:
        statistic = statistic or self.statistic
        return self.inverted() - self.problem.x[:, statistic.places] @ values_of(self._beta(statistic))

    def xi_slopes(self) -> Array:
        """The derivative of delta - x beta in every parameter, as (rows, parameters)."""
        return np.hstack([-self.problem.x, self.utilities.jacobian(values_of(self.theta))])

    def solved_delta(self) -> Array:
        """Mean utilities as the solver left them."""
        explicit = self.model.demand.component("delta")
        return self.inverted() if explicit is None else values_of(explicit.values())

    def adopt_solution(self) -> None:
        """Let later inversions start from the solver's own delta."""
        if self.model.demand.component("delta") is not None:
            self.utilities.suggest(values_of(self.theta), self.solved_delta())

    def refresh(self) -> None:
        """Make the block feasible at the parameters' current values."""
        delta = self.inverted()
        if (explicit := self.model.demand.component("delta")) is not None:
            set_values(explicit.values(), delta)
        if self.algebra is not None:
            self.algebra.refresh(values_of(self.theta), delta)
            if isinstance(self.statistic, NonlinearStatistic):
                self.restate(self.statistic)
        set_values(self.outputs, self.statistic.value(self.xi()))

    def balance(self, program: Program, multipliers: Array, gradient: Array) -> None:
        """Fill in the block's multipliers, given the rest of the Lagrangian's `gradient` in the statistic."""
        block = self.model.demand
        if block.component("box") is None:
            multipliers[program.rows_of(block.statistic.definition)] = -gradient
        elif block.component("delta") is None:
            multipliers[program.rows_of(block.box)] = gradient
        else:
            shares = self.utilities.multipliers(values_of(self.theta), self.statistic.pull(self.xi(), gradient))
            multipliers[program.rows_of(block.box)] = np.append(shares, gradient)

    def forget(self) -> None:
        self.utilities.forget()
        self.statistic.forget()
