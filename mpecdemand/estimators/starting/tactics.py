"""How IPOPT is run on an estimator's model, and how its answer is judged."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from pyomo.core import Block

from mpecdemand.estimators.demand_program import DemandProgram
from mpecdemand.estimators.formulations.choice import fallback_for
from mpecdemand.estimators.starting import plateaus
from mpecdemand.estimators.starting.first_start import is_untouched, move_to_first_start
from mpecdemand.kernel.mean_utilities import InversionError
from mpecdemand.solver.components.variables import values_of
from mpecdemand.solver.open_model import OpenModel
from mpecdemand.solver.optimiser import Optimiser
from mpecdemand.solver.outcome import Outcome
from mpecdemand.solver.tactics import Approach, Check, Tactics

# Each failed inversion runs to its limit on iterations. A run with this many is beating against the edge of the region
# where the shares can be matched, and will not recover.
MOST_FAILED_INVERSIONS = 20
NO_INVERSE = "it kept stepping to where the shares cannot be inverted"
# The largest error in a log share that a converged fit may have. The solver's own tolerance is far tighter, so this
# fails only if the share equations were edited or the inversion went wrong.
SHARE_TOLERANCE = 1e-6

Kind = TypeVar("Kind", bound=DemandProgram)


class EstimatorTactics(Tactics[Kind]):
    """The tactics that all the estimators share."""

    def first_start(self, model: OpenModel[Kind], optimiser: Optimiser) -> None:
        if is_untouched(model):
            move_to_first_start(model, optimiser)

    def approach(self, model: OpenModel[Kind]) -> Approach:
        model.program.settle()
        return Approach(model.program.demand.ipopt_options(), hopeless=_after_many_failures(model.program))

    def polish(self, model: OpenModel[Kind]) -> bool:
        model.program.demand.remember_solution()
        return False

    def divergence(self, model: OpenModel[Kind], outcome: Outcome) -> str | None:
        p = plateaus.runaway(model, outcome.point.optimal)
        return None if p is None else plateaus.explain(model, p)

    def fallback(self, model: OpenModel[Kind], failed: Outcome | None) -> OpenModel[Kind] | None:
        """An automatic formulation falls back on the other of `full` and `reduced`, unless the user relies on it."""
        program = model.program
        # Negative weights draw any formulation to where the predicted shares are not probabilities.
        no_use = failed is not None and failed.abandoned and program.problem.population.has_negative_weights
        if program.options.formulation != "auto" or no_use or model.changed_parts or model.uses(program.demand.delta):
            return None
        other = fallback_for(program.demand, program.problem)
        if other is None:
            return None
        copy = model.clone()
        twin, first = copy.program, copy.program.demand
        first.block.box.deactivate()
        twin.model.add_component("fallback demand", block := Block())
        twin.demand = other(
            block, first.shocks, first.evaluator, replace(first.statistic, smooth=first.definition.smooth)
        )
        twin.dependents[twin.dependents.index(first)] = twin.slots["demand"] = twin.demand
        twin.declared.boxes = [box for box in twin.declared.boxes if box.active]
        twin.declared.record(block)
        return copy.reread()

    def last_check(self, model: OpenModel[Kind]) -> Check:
        """The shares are predicted afresh from the answer, and compared with the data."""
        program = model.program
        theta = values_of(program.parameters[program.problem.theta])
        error = program.demand.inversion.share_residual(theta, program.demand.solved_delta())
        if error <= SHARE_TOLERANCE:
            return Check(error)
        return Check(error, f"the predicted log shares miss the data by up to {error:.2g}.")


def _after_many_failures(program: DemandProgram) -> Callable[[], str | None]:
    failures = program.evaluator.failures
    most = failures[InversionError] + MOST_FAILED_INVERSIONS
    return lambda: NO_INVERSE if failures[InversionError] > most else None
