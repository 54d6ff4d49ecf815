"""`Results`: what every estimator returns."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, require_count, suggestion, warn
from mpecdemand.common.help import passing_on
from mpecdemand.common.options import options_of, without_outside_reach
from mpecdemand.common.parallel.fingerprint import fingerprint
from mpecdemand.common.parallel.tasks import Workers
from mpecdemand.common.progress import begin_quiet_spell
from mpecdemand.common.writing import require_writable
from mpecdemand.data.formulas.terms import constant_first
from mpecdemand.data.problem.parameters import LARGEST_RHO
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.approximation.moments import match_moments
from mpecdemand.demand.surveys.design import Design, described_statistic
from mpecdemand.demand.surveys.fitted import FittedStatistics
from mpecdemand.demand.surveys.totals import Totals
from mpecdemand.demand.system import Demand
from mpecdemand.inference.strength import first_stage
from mpecdemand.kernel.implicit import MeanUtilities
from mpecdemand.output.results import archive, intervals
from mpecdemand.output.results.formats import Grid, number
from mpecdemand.output.results.hypotheses import ChiSquaredTest, wald_test
from mpecdemand.output.results.limits import Limits, directions_of
from mpecdemand.output.results.summary import Summary
from mpecdemand.supply.outputs import Outputs

TITLES = {
    "logit": "Logit demand by linear GMM",
    "frac": "Random-coefficients logit demand by FRAC",
    "mpec": "Random-coefficients logit demand by MPEC GMM",
    "bounds": "Demand with zero shares by moment inequalities",
    "lsmd": "Demand with interactive fixed effects by LS-MD",
    "calibrate": "Logit demand by calibration",
}
SUMMARISED = {"minima": "Distinct minima", "identified_set": "Range over the set of minima"}


class ShadowPrices(dict[str, float]):
    """By restriction. The name of an indexed constraint gives all its members as a Series."""

    def __missing__(self, name: str) -> pd.Series:
        members = {key: price for key, price in self.items() if key.startswith(f"{name}[")}
        if not members:
            raise KeyError(f"No active restriction is named '{name}'. {suggestion(name, self)}")
        return pd.Series(members)


@dataclass(frozen=True)
class RowValues:
    """Arrays in the problem's market order."""

    shares: Array  # The shares that the model reproduces.
    residuals: Array
    delta: Array | None = None  # Found by inversion when it is first needed.
    influence: Array | None = None  # The estimates' errors are influence'residuals.


