"""The bounds estimator as a smooth program: non-negative slacks, with the inequalities as constraints."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Constraint, NonNegativeReals, Var
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, require_count
from mpecdemand.common.options import options_of
from mpecdemand.estimators.bounds import identified, resampling
from mpecdemand.estimators.bounds.cubes import Names, build_cubes
from mpecdemand.estimators.bounds.descent import Descent
from mpecdemand.estimators.bounds.inequalities import Inequalities, effect_dummies
from mpecdemand.estimators.bounds.laplace import Laplace
from mpecdemand.kernel.threads import block_threads
from mpecdemand.modeling.comparisons import add_constraints
from mpecdemand.modeling.estimator import Estimator, sum_of_squares
from mpecdemand.modeling.options import ModelOptions
from mpecdemand.modeling.statistic import LinearStatistic
from mpecdemand.modeling.variables import limits_of, set_values, values_of
from mpecdemand.problem.problem import Problem, require_problem
from mpecdemand.problem.spec import column_names
from mpecdemand.results.results import Results, RowValues
from mpecdemand.solver.program import Program
from mpecdemand.solving.outcome import Outcome
from mpecdemand.solving.reporting import Report
from mpecdemand.solving.solve import solve

IOTAS = [10.0**-k for k in range(3, 16)]
SETTLED = 1e-3  # In utility.
BINDING = 1e-7


@dataclass(frozen=True, kw_only=True)
class BoundsOptions(ModelOptions):
    continuous: Names = None
    discrete: Names = None
    r_max: int | None = None
    iota: float | None = None
    bootstrap: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.discrete is not None:
            object.__setattr__(self, "discrete", column_names("discrete", self.discrete))
        if self.r_max is not None:
            require_count("r_max", self.r_max)
        if self.iota is not None and not (isinstance(self.iota, float) and 0 < self.iota < 1):
            raise InputError(f"iota must lie between 0 and 1, such as 1e-6, not {self.iota!r}. Leave it out to search.")
        require_count("bootstrap", self.bootstrap, 0)


class Bounds(Estimator):
    """A cube's two inequalities cannot both fail, so they share one slack."""

    method = "bounds"
    options: BoundsOptions
    checks_curvature = False  # The inequalities that hold loosely are degenerate, which voids that test.

    def __init__(self, problem: Problem, options: BoundsOptions) -> None:
        self.laplace = Laplace.of(problem)
        super().__init__(problem, self.laplace.shares, options)
        self.cubes = build_cubes(problem, options.continuous, options.discrete, options.r_max)
        self.dummies, effect_keys = effect_dummies(problem)
        self.iota = options.iota or IOTAS[0]
        self.path: list[list[float]] = []
        self.inequalities = Inequalities.of(self.cubes, self.dummies, self.laplace, self.iota)
        self.criterion_scale = 100 / self.inequalities.weights.mean()
        model, cubes = self.model, range(len(self.cubes.mu))
        model.mean_residual, model.slack = Var(cubes), Var(cubes, domain=NonNegativeReals)
        model.effect = Var(effect_keys, initialize=0.0)
        self.means, self.slacks, self.effects = (
            list(v.values()) for v in (model.mean_residual, model.slack, model.effect)
        )
        self._write_inequalities()
        self.assemble(self._statistic(), self.means, sum_of_squares(self.slacks, self.inequalities.weights))

    def _statistic(self) -> LinearStatistic:
        return LinearStatistic(list(range(self.problem.n_beta)), self.inequalities.means)

    def _write_inequalities(self) -> None:
        model, inequalities = self.model, self.inequalities
        starts, places, entries = (
            a.tolist() for a in (inequalities.effects.indptr, inequalities.effects.indices, inequalities.effects.data)
        )
        terms = [
            MonomialTermExpression((-entry, self.effects[place])) for entry, place in zip(entries, places, strict=True)
        ]
        residuals = [[mean, *terms[a:b]] for mean, a, b in zip(self.means, starts, starts[1:], strict=False)]
        for name in ("upper", "lower"):
            if model.component(name) is None:
                model.add_component(name, Constraint(model.slack.index_set()))
        upper, lower = model.upper, model.lower
        for c, (residual, slack, up, down) in enumerate(
            zip(residuals, self.slacks, inequalities.up.tolist(), inequalities.down.tolist(), strict=True)
        ):
            upper[c] = (-up, LinearExpression([*residual, slack]), None)
            lower[c] = (None, LinearExpression([*residual, MonomialTermExpression((-1.0, slack))]), down)

    def restate(self, iota: float, frequencies: Array | None = None, reweigh: bool = False) -> None:
        """Move to another iota, or (with `reweigh`) to another sample of the rows."""
        self.iota = iota
        self.inequalities = Inequalities.of(self.cubes, self.dummies, self.laplace, iota, frequencies)
        self._write_inequalities()
        if reweigh:
            self.demand.restate(self._statistic())
            self.set_criterion(sum_of_squares(self.slacks, self.inequalities.weights))

    def instrument(self, columns: Array) -> Array:
        return self.inequalities.without_effects(self.inequalities.means @ columns, self.inequalities.weights)[0]

    def fit_linear(self, places: list[int], *controls: Array) -> None:
        super().fit_linear(places, *controls)
        means = self.inequalities.means @ self.demand.xi()[:, None]
        set_values(self.effects, self.inequalities.without_effects(means, self.inequalities.weights)[1][:, 0])

    def decision_variables(self) -> list[Any]:
        variables = super().decision_variables()
        return [*self.parameters, *self.effects, *variables[len(self.parameters) :]]

    def violations(self) -> Array:
        return self.inequalities.violations(values_of(self.means) - self.inequalities.effects @ values_of(self.effects))

    def refresh(self) -> None:
        super().refresh()
        set_values(self.slacks, np.abs(self.violations()))

    def criterion(self) -> float:
        return float(self.inequalities.weights @ values_of(self.slacks) ** 2)

    def tidy(self) -> None:
        # The barrier leaves a little slack in every cube, which the criterion must not count.
        self.refresh()

    def _is_plain(self) -> bool:
        """Whether the model is the bare criterion, whose minimum `Descent` can find."""
        return self.has_own_objective and not self.user_constraints() and self.is_whole()

    def prepare(self) -> None:
        if self._is_plain() and not any(effect.fixed or effect.has_lb() or effect.has_ub() for effect in self.effects):
            problem, variables = self.problem, [*self.parameters, *self.effects]
            descent = Descent(
                self.inequalities, self.demand.utilities, problem.x, problem.units, limits_of(self.parameters)
            )
            set_values(variables, descent.run(values_of(variables)))
        self.refresh()

    def multipliers(self, program: Program) -> Array | None:
        if self.demand.algebra is not None or not self._is_plain():
            return None
        pressure = 2 * self.inequalities.weights * self.violations()
        multipliers = np.zeros(program.n_rows)
        multipliers[program.rows_of(self.model.upper)] = np.minimum(pressure, 0)
        multipliers[program.rows_of(self.model.lower)] = np.maximum(pressure, 0)
        self.demand.balance(program, multipliers, pressure)
        return multipliers

    def ipopt_options(self, warm: bool) -> dict[str, Any]:
        return super().ipopt_options(warm) | {"mu_strategy": "adaptive", "nlp_scaling_method": "none"}

    def begin(self) -> None:
        self.path = []
        if self.iota != (first := self.options.iota or IOTAS[0]):
            self.restate(first)

    def advance(self) -> bool:
        """The paper's rule: divide iota by ten until the estimates settle."""
        self.path.append([self.iota, self.criterion(), *values_of(self.parameters)])
        if self.options.iota is not None or self._settled or self.iota == IOTAS[-1]:
            return False
        self.restate(IOTAS[len(self.path)])
        return True

    @property
    def _settled(self) -> bool:
        return len(self.path) > 1 and bool(
            (np.abs(np.diff(self.path[-2:], axis=0)[0, 2:]) <= SETTLED * self.problem.units).all()
        )

    def results(self, outcome: Outcome) -> Results:
        problem, cubes, report = self.problem, self.cubes, Report(self, outcome)
        violations, weights = self.violations(), self.inequalities.weights
        binding = np.flatnonzero(np.abs(violations) > BINDING)
        zeros = float((problem.shares == 0).mean())
        report.statistics |= {
            "zero_fraction": zeros,
            "iota": self.iota,
            "cubes": len(weights),
            "binding_cubes": len(binding),
        }
        spans = [
            f"{kind} {', '.join(names)}"
            for kind, names in (("continuous", cubes.continuous), ("discrete", cubes.discrete))
            if names
        ]
        report.details |= {
            "Start": "FRAC on Laplace shares, then Newton steps on the violated cubes",
            "Zero shares": f"{zeros:.1%} of rows",
            "Instruments": "; ".join([*spans, f"r_max {cubes.r_max}"]),
            "Cubes": f"{len(weights):,} occupied, {len(binding):,} binding",
            "Iota": f"{self.iota:g}" + ("" if self.options.iota else f", after {len(self.path)} values"),
        }
        report.tables["iota_path"] = pd.DataFrame(self.path, columns=["iota", "objective", *report.names]).set_index(
            "iota"
        )
        report.tables["binding_cubes"] = (
            cubes.describe(problem, binding)
            .assign(
                rows=np.diff(cubes.members.indptr)[binding],
                side=np.where(violations[binding] < 0, "upper", "lower"),
                violation=np.abs(violations[binding]),
                contribution=(weights * violations**2)[binding],
            )
            .sort_values("contribution", ascending=False)
        )
        if self.effects:
            index = pd.MultiIndex.from_tuples(
                [(name, str(level)) for name, level in self.model.effect], names=["column", "level"]
            )
            report.tables["effects"] = pd.DataFrame({"effect": values_of(self.effects)}, index)
        if outcome.converged and self.options.iota is None and not self._settled:
            report.notes.append("The estimates had not settled at the smallest iota. See tables['iota_path'].")
        residuals = self.demand.xi() - self.dummies @ values_of(self.effects)
        up, down = self.laplace.gaps(self.iota)
        limits = {"fitted": report.delta - residuals, "lower": report.delta - down, "upper": report.delta + up}
        report.tables["utility_bounds"] = pd.DataFrame(
            {k: problem.table.series(v, k).array for k, v in limits.items()}, problem.table.frame.index
        )
        cov = np.full((len(report.names),) * 2, np.nan)
        report.details["Standard errors"] = "none; ask for them with bootstrap=200"
        if outcome.converged:
            identified.describe_set(self, report, self.inequalities, binding)
            if self.options.bootstrap:
                cov = resampling.bootstrap(self, report, self.options.bootstrap)
        return report.results(cov, RowValues(self.laplace.shares, residuals, report.delta))


def bounds_model(problem: Problem, **options: Any) -> Any:
    """The moment-inequality estimator as a Pyomo model. docs/reference.md lists the options."""
    require_problem(problem)
    with block_threads(), PauseGC():
        return add_constraints(Bounds(problem, options_of(BoundsOptions, options, "bounds")))


def bounds(problem: Problem, **options: Any) -> Results:
    """Estimate demand from shares with zeros. This is `solve(bounds_model(problem, **options))`."""
    return solve(bounds_model(problem, **options))
