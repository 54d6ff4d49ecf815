"""GMM's steps, from top to bottom. Each yields the stage for one solve, and then reads that solve's answer."""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError
from mpecdemand.data.tables.table import Table
from mpecdemand.estimators.demand_program import DemandProgram
from mpecdemand.estimators.gmm import optimal
from mpecdemand.estimators.gmm.blocks import MomentBlock, ShockMoments
from mpecdemand.estimators.gmm.continuous import UpdatedWeights
from mpecdemand.estimators.gmm.options import MpecOptions
from mpecdemand.estimators.gmm.stage import GmmStage
from mpecdemand.inference.kinds import covariance_kind
from mpecdemand.inference.weighting import MOST_ROUNDS, Rounds, efficient_weights, first_kind, plain_weights
from mpecdemand.solver.components.variables import values_of
from mpecdemand.solver.open_model import OpenModel
from mpecdemand.solver.program import Stages

# By default there is one round of optimal instruments. If their moments have no root, new instruments at the nearest
# point usually do, so up to this many rounds are run.
MOST_ROUNDS_FOR_A_ROOT = 4
# A continuously updated estimate that is this many times the two-step one has run off.
RUN_OFF = 1e3

UNSETTLED = "the iterated estimates did not settle. Give a number of steps."


@dataclass(frozen=True)
class GmmSteps:
    """The stages of one solve. `first` has the problem's own instruments and 2SLS weights.

    `expected` is the products table at predicted prices, if the steps end with optimal instruments.
    """

    model: OpenModel[DemandProgram]
    options: MpecOptions
    first: GmmStage
    expected: Table | None

    def run(self) -> Stages:
        """Yield the first step, the reweighted ones, and then continuous updating or optimal instruments."""
        blocks, continuous = list(self.first.blocks.values()), self.options.steps == "continuous"
        root = self._first_weights()
        yield self.first if root is None else GmmStage.of(blocks, root, efficient=False)

        rounds = Rounds(2 if continuous else self.options.steps, self.model.program.units)
        while rounds.another(self._estimates()):
            root = self._efficient_weights(self.first)
            # Later weights differ little from the second step's, so they need no search of their own.
            yield GmmStage.of(blocks, root, count=rounds.count, is_new=rounds.count == 2)

        if continuous:
            return (yield from self._continuous_step(blocks, root))
        settled = self.expected is None or (yield from self._optimal_steps(self.expected, blocks, rounds.count))
        return None if settled and not rounds.exhausted else UNSETTLED

    def _estimates(self) -> Array:
        return values_of(self.model.program.parameters)

    def _efficient_weights(self, stage: GmmStage) -> Array:
        """Return a root of the inverse covariance of a stage's moments, at the estimates."""
        program = self.model.program
        return efficient_weights(
            program.problem, stage.sample(program.evaluator, self._estimates()), self.options.weighting
        )

    def _first_weights(self) -> Array | None:
        """Return the first step's weights, or None for 2SLS.

        They are taken at FRAC's start, and not where the model stands now, so that a second solve repeats the first.
        """
        program, limits = self.model.program, self.model.limits
        kind = first_kind(program.problem, self.options.first_weights)
        if kind == "2sls" and not program.problem.spec.surveys:
            return None
        start = program.started.values
        if not np.array_equal(limits, (program.started.lower, program.started.upper)):
            start = program.starting_values(self.first, *limits)
        sample = self.first.sample(program.evaluator, start)
        if kind == "2sls":
            return plain_weights(sample)
        return efficient_weights(program.problem, sample, self.options.weighting)

    def _continuous_step(self, blocks: list[MomentBlock], root: Array | None) -> Stages:
        program, before = self.model.program, self._estimates()
        kind, clusters = covariance_kind(self.options.weighting), program.problem.clusters
        if not self.first.sample(program.evaluator, before).varies(kind, clusters):
            raise InputError(
                "Continuously updated weights need every moment to vary, but the model fits some rows or clusters "
                "exactly. Remove any dummy for a single row, absorb those for clusters, or use steps='iterate'."
            )
        by_row = [block for block in blocks if isinstance(block, ShockMoments)]
        updated = UpdatedWeights([block.basis for block in by_row], [block.shock for block in by_row], kind, clusters)
        yield GmmStage.of(blocks, root, updated, count=MOST_ROUNDS)
        if (np.abs(self._estimates() - before) > RUN_OFF * (program.units + np.abs(before))).any():
            return "the updated criterion falls without end, as it can under weak instruments. Use md.robust_interval."
        return None

    def _optimal_steps(self, expected: Table, blocks: list[MomentBlock], count: int) -> Generator[GmmStage, None, bool]:
        """Yield the rounds of optimal instruments, and return whether they settled."""
        model, options = self.model, self.options
        limit = options.optimal_rounds or ("iterate" if options.steps == "iterate" else None)
        rounds = Rounds(limit or MOST_ROUNDS_FOR_A_ROOT, model.program.units)
        for number in rounds.each(self._estimates):
            bases = optimal.optimal_bases(model.program, expected, np.less(*model.limits), options.optimal_instruments)
            chosen = [block.with_optimal_instruments(bases) for block in blocks]
            # Demand's optimal instruments alone leave no moment to spare. Beside other moments they need weights.
            root = None if self.first.is_demand_only else self._efficient_weights(GmmStage.of(chosen))
            yield GmmStage.of(chosen, root, count=count, optimal_round=number, is_new=number == 1)
            if limit is None and (root is not None or not optimal.lacks_root(model)):
                break
        return not rounds.exhausted
