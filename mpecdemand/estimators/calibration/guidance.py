"""What the one solve needs to know about calibration: its starting points, and IPOPT's options."""

from typing import NamedTuple

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.estimators.calibration.target_program import TargetProgram
from mpecdemand.solver.components.variables import limits_of
from mpecdemand.solver.open_model import OpenModel
from mpecdemand.solver.search.plan import SearchPlan
from mpecdemand.solver.search.scouts import Minimum
from mpecdemand.solver.search.starts import Starts
from mpecdemand.solver.tactics import Approach, Tactics


class Guess(NamedTuple):
    """A starting point, in terms that do not depend on the data's units."""

    price_utility: float  # The mean of price times its coefficient, which is about a logit's own-price elasticity.
    rho: float  # The nesting parameter.
    taste_size: float  # How far each random taste moves utility.


# The first is an ordinary market. The others span weak and strong price effects, nests and tastes, by judgement.
GUESSES = (
    Guess(-3.0, 0.3, 0.5),
    Guess(-8.0, 0.1, 2.0),
    Guess(-1.5, 0.7, 0.2),
    Guess(-20.0, 0.5, 1.0),
    Guess(-4.0, 0.05, 4.0),
)
# Each nesting parameter starts higher by this fraction for each parameter of theta before it, so that an inner nest's
# is above the outer one's, as the model requires.
RHO_STEP = 0.1
# A random taste for price starts this many times smaller than other tastes, so that few consumers like higher prices.
PRICE_TASTE_SHRINKAGE = 4
# Two answers differ if a parameter does by this fraction of its size plus its unit. A solve is far more exact.
APART = 1e-3

IPOPT_OPTIONS = {
    # The criterion is zero at an exact answer, so a larger barrier would outweigh it and pull the start off its bounds.
    "mu_init": 1e-6,
    # There are only a few unknowns, so a solve that takes longer than this is lost.
    "max_iter": 150,
    # The criterion is a sum of squared misfits, and each must come within a millionth to count as met.
    "tol": 1e-12,
}


def guessed_values(calibration: TargetProgram, guess: Guess) -> Array:
    """Return the matched parameters' values for a guess, within their bounds."""
    problem, effect = calibration.problem, calibration.effect
    prices = problem.table.numbers(problem.spec.price)
    # The mean of price times a term's derivative in price turns the term's coefficient into `price_utility`.
    linear_means = prices @ effect.linear[1] / len(prices)
    random_means = dict(zip(effect.random_indices, prices @ effect.random[1] / len(prices), strict=True))
    n_linear = len(effect.linear_indices)
    consumers = problem.population.consumers
    demographic_means = consumers.variables @ consumers.weights / consumers.weights.sum()

    theta = []
    for q, parameter in enumerate(problem.parameters[problem.theta]):
        if parameter.family == "rho":
            theta.append(guess.rho * (1 + RHO_STEP * q))
        elif (price_mean := random_means.get(problem.tastes.characteristic[q])) is None:
            theta.append(parameter.unit * guess.taste_size)
        elif parameter.family == "mu":
            theta.append(np.log(abs(guess.price_utility / price_mean)))
        elif parameter.family == "pi" and not n_linear and not parameter.logarithmic:
            # With no mean price coefficient, the demographics must carry the whole effect of price.
            theta.append(guess.price_utility / (price_mean * demographic_means[problem.tastes.variable[q]] or 1.0))
        else:
            theta.append(parameter.unit * guess.taste_size / PRICE_TASTE_SHRINKAGE)
    beta = guess.price_utility / max(n_linear, 1) / linear_means
    return np.concatenate([beta, theta]).clip(*limits_of(calibration.matched_variables))


class CalibrationStarts(Starts):
    """The guesses after the first, which a new model already holds. Other variables start as they are in `centre`."""

    def __init__(self, centre: Array, calibration: TargetProgram) -> None:
        super().__init__(centre)
        self._calibration = calibration

    def numbered(self, number: int) -> Array:
        start = self.centre.copy()
        start[self._calibration.matched] = guessed_values(self._calibration, GUESSES[number])
        return start


class CalibrationSearch(SearchPlan[TargetProgram]):
    """Every guess is tried, since several sets of parameters may meet the targets, and the user should hear of it."""

    in_place = True

    def starts(self, model: OpenModel[TargetProgram], centre: Array, seed: int) -> CalibrationStarts:
        return CalibrationStarts(centre, model.program)

    def are_apart(self, model: OpenModel[TargetProgram], first: Minimum, second: Minimum) -> bool:
        matched = model.program.matched
        gaps = np.abs(first.point[matched] - second.point[matched])
        return bool((gaps > APART * (model.program.units[matched] + np.abs(second.point[matched]))).any())


class CalibrationTactics(Tactics[TargetProgram]):
    """A calibration is solved tightly, and then judged by its misfits and by the rank of their Jacobian."""

    # An exact fit is a minimum whatever its curvature, and `results.py` refuses targets that leave a flat direction.
    checks_curvature = False

    def objective_scale(self, model: OpenModel[TargetProgram]) -> float:
        """Keep the criterion's scale even if the user has added to the objective."""
        return model.program.criterion_scale

    def approach(self, model: OpenModel[TargetProgram]) -> Approach:
        model.program.settle()
        return Approach(IPOPT_OPTIONS)
