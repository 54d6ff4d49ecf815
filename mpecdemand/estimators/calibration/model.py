"""Calibration as a program. `Calibration.declare` is the program, and `results.py` makes a fit of its solution."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import Block, Constraint, Var, quicksum

from mpecdemand.data.problem.problem import Problem
from mpecdemand.estimators.calibration.guidance import GUESSES, CalibrationSearch, CalibrationTactics, guessed_values
from mpecdemand.estimators.calibration.results import calibration_results
from mpecdemand.estimators.calibration.target_program import TargetProgram
from mpecdemand.estimators.calibration.targets import KINDS, Targets
from mpecdemand.estimators.parameters import declare_parameters
from mpecdemand.estimators.quantities.traced import TracedQuantity
from mpecdemand.output.results.results import Results
from mpecdemand.solver.components.definitions import BoxDefinition
from mpecdemand.solver.components.variables import set_values
from mpecdemand.solver.program import Settings
from mpecdemand.solver.solve import Solution

# The solver sees the criterion times this, so that a misfit of a tenth counts as one.
CRITERION_SCALE = 100.0


class Calibration(TargetProgram):
    """The parameters whose margins, elasticities and diversions are nearest to given targets.

    It rides on its model as `model.calibration`.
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
        super().__init__(problem, targets, bounds, Settings(starts=len(GUESSES)))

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