@dataclass(frozen=True, repr=False, eq=False)
class Results(Outputs):
    """Estimates, their inference, and what they imply.

    `params`, `cov`, `objective` and `converged` hold the answer. `flags` names the parameters that have no ordinary
    standard error, and why. `notes` and `health` hold what a reader should know, and `statistics` and `tables` what is
    particular to the estimator.
    """

    method: str
    problem: Problem
    params: pd.Series
    cov: pd.DataFrame
    objective: float
    converged: bool
    rows: RowValues
    options: dict[str, Any]
    flags: dict[str, str] = field(default_factory=dict)
    details: dict[str, str] = field(default_factory=dict)
    statistics: dict[str, float] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    shadow_prices: ShadowPrices = field(default_factory=ShadowPrices)
    notes: list[str] = field(default_factory=list)
    health: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # Estimators pass members of `Flag`, whose repr would show in a user's `print(fit.flags)`.
        object.__setattr__(self, "flags", {name: str(flag) for name, flag in self.flags.items()})

    @property
    def std_errors(self) -> pd.Series:
        """NaN for the parameters in `flags`."""
        return pd.Series(np.sqrt(np.diag(self.cov).clip(0)), self.params.index, name="std_errors")

    @property
    def tstats(self) -> pd.Series:
        """Each estimate over its standard error."""
        return (self.params / self.std_errors).rename("tstats")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, for each parameter being zero."""
        return pd.Series(2 * stdtr(self._degrees, -self.tstats.abs().to_numpy()), self.params.index, name="pvalues")

    @property
    def _degrees(self) -> float:
        """Of the t distribution, which is the normal unless the errors are the jackknife's."""
        return self.statistics.get("clusters", np.inf) - 1

    @property
    def nobs(self) -> int:
        """The number of rows in the products table."""
        return len(self.problem.table)

    @property
    def residuals(self) -> pd.Series:
        """The structural errors, net of absorbed effects and factors."""
        return self.problem.table.series(self.rows.residuals, "residuals")

    def conf_int(self, level: float = 0.95, *, alpha: float | None = None) -> pd.DataFrame:
        """Normal intervals, or for a bootstrapped fit the basic bootstrap intervals.

        Parameters
        ----------
        level
            The coverage.
        alpha
            One less the coverage, in place of `level`.
        """
        level = level if alpha is None else 1 - alpha
        intervals.require_level(level)
        above = below = stdtrit(self._degrees, (1 + level) / 2) * self.std_errors
        if "bootstrap" in self.tables and self.method != "frac":
            errors = (
                (self.tables["bootstrap"] - self.params)
                .loc[:, self.std_errors.notna()]
                .reindex(columns=self.params.index)
            )
            least, below = intervals.percentiles(errors, level)
            above = -least
        return pd.DataFrame({"lower": self.params - below, "upper": self.params + above})

    @property
    def j_test(self) -> ChiSquaredTest:
        """Hansen's test of the overidentifying restrictions."""
        if "j_statistic" not in self.statistics:
            raise InputError(f"This {self.method} fit has no J test: it needs more instruments than parameters.")
        statistic, clusters = self.statistics["j_statistic"], self.statistics.get("clusters")
        if clusters is not None:  # Hotelling's statistic has the covariance centred.
            statistic *= (clusters - 1) / max(clusters - statistic, 1e-12)
        return ChiSquaredTest.of("Hansen's J", statistic, int(self.statistics["j_df"]), "", clusters)

    @property
    def supply_test(self) -> ChiSquaredTest:
        """Test the moments of the cost shock, taking those of demand as true: the difference of two J statistics."""
        if "supply_statistic" not in self.statistics:
            raise InputError("There is no test of supply: it needs an mpec fit with supply moments to spare.")
        statistic, df = self.statistics["supply_statistic"], int(self.statistics["supply_df"])
        return ChiSquaredTest.of("Supply given demand", statistic, df, "", self.statistics.get("clusters"))

    def wald_test(self, *restrictions: str) -> ChiSquaredTest:
        """Test restrictions jointly.

        Parameters
        ----------
        restrictions
            Equalities such as "beta[x] = 2 * beta[y]". A bare expression is tested against zero.
        """
        return wald_test(self.params, self.cov, restrictions, self.statistics.get("clusters"))

    @property
    def se(self) -> str:
        """The kind of covariance behind every error and test."""
        return str(self.options.get("se", "cluster"))

    def first_stage(self) -> pd.DataFrame:
        """The strength of the instruments for each endogenous and artificial regressor."""
        return first_stage(self.problem.demand_only, self.rows.shares, se=self.se)

    @cached_property
    def demand(self) -> Demand:
        problem = self.problem
        if not self.converged:
            warn("This fit did not converge, so what follows from it is not an estimate.")
        values = match_moments(problem, self.params) if self.method == "frac" else self.params.to_numpy()
        delta = self.rows.delta
        if delta is None:
            delta = MeanUtilities(problem.markets, self.rows.shares)(values[problem.theta])
        return Demand.fitted(problem, values, delta)

    @described_statistic
    def survey_statistic(
        self,
        statistic: str,
        *,
        weight: str = "1",
        markets: Any = None,
        outside: Mapping[str, float] | None = None,
        remove: str | None = None,
    ) -> float:
        """The model's value of a survey's statistic."""
        design = Design.of_statistic(self.problem, statistic, weight, markets, outside, remove)
        demand = self.demand
        utilities = MeanUtilities(self.problem.markets, demand.shares)
        utilities.suggest(demand.theta, demand.delta)
        return float(FittedStatistics(design, partial(Totals, utilities=utilities)).values(demand.theta)[0])

    @passing_on(Workers)
    def bootstrap(
        self,
        function: Callable[["Results"], Any],
        draws: int = 200,
        level: float = 0.95,
        seed: int = 0,
        **parallel: Any,
    ) -> pd.DataFrame:
        """Percentile intervals for any output, by drawing the parameters. Each draw inverts the shares anew.

        Parameters
        ----------
        function
            Takes a fit, and returns a number, a Series or a frame.
        draws
            The number of draws.
        level
            The coverage.
        seed
            The seed for the draws.
        """
        require_count("draws", draws, 2)
        intervals.require_level(level)
        begin_quiet_spell()
        estimate = intervals.flattened(function(self))
        values = intervals.draw_parameters(self.params.to_numpy(), self.cov.to_numpy(), draws, seed)
        replicate = intervals.Replicator(self._at, function)
        digest = partial(fingerprint, function, self.problem, self.rows.shares, self.limits, estimate.round(9))
        outcomes = options_of(Workers, parallel, "bootstrap").run(replicate, values, "Parametric bootstrap", digest)
        return intervals.interval_table(estimate, outcomes, level)

    def _at(self, values: Array) -> "Results":
        """This fit at other parameter values, moved to the nearest that its restrictions allow."""
        params = pd.Series(self.limits.nearest(values, self._directions), self.params.index)
        return replace(self, params=params, rows=replace(self.rows, delta=None))

    @cached_property
    def _directions(self) -> Array:
        units = {parameter.name: parameter.unit for parameter in self.problem.parameters}
        return directions_of(self.cov.to_numpy(), np.array([units.get(name, 1.0) for name in self.params.index]))

    @cached_property
    def limits(self) -> Limits:
        if "limits" in self.tables:
            return Limits(self.tables["limits"])
        ends = pd.DataFrame({"lower": -np.inf, "upper": np.inf}, self.params.index)
        given = {name.replace(" ", ""): own for name, own in (self.options.get("bounds") or {}).items()}
        for parameter in (p for p in self.problem.parameters if p.name in ends.index):
            low, high = given.get(
                parameter.name.replace(" ", ""), parameter.default_bounds(self.options.get("signed_sigma", False))
            )
            if parameter.family == "rho" and self.method in ("logit", "frac"):
                low, high = None, LARGEST_RHO
            ends.loc[parameter.name] = -np.inf if low is None else low, np.inf if high is None else high
        return Limits.of_parameters(list(ends.index), *ends.to_numpy().T)

    def summary(self) -> Summary:
        """The estimates, how they were made, and every note, as text that a notebook shows as a table."""
        return Summary.of(TITLES[self.method], *self._sections(), [*self.problem.notes, *self.notes])

    def _sections(self) -> tuple[dict[str, str], dict[str, Grid]]:
        """The summary's header lines, and its tables by heading."""
        table = self.problem.table
        details = {
            "Converged": "yes" if self.converged else "NO",
            "Data": f"{len(table):,} rows in {len(table.markets.levels):,} markets",
            "Objective": number(self.objective, 10),
            **self.details,
        }
        if "j_statistic" in self.statistics:
            details["Hansen's J"] = str(self.j_test).removeprefix("Hansen's J: ").removesuffix(".")
        if "supply_statistic" in self.statistics:
            details["Supply given demand"] = str(self.supply_test).partition(": ")[2].removesuffix(".")
        grids = {"": self._estimates()}
        grids |= {
            heading: Grid.of(
                self.tables[key]
                .iloc[:12, :5]
                .rename(columns={"times_reached": "times reached", "first_start": "first start"})
            )
            for key, heading in SUMMARISED.items()
            if len(self.tables.get(key, ())) > (key == "minima" and self.options.get("starts") == "auto")
        }
        for key in self.tables.keys() & {"surveys", "targets"}:
            own = self.tables[key].rename(columns={"misfit_percent": "misfit %"})
            grids[key.title()] = Grid.of(own.set_axis([f"{name}: {moment}" for name, moment in own.index]), {"z": 2})
        if binding := {name: price for name, price in self.shadow_prices.items() if price}:
            heading = "Binding constraints" + (f" (12 of {len(binding)})" if len(binding) > 12 else "")
            grids[heading] = Grid.of(pd.DataFrame({"shadow price": binding}).head(12))
        return details, grids

    def _estimates(self) -> Grid:
        columns = zip(
            self.params.items(), self.std_errors, self.tstats, self.pvalues, self.conf_int().to_numpy(), strict=True
        )
        rows = []
        for (name, value), error, t, p, (lower, upper) in columns:
            inference = (
                [""] * 5 if math.isnan(error) else [number(error), f"{t:.2f}", f"{p:.3f}", number(lower), number(upper)]
            )
            # A flag stands in the place of the errors that it explains.
            inference[0] = inference[0] or self.flags.get(name, "")
            rows.append([name, number(value, 6), *inference])
        if self.std_errors.isna().all():
            return Grid(["", "estimate", ""], [row[:3] for row in rows])
        return Grid(["", "estimate", "std. error", "t", "p", "2.5%", "97.5%"], rows, spare=(3, 4))

    def to_dict(self) -> dict[str, Any]:
        """The fit as strict JSON values, with None where there is no valid number."""

        def finite(values: Any) -> dict[str, float | None]:
            return {name: float(value) if math.isfinite(value) else None for name, value in values.items()}

        numbers = {
            name: finite(getattr(self, name)) for name in ("params", "std_errors", "statistics", "shadow_prices")
        }
        head = {"method": self.method, "converged": self.converged, **finite({"objective": self.objective})}
        return (
            head
            | numbers
            | {
                "flags": self.flags,
                "details": self.details,
                "health": self.health,
                "notes": [*self.problem.notes, *self.notes],
            }
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its data, to one file that `load` reads.

        Parameters
        ----------
        path
            The file. It will hold every column of the problem's tables.
        """
        problem = self.problem
        require_writable(path, problem.paths.values())
        content = {item.name: getattr(self, item.name) for item in fields(self)}
        content["problem"] = {
            "products": problem.table.frame,
            "agents": problem.agents,
            "pairs": problem.pairs,
            "spec": asdict(problem.spec),
            "nodes": problem.population.draws,
        }
        archive.write(
            path,
            content
            | {"problem_notes": problem.notes, "params": self.params.to_frame("params"), "rows": vars(self.rows)},
        )

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def load(path: str | os.PathLike[str]) -> Results:
    """Read a fit that `Results.save` wrote. No code in the file is run.

    Parameters
    ----------
    path
        The saved fit, from this version or any earlier one.
    """
    content = archive.read(path)
    try:
        content.setdefault("health", {})
        values = {item.name: content[item.name] for item in fields(Results)}
        # Tables come from inside the archive; a path there must not make us read other files.
        sources = [values["problem"].get(key) for key in ("products", "agents", "pairs")]
        sources += [survey.get("data") for survey in values["problem"]["spec"].get("surveys", {}).values()]
        if not all(isinstance(source, pd.DataFrame | None) for source in sources):
            raise TypeError("its tables are missing")
        spec = values["problem"]["spec"]
        if content["version"] == 1 and spec["random"] is not None:  # Then the constant always had the first node.
            spec["random"] = constant_first(spec["random"])
        values["problem"] = Problem.restore(**values["problem"])
        values["problem"].notes = list(content.get("problem_notes", values["problem"].notes))
        values["params"], values["rows"] = values["params"]["params"], RowValues(**values["rows"])
        values["options"] = without_outside_reach(values["options"])
        values["shadow_prices"] = ShadowPrices(values["shadow_prices"])
        return Results(**values)
    except (KeyError, TypeError, AttributeError) as error:
        raise archive.damaged(path, error) from None


def labelled(names: list[str], values: Array, cov: Array, flags: Mapping[str, str]) -> tuple[pd.Series, pd.DataFrame]:
    """Estimates and their covariance, which is NaN for the flagged parameters."""
    valid = np.array([name not in flags for name in names])
    index = pd.Index(names)
    return pd.Series(values, index, name="params"), pd.DataFrame(
        np.where(np.outer(valid, valid), cov, np.nan), index, index
    )
