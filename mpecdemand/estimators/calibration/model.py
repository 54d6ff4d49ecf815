"""Calibration as a program. `Calibration.declare` is the program, and `results.py` makes a fit of its solution."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import Block, Constraint, Var, quicksum

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.effects import Effect
from mpecdemand.estimators.calibration.guidance import GUESSES, CalibrationSearch, CalibrationTactics, guessed_values
from mpecdemand.estimators.calibration.results import calibration_results
from mpecdemand.estimators.calibration.targets import KINDS, Targets, read_targets
from mpecdemand.estimators.options import ModelOptions
from mpecdemand.estimators.parameters import declare_parameters
from mpecdemand.estimators.quantities.traced import TracedQuantity
from mpecdemand.kernel.mean_utilities import MeanUtilities
from mpecdemand.output.results.results import Results
from mpecdemand.solver.components.definitions import BoxDefinition
from mpecdemand.solver.components.variables import set_values
from mpecdemand.solver.program import Program, Settings, Stage
from mpecdemand.solver.solve import Solution

# The solver sees the criterion times this, so that a misfit of a tenth counts as one.
CRITERION_SCALE = 100.0


class Calibration(Program):
    """The parameters whose margins, elasticities and diversions are nearest to given targets.

    It rides on its model as `model.calibration`.

    Attributes
    ----------
    matched
        The indices of the parameters that the targets depend on: the betas of the terms in price, and all of theta.
    regressed
        The indices of the other betas, unless the user fixed them. They come from least squares after the solve.
    observed, fitted
        Every target's value, and the variable that holds the model's value for it.
    """

    title = "Calibration"
    attribute = "calibration"
    noun = "calibration"
    # The fit reports the misfits themselves, and never reads `model.criterion`.
    criterion_is_editable = True
    # The shares may not invert at the first guess. That should cost one start, and not the whole model.
    settles_when_built = False
    tactics = CalibrationTactics()
    search_plan = CalibrationSearch()

    def __init__(self, problem: Problem, targets: Mapping[str, Any], bounds: Mapping[str, Any] | None) -> None:
        problem.require_positive_shares()
        if problem.has_more_moments:
            raise InputError(
                "calibrate matches its targets alone. Leave supply, timing and surveys out of the problem."
            )
        if len(problem.spec.nest) > 1 and (problem.tastes.n_tastes or problem.population.pairs):
            raise InputError("Two levels of nests take no random coefficients or availability. Give nest one column.")
        super().__init__(Stage(), Settings(starts=len(GUESSES)))
        self.problem = problem
        self.targets = read_targets(problem, targets)
        self.bounds = ModelOptions(bounds=bounds or {}).bounds
        self.options = {"bounds": dict(bounds or {})}
        self.effect = Effect.of(problem, problem.table, problem.spec.price)
        self.mean_utilities = MeanUtilities(problem.markets, problem.shares, first=problem.n_beta)
        self.matched = [*self.effect.linear_indices, *range(problem.theta.start, problem.theta.stop)]
        self.observed = np.array([value for targets in self.targets for value in targets.values])
        self.definitions: list[BoxDefinition] = []
        self.fitted: list[Any] = []

    def declare(self, model: Any) -> None:
        """Declare the program:

            minimise    sum_n (f_n / t_n - 1)^2       model.criterion
            over        the price's beta, theta, f
            subject to  f = f(beta, theta)            model.margins, model.diversions, and so on
                        outer rho <= inner rho        model.nesting

        t holds the targets, and f the model's values for them at the observed prices and shares.
        """
        # over the price's beta, and theta
        self._declare_parameters(model)

        # over f, subject to f = f(beta, theta)
        for targets in self.targets:
            self._declare_fitted(model, targets)

        # minimise sum_n (f_n / t_n - 1)^2
        misfits = [f / t - 1 for f, t in zip(self.fitted, self.observed.tolist(), strict=True)]
        doc = "The squared relative misfits, `sum_n (f_n / t_n - 1)^2`, where `t` holds the targets."
        self.optimise(quicksum(misfit**2 for misfit in misfits), doc, scale=CRITERION_SCALE)

        # subject to outer rho <= inner rho
        if len(self.problem.spec.nest) == 2:
            outer, inner = self.variables[-2:]
            model.nesting = Constraint(expr=outer <= inner, doc="The outer nests' `rho` is at most the inner nests'.")

    def infer(self, solution: Solution["Calibration"]) -> Results:
        return calibration_results(solution)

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

    def _declare_parameters(self, model: Any) -> None:
        """Add the problem's parameters, at the first guess. The `regressed` betas are fixed at zero."""
        # No size counts as absurd: a start that runs off is judged like any other, by how well it fits.
        unknowns = [replace(u, absurd=np.inf) for u in declare_parameters(model, self.problem, self.bounds)]
        unmatched = [p for p in range(self.problem.n_beta) if p not in self.matched]
        self.regressed = [p for p in unmatched if not unknowns[p].variable.fixed]
        for p in self.regressed:
            unknowns[p].variable.fix(0.0)
            unknowns[p] = replace(unknowns[p], natural=(0.0, 0.0))
        self.choose(unknowns)
        set_values(self.matched_variables, guessed_values(self, GUESSES[0]))

    def _declare_fitted(self, model: Any, targets: Targets) -> None:
        """Add a block for one kind of target, with its variables `fitted` and the grey box that defines them."""
        problem, kind = self.problem, KINDS[targets.kind]
        markets = np.unique(problem.table.markets.codes[targets.rows])
        size = len(targets.labels)
        quantity = TracedQuantity(
            problem, self.mean_utilities, self.effect, targets.formula, markets, targets.indices_in, size
        )
        block = Block(doc=f"The targets for {kind.noun}.")
        model.add_component(targets.kind, block)
        block.fitted = Var(targets.labels, doc=f"The model's {kind.noun}. Part of `f`.")
        fitted = list(block.fitted.values())
        definition = BoxDefinition(block, self.evaluator, fitted, quantity, kind.definition, keeps_hessian=False)
        self.fitted += fitted
        self.definitions.append(definition)
        self.dependents.append(definition)
