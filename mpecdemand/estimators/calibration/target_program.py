"""The data of a calibration, which its declaration, its starts and its results all read."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.effects import Effect
from mpecdemand.estimators.calibration.targets import read_targets
from mpecdemand.estimators.options import ModelOptions
from mpecdemand.kernel.mean_utilities import MeanUtilities
from mpecdemand.solver.components.definitions import BoxDefinition
from mpecdemand.solver.program import Program, Settings, Stage


class TargetProgram(Program):
    """A problem with targets for it. `Calibration` declares the program, and fills in the variables.

    Attributes
    ----------
    matched
        The indices of the parameters that the targets depend on: the betas of the terms in price, and all of theta.
    regressed
        The indices of the other betas, unless the user fixed them. They come from least squares after the solve.
    observed, fitted
        Every target's value, and the variable that holds the model's value for it.
    """

    def __init__(
        self, problem: Problem, targets: Mapping[str, Any], bounds: Mapping[str, Any] | None, settings: Settings
    ) -> None:
        problem.require_positive_shares()
        if problem.has_more_moments:
            raise InputError(
                "calibrate matches its targets alone. Leave supply, timing and surveys out of the problem."
            )
        if len(problem.spec.nest) > 1 and (problem.tastes.n_tastes or problem.population.pairs):
            raise InputError("Two levels of nests take no random coefficients or availability. Give nest one column.")
        super().__init__(Stage(), settings)
        self.problem = problem
        self.targets = read_targets(problem, targets)
        self.bounds = ModelOptions(bounds=bounds or {}).bounds
        self.options = {"bounds": dict(bounds or {})}
        self.effect = Effect.of(problem, problem.table, problem.spec.price)
        self.mean_utilities = MeanUtilities(problem.markets, problem.shares, first=problem.n_beta)
        self.matched = [*self.effect.linear_indices, *range(problem.theta.start, problem.theta.stop)]
        self.observed = np.array([value for targets in self.targets for value in targets.values])
        self.regressed: list[int] = []
        self.definitions: list[BoxDefinition] = []
        self.fitted: list[Any] = []

    def settle(self) -> None:
        # A start may be far enough out to overflow. The solver then reports it, and NumPy need not.
        with np.errstate(all="ignore"):
            super().settle()

    @property
    def matched_variables(self) -> list[Any]:
        """The Pyomo variables of the `matched` parameters."""
        return [self.variables[p] for p in self.matched]

    def misfit_jacobian(self) -> Array:
        """Return the derivative of each relative misfit (row) in each `matched` parameter, at the model's values."""
        with np.errstate(all="ignore"):
            evaluations = [self.evaluator.at(definition.smooth) for definition in self.definitions]
        return np.vstack([at.jacobian[:, self.matched] for at in evaluations]) / self.observed[:, None]
