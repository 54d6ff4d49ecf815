"""An estimator's starting points: random tastes, and probes around a minimum.

The linear parameters of a start are left NaN, for the scout to fit. Sizes here are in a parameter's unit, which moves
utility by about one.
"""

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.data.problem.parameters import Parameter
from mpecdemand.estimators.demand_program import DemandProgram
from mpecdemand.solver.open_model import OpenModel
from mpecdemand.solver.search.starts import Starts

# Random starts take these sizes in turn. They run from tastes that matter as much as the logit error, to tastes that
# swamp it, since the lowest minimum of a real data set may be of either kind.
SIZES = (3, 10, 1, 5)
# Past this many tastes each is drawn smaller, so that their total effect on utility stays the same.
FEW_TASTES = 4
# A sigma that stopped at zero is tried at a moderate size and at a large one.
PROBES = (2.0, 8.0)
# The parameters of a lognormal taste are inside an exponential, so they are drawn this much smaller.
LOGARITHMIC = 0.25
# Where demographics alone make demand slope down, their coefficients keep their signs and vary by about this fraction.
STEEPNESS_SPREAD = 0.3
# A nesting parameter is drawn up to this value. Nearer one, the shares are hard to invert.
LARGEST_DRAWN_RHO = 0.9
# A sigma below this counts as zero.
ZERO = 1e-3
# A sigma of exactly zero is a stationary point, so a start is put this far from it.
NUDGE = 0.05


class TasteStarts(Starts):
    """Starts that vary the free nonlinear parameters, `tastes`, within their limits."""

    def __init__(self, model: OpenModel[DemandProgram], centre: Array, seed: int) -> None:
        super().__init__(centre)
        problem = model.program.problem
        self.parameters = problem.parameters
        self.lower, self.upper = model.limits
        self._seed = seed
        free = self.lower < self.upper
        self._linear = [p for p in model.program.xi.indices if free[p]]
        self.tastes = [p for p, q in enumerate(self.parameters) if free[p] and q.family not in ("beta", "gamma")]
        self.varies = bool(self.tastes)
        # Where demographics alone make demand slope down, a draw around zero would leave the supply side's domain.
        price = problem.spec.price
        by_tastes_alone = problem.supply and not any(column.uses(price) for column in problem.linear_columns)
        priced = [column.name for column in problem.taste_model.columns if by_tastes_alone and column.uses(price)]
        pi = [(p, self.parameters[p]) for p in problem.indices_of("pi")]
        self._steepness = [p for p, parameter in pi if parameter.index[0] in priced and not parameter.logarithmic]

    def numbered(self, number: int) -> Array:
        generator = np.random.default_rng([self._seed, number])
        size = SIZES[(number - 1) % len(SIZES)] / max(1.0, np.sqrt(len(self.tastes) / FEW_TASTES))
        point = self._blank(self.centre)
        for p in self.tastes:
            low, high = self.lower[p], self.upper[p]
            draw = self._draw(generator, p, size)
            # A draw is folded back inside its bounds, since clipping would pile starts on sigma = 0.
            draw = abs(draw - low) + low if draw < low else draw
            point[p] = draw if draw <= high else high - generator.random() * min(high - low, self.parameters[p].unit)
        return point

    def is_degenerate(self, point: Array) -> bool:
        """A sigma of zero is stationary whatever the data say, so a minimum there is weak evidence."""
        return bool(self._zero_spreads(point))

    def probes(self, point: Array) -> list[Array]:
        """Each sigma at zero is moved out along its axis. Each other is given its opposite sign, where that is allowed.

        With few draws, the two signs give different shares.
        """
        probes = []
        for p in self._zero_spreads(point):
            unit = self.parameters[p].unit * (LOGARITHMIC if self.parameters[p].logarithmic else 1)
            probes += [self._blank_with(point, p, min(size * unit, self.upper[p])) for size in PROBES]
        for p in self._spreads():
            if point[p] and self.lower[p] <= -point[p] <= self.upper[p]:
                probes.append(self._blank_with(point, p, -point[p]))
        return probes

    def twins(self, point: Array) -> list[Array]:
        """Below a zero on the Cholesky diagonal, the column can change sign at no cost, and may then lead down."""
        twins = []
        for p in self._zero_spreads(point):
            column = [q for q in self.tastes if _is_below(self.parameters[q], self.parameters[p])]
            if self.lower[p] == 0 and any(abs(point[q]) > ZERO * self.parameters[q].unit for q in column):
                twin = point.copy()
                twin[column] = np.clip(-point[column], self.lower[column], self.upper[column])
                twin[p] = min(NUDGE * self.parameters[p].unit, self.upper[p])
                twins.append(twin)
        return twins

    def rechecks(self, point: Array) -> list[Array]:
        """Each sigma is moved next to zero, where the minima that the draws themselves make mostly lie."""
        away = [p for p in self._spreads() if p not in self._zero_spreads(point) and self.lower[p] <= 0]
        return [self._blank_with(point, p, NUDGE * self.parameters[p].unit) for p in away]

    def _draw(self, generator: np.random.Generator, p: int, size: float) -> float:
        parameter, low, high = self.parameters[p], self.lower[p], self.upper[p]
        scale = parameter.unit * (min(1, size * LOGARITHMIC) if parameter.logarithmic else size)
        normal = generator.standard_normal() * scale
        if parameter.family == "mu":
            return self.centre[p] + normal
        if p in self._steepness:
            return self.centre[p] * np.exp(STEEPNESS_SPREAD * generator.standard_normal())
        if parameter.family in ("kappa", "phi"):
            return generator.uniform(max(low, -parameter.unit), max(low, min(high, parameter.unit)))
        if parameter.family == "rho":
            least = max(low, min(0, high - LARGEST_DRAWN_RHO))
            return generator.uniform(least, min(high, max(LARGEST_DRAWN_RHO, low)))
        return normal

    def _spreads(self) -> list[int]:
        return [p for p in self.tastes if self.parameters[p].is_spread]

    def _zero_spreads(self, point: Array) -> list[int]:
        return [p for p in self._spreads() if abs(point[p]) < ZERO * self.parameters[p].unit]

    def _blank(self, point: Array) -> Array:
        """Return a point with all the decision variables, and with NaN for the free linear parameters."""
        blank = np.append(point, self.centre[len(point) :])
        blank[self._linear] = np.nan
        return blank

    def _blank_with(self, point: Array, p: int, value: float) -> Array:
        blank = self._blank(point)
        blank[p] = value
        return blank


def _is_below(entry: Parameter, diagonal: Parameter) -> bool:
    """Say whether a parameter is in the Cholesky factor's column under a diagonal one."""
    return entry.family == "sigma" and entry.index[1:] == diagonal.index
