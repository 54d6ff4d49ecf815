"""LS-MD's wild bootstrap."""

from dataclasses import dataclass

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import NumericalError
from mpecdemand.estimators.lsmd.program import MOST_BRANCH_CHANGES, LsmdProgram
from mpecdemand.estimators.reporting.replication import solve_again
from mpecdemand.solver.open_model import OpenModel


@dataclass(frozen=True)
class Replication:
    """One replication: new shares from the fitted model, with each residual's or cluster's sign drawn at random.

    Calling it with the replication's number returns the new estimates, or None if the solve fails.
    """

    model: OpenModel[LsmdProgram]
    start: Array
    delta: Array
    residuals: Array

    def __call__(self, number: int) -> Array | None:
        model, estimator = self.model, self.model.program
        problem, panel = estimator.problem, estimator.panel
        generator = np.random.default_rng([estimator.options.seed, number])
        if estimator.options.error_kind.clustered:
            signs = generator.choice([-1.0, 1.0], problem.clusters.max() + 1)[problem.clusters[panel.rows]]
        else:
            signs = generator.choice([-1.0, 1.0], panel.rows.shape)
        # Fitting the factors shrank the residuals, so they are scaled up by the degrees of freedom that it used.
        lost = [estimator.options.factors + (axis in panel.demeaned_axes) for axis in (-2, -1)]
        inflation = np.sqrt(panel.rows.size / np.prod(np.subtract(panel.rows.shape, lost)))
        delta = self.delta + self.residuals * (inflation * panel.unfold(signs[None])[:, 0] - 1)
        shares = problem.markets.shares(self.start[problem.n_beta : len(problem.parameters)], delta)
        estimator.replace_inversion(problem, shares)
        values = solve_again(model, self.start)
        try:
            for _ in range(MOST_BRANCH_CHANGES):
                if values is None or estimator.branch_is_global(model):
                    return values
                values = solve_again(model, model.values())
        except NumericalError:
            pass
        return None
