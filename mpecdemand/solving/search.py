"""Solving from many starting points."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import NumericalError
from mpecdemand.modeling.identity import identity
from mpecdemand.modeling.open_model import OpenModel
from mpecdemand.parallel.tasks import Workers
from mpecdemand.solver.program import active_objective, objective_value
from mpecdemand.solving.optimiser import Optimiser

SAME_MINIMUM = 1e-6
SIZES = (10, 1, 3, 1)  # In utility, taken in turn.
START_ITERATIONS = {"max_iter": 200}


def starting_points(model: OpenModel[Any], count: int, seed: int) -> list[Array]:
    """The current point, then random ones in which each taste parameter moves utility by about 1, 3 or 10."""
    estimator, current, (lower, upper) = model.estimator, model.values(), model.limits
    points, problem = [current], estimator.problem
    logarithmic = np.pad(problem.tastes.signs[problem.tastes.characteristic], (problem.n_beta, problem.tastes.n_rho))
    for number in range(1, count):
        generator, point = np.random.default_rng([seed, number]), current.copy()
        for p, parameter in enumerate(estimator.problem.parameters):
            draw = generator.standard_normal() * parameter.unit
            draw *= 1 if logarithmic[p] else SIZES[number % len(SIZES)]
            if parameter.family == "beta":
                continue
            if parameter.family == "mu":
                draw += current[p]
            elif parameter.family == "rho":
                draw = generator.uniform(max(lower[p], min(0, upper[p] - 0.9)), min(upper[p], max(0.9, lower[p])))
            # Fold a draw back inside its bounds; clipping would pile starts on sigma = 0.
            draw = abs(draw - lower[p]) + lower[p] if draw < lower[p] else draw
            point[p] = (
                draw if draw <= upper[p] else upper[p] - generator.random() * min(upper[p] - lower[p], parameter.unit)
            )
        points.append(point)
    return points


@dataclass(frozen=True)
class _Start:
    optimiser: Optimiser

    def __call__(self, task: list[Any]) -> dict[str, Any] | None:
        (number, point), model = task, self.optimiser.model
        model.move_to(point)
        try:
            if number:
                model.estimator.fit_linear(*model.limits)
            if not self.optimiser.run().converged:
                return None
        except NumericalError:
            return None
        return {"objective": objective_value(model.root), "point": model.values()}


def search(optimiser: Optimiser, workers: Workers) -> tuple[pd.DataFrame, list[str]]:
    """Move the model to the best minimum found. Returns the distinct minima, and notes on the search."""
    model, estimator, options = optimiser.model, optimiser.model.estimator, optimiser.model.estimator.options
    points = starting_points(model, options.starts, options.seed)
    limits = {} if "max_iter" in options.ipopt or options.hessian != "exact" or optimiser.solver else START_ITERATIONS
    own = Optimiser(model.clone(), limits | dict(optimiser.ipopt), optimiser.solver, fall_back=False)
    outcomes = workers.run(_Start(own), enumerate(points), "Starting points", partial(identity, model))
    sense = int(active_objective(model.root).sense)
    found = sorted(((sense * o["objective"], n) for n, o in enumerate(outcomes) if o is not None))
    groups: list[list[int]] = []
    level = -np.inf
    for objective, number in found:
        if objective - level > SAME_MINIMUM * (abs(objective) + 1e-3 / estimator.criterion_scale):
            groups, level = [*groups, []], objective
        groups[-1].append(number)
    names = estimator.problem.parameter_names
    rows = [
        [outcomes[min(g)]["objective"], len(g), min(g) + 1, *outcomes[min(g)]["point"][: len(names)]] for g in groups
    ]
    table = pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1), ["objective", "times_reached", "first_start", *names])
    notes = []
    if failed := len(points) - len(found):
        notes.append(f"{failed} of the {len(points)} starts did not converge.")
    if groups:
        model.move_to(outcomes[min(groups[0])]["point"])
        if len(groups[0]) == 1 and len(groups) > 1:
            notes.append("Only one start reached the lowest minimum, so there may be a lower one. Try more starts.")
    return table, notes
