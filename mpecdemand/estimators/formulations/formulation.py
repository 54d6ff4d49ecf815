"""What every formulation does: tie a statistic of the demand shock to the parameters, through the share equations.

An estimator needs one smooth statistic of xi = delta - X beta: moments for GMM, means in cubes for the bounds, and
regression coefficients for LS-MD. A formulation declares `model.demand`, which makes some variables equal to that
statistic subject to log s(delta, theta) = log S. They differ in what the solver sees of those equations.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mpecdemand.common.arrays import Array
from mpecdemand.common.smooth import Smooth
from mpecdemand.data.problem.problem import Problem
from mpecdemand.estimators.shocks.shocks import Shocks
from mpecdemand.solver.bridge.nlp import Nlp
from mpecdemand.solver.components.definitions import Definition
from mpecdemand.solver.components.evaluator import Evaluator
from mpecdemand.solver.components.expressions import Coefficients
from mpecdemand.solver.components.variables import set_values, values_of

SHARE_EQUATIONS = "`log s(delta, theta) = log S`"

# IPOPT damps all variables alike, so variables that are many, and that merely follow from the parameters, would swamp
# the few that matter. Their scaling factor makes a move of 50 in one of them count as a move of one in a parameter.
FOLLOWER_SCALE = 0.02


def delta_scale(n_rows: int) -> float:
    """Return the scaling factor of the mean utilities, at which all of them together count about as one parameter."""
    return max(n_rows**-0.5, FOLLOWER_SCALE)


@dataclass(frozen=True)
class Statistic:
    """An equation of an estimator's program: `variables` = `smooth`, which is a function of the demand shock.

    `doc` says what it is, with its formula between backticks. It is `constant` if no later stage will replace it.
    """

    variables: Sequence[Any]
    smooth: Smooth
    doc: str
    constant: bool = False


class Formulation(ABC):
    """The Python side of the block `model.demand`.

    `definition` is that of the estimator's statistic, which a stage replaces through `load`. `delta` lists the mean
    utilities, where they are variables.
    """

    name: str

    def __init__(self, block: Any, shocks: Shocks, evaluator: Evaluator, statistic: Statistic) -> None:
        self.block = block
        self.shocks = shocks
        self.evaluator = evaluator
        self.statistic = statistic
        self.delta: list[Any] = []
        self.definition = self.declare(block, statistic)

    @abstractmethod
    def declare(self, block: Any, statistic: Statistic) -> Definition:
        """Declare the share equations and the estimator's statistic on the block."""

    @abstractmethod
    def define(self, block: Any, statistic: Statistic) -> Definition:
        """Declare a further statistic on another block, under the same share equations."""

    @property
    def problem(self) -> Problem:
        return self.shocks.problem

    @property
    def inversion(self) -> Any:
        """The inversion in force, which has the shares and the consumers that the model holds now."""
        return self.evaluator.warm_start.substitutes.get(self.shocks.inversion, self.shocks.inversion)

    @property
    def coefficients(self) -> Sequence[Coefficients]:
        """The mutable parameters in the block."""
        return self.definition.coefficients

    def load(self, statistic: Smooth) -> None:
        """Take another statistic of the same shape."""
        self.definition.load(statistic)

    def load_inversion(self, inversion: Smooth) -> None:
        """Take other shares, as a bootstrap does, or the same shares under another integration rule."""
        self.evaluator.warm_start.substitutes[self.shocks.inversion] = inversion
        self.evaluator.warm_start.clear()

    def settle(self) -> None:
        """Make the block feasible at the parameters' current values."""
        if self.delta:
            set_values(self.delta, self.inverted_delta())
        self.definition.settle()

    def inverted_delta(self) -> Array:
        """Return the mean utilities that match the shares at the parameters' current values."""
        return self.evaluator.at(self.shocks.delta).value

    def solved_delta(self) -> Array:
        """Return the mean utilities as the solver left them."""
        return values_of(self.delta) if self.delta else self.inverted_delta()

    def remember_solution(self) -> None:
        """Let later inversions start from the solver's own mean utilities."""
        if self.delta:
            theta = values_of(self.evaluator.variables[self.problem.theta])
            self.evaluator.warm_start.remember(self.inversion.guess(theta, values_of(self.delta)))

    def ipopt_options(self) -> Mapping[str, Any]:
        """Return the options that suit this formulation."""
        if not self.delta:
            return {}
        # The ordering, QAMD, sets the statistic's dense rows aside. The cap on infeasibility allows a mean error in log
        # shares of about 0.1, which keeps IPOPT from trading the share equations for a lower criterion.
        return {"mumps_pivot_order": 6, "theta_max_fact": max(10.0, 0.1 * len(self.delta))}

    def fill_multipliers(self, nlp: Nlp, multipliers: Array, gradient: Array) -> bool:
        """Fill in the block's multipliers, given the rest of the Lagrangian's gradient in the statistic.

        Returns whether this formulation can.
        """
        return False

    def inactive(self) -> list[int]:
        """Return the numbers of the statistic's outputs whose defining rows the user has deactivated."""
        return self.definition.inactive()
