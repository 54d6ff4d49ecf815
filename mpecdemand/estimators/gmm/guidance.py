"""How MPEC GMM is searched, and how IPOPT is led to its answer."""

from dataclasses import replace
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import NumericalError
from mpecdemand.common.smooth import Smooth
from mpecdemand.estimators.demand_program import DemandProgram
from mpecdemand.estimators.gmm.roots import RootStarts, has_two_roots, steepness_ratio
from mpecdemand.estimators.gmm.stage import GmmStage
from mpecdemand.estimators.starting.joint_start import JointStart
from mpecdemand.estimators.starting.search_plan import EstimatorSearch
from mpecdemand.estimators.starting.tactics import EstimatorTactics
from mpecdemand.solver.components.variables import set_values, values_of
from mpecdemand.solver.open_model import OpenModel
from mpecdemand.solver.search.plan import Expedition
from mpecdemand.solver.search.scouts import Minimum
from mpecdemand.solver.search.starts import Starts
from mpecdemand.solver.tactics import Approach

# A trust region that gains less than this fraction of the criterion in a step leaves the rest to IPOPT, which then
# needs two or three iterations.
HANDED_OVER = 1e-4
# From there, the barrier and the bounds' multipliers start as small as they will end.
NEARLY_THERE = {"mu_init": 1e-9, "bound_mult_init_method": "mu-based"}
# With only a few bounds the barrier has little to do, and each iteration that it prolongs is a pass over all the data.
# So it is cut a hundredfold at a time, without solving each barrier problem first.
BRISK = {
    "barrier_tol_factor": 1e5,
    "mu_linear_decrease_factor": 0.01,
    "mu_superlinear_decrease_power": 1.9,
    "bound_mult_init_method": "mu-based",
    "tol": 1e-8,
    "compl_inf_tol": 1e-9,
    # Multipliers of zero make the first step Gauss and Newton's, which needs no second derivatives.
    "constr_mult_init_max": 0.0,
}
# With the margins as variables, the first steps are long and far from feasible. Under a brisk barrier one of them may
# pin a sigma at zero, where the criterion is flat in it and often has a poor local minimum. So from FRAC's start the
# barrier is IPOPT's own default, which keeps the bounds at a distance until the constraints nearly hold.
PATIENT = {
    "mu_init": 0.1,
    "barrier_tol_factor": 10.0,
    "mu_linear_decrease_factor": 0.2,
    "mu_superlinear_decrease_power": 1.5,
}
# With the mean utilities as variables, most of IPOPT's time goes to MUMPS. A bare model is well scaled as it stands, so
# MUMPS need not scale it again, and one solve with the factors is usually enough. IPOPT still refines a poor solve, and
# still gives MUMPS more memory when it runs short.
LEAN = {"min_refinement_steps": 0, "mumps_mem_percent": 100, "mumps_permuting_scaling": 0, "mumps_scaling": 0}
# Far off, the updated criterion of several blocks is flat, and nearly every start ends somewhere new. Its search would
# never settle, so it stops at this many starts.
FLAT_STARTS = 16


def stage_of(program: DemandProgram) -> GmmStage:
    """Return the GMM stage that a model holds."""
    assert isinstance(program.stage, GmmStage)
    return program.stage


def _has_margins(program: DemandProgram) -> bool:
    """Say whether the margins are variables of the model."""
    return program.explicit is not None and bool(program.explicit.margins)


class GmmSearch(EstimatorSearch[DemandProgram]):
    """With several blocks, a start is first brought into the domain. A covariance restriction's roots are ranked."""

    def starts(self, model: OpenModel[DemandProgram], centre: Array, seed: int) -> Starts:
        return RootStarts(model, centre, seed) if has_two_roots(model.program) else super().starts(model, centre, seed)

    def scout_with(
        self, model: OpenModel[DemandProgram], lower: Array, upper: Array, substitutes: dict[Smooth, Smooth]
    ) -> Any:
        stage = stage_of(model.program)
        scout = super().scout_with(model, lower, upper, substitutes)
        # The updated criterion is not linear in anything, but the plain moments are.
        guide = scout.criterion if stage.updated is None else stage.moments
        completion = (
            None if stage.is_demand_only else JointStart(model.program.shocks, scout.criterion, guide, lower, upper)
        )
        return replace(scout, guide=guide, completion=completion)

    def expedition(self, model: OpenModel[DemandProgram], incumbent: Minimum | None, allow_rough: bool) -> Expedition:
        stage, expedition = stage_of(model.program), super().expedition(model, incumbent, allow_rough)
        if stage.updated is None or stage.is_demand_only:
            return expedition
        return replace(expedition, effort=replace(expedition.effort, most=FLAT_STARTS))

    def are_apart(self, model: OpenModel[DemandProgram], first: Minimum, second: Minimum) -> bool:
        other_root = has_two_roots(model.program) and steepness_ratio(model, first, second) != 1
        return other_root or super().are_apart(model, first, second)

    def prefers(self, model: OpenModel[DemandProgram], first: Minimum, second: Minimum) -> bool:
        """The steeper root is preferred, unless the user's own start has chosen one."""
        program = model.program
        return has_two_roots(program) and not program.options.start and steepness_ratio(model, first, second) > 1


class GmmTactics(EstimatorTactics[DemandProgram]):
    """A trust region leads the way where the criterion flattens far off, or has a domain with an edge.

    That is so with several blocks, and with continuous updating. Where the margins are variables, the model is a true
    MPEC, and IPOPT does all the solving.
    """

    def approach(self, model: OpenModel[DemandProgram]) -> Approach:
        program, stage = model.program, stage_of(model.program)
        awkward = stage.updated is not None or (not stage.is_demand_only and program.explicit is None)
        if model.is_bare and awkward and self._lead(model):
            options = NEARLY_THERE
        elif model.is_bare and program.problem.tastes.n_theta:
            options = BRISK | LEAN if program.demand.delta else BRISK
            if _has_margins(program) and np.array_equal(values_of(program.parameters), program.started.values):
                options = options | PATIENT
        else:
            options = {}
        approach = super().approach(model)
        return replace(approach, options={**approach.options, **options})

    def objection(self, model: OpenModel[DemandProgram]) -> str | None:
        """Refuse an answer outside the supply side's domain. The conditions as constraints can hold there too."""
        program = model.program
        if _has_margins(program):
            try:
                program.evaluator.at(program.shocks.margins)
            except NumericalError as error:
                return str(error)
        return super().objection(model)

    def _lead(self, model: OpenModel[DemandProgram]) -> bool:
        """Move the parameters to near a minimum of the criterion, and say whether one was found."""
        program = model.program
        scout = program.search_plan.exact_scout(model, *model.limits)
        found = scout.lead(values_of(program.parameters), program.evaluator.warm_start, HANDED_OVER)
        if found is not None:
            set_values(program.parameters, found.point)
        return found is not None
