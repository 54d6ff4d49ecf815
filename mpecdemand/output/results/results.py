"""`Results`, which every estimator returns, and `load`, which reads a saved one."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import require_count, warn
from mpecdemand.common.help import passing_on
from mpecdemand.common.options import options_of
from mpecdemand.common.parallel.fingerprint import fingerprint
from mpecdemand.common.parallel.tasks import Workers
from mpecdemand.common.progress import begin_quiet_spell
from mpecdemand.demand.approximation.moments import match_moments
from mpecdemand.demand.surveys.design import SurveyDesign, described_statistic
from mpecdemand.demand.surveys.predicted import predicted_statistics
from mpecdemand.demand.system import Demand
from mpecdemand.kernel.mean_utilities import MeanUtilities
from mpecdemand.output.results import archive, intervals, saving, sections
from mpecdemand.output.results.estimates import Estimates, labelled
from mpecdemand.output.results.limits import Limits, directions_of, limits_of
from mpecdemand.output.results.methods import traits_of
from mpecdemand.output.results.record import RowValues, ShadowPrices, all_notes
from mpecdemand.output.results.summary import Summary
from mpecdemand.supply.outputs import Outputs

__all__ = ["Results", "RowValues", "ShadowPrices", "labelled", "load"]

# A bootstrap's checkpoint is matched to its run by, among other things, the output at the estimates. That is rounded
# to this many decimals, so that a difference in the last bits does not discard the finished draws.
FINGERPRINT_DECIMALS = 9


@dataclass(frozen=True, repr=False, eq=False)
class Results(Estimates, Outputs):
    """A fit: the estimates, their inference, and what they imply for substitution, costs and mergers.

    Attributes
    ----------
    params
        The estimates, as a Series by parameter name, such as "beta[prices]".
    cov
        Their covariance, with those names on both axes. It is NaN for the parameters in `flags`.
    objective
        The value of the objective at the estimates.
    converged
        Whether the estimator found a solution. If it did not, the numbers are not estimates.
    flags
        For each parameter that has no ordinary standard error, the reason, such as "at lower bound".
    method, problem, options
        The name of the estimator, the `Problem` that it fitted, and the options that it used.
    details, notes
        The summary's header lines by label, and the sentences under its tables.
    health
        A sentence for each finding of the health check, by kind. A healthy fit has none.
    statistics, tables
        The numbers and the data frames that are particular to the estimator, by name.
    shadow_prices
        The shadow price of each of the user's restrictions, by name.
    rows
        The arrays behind the outputs by product. They are not public.
    """

    @cached_property
    def demand(self) -> Demand:
        """The demand system at the estimates, from which every economic output is computed. It is not public."""
        problem = self.problem
        if not self.converged:
            warn("This fit did not converge, so what follows from it is not an estimate.")
        values = self.params.to_numpy()
        if traits_of(self.method).is_expansion:
            values = match_moments(problem, self.params)
        delta = self.rows.delta
        if delta is None:
            delta = MeanUtilities(problem.markets, self.rows.shares).at(values[problem.theta]).value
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
        """Return the value that the fitted model predicts for a survey's statistic, in that statistic's units."""
        design = SurveyDesign.of_statistic(self.problem, statistic, weight, markets, outside, remove)
        demand = self.demand
        return float(predicted_statistics(design, self.problem.markets, demand.shares, demand.theta, demand.delta)[0])

    @passing_on(Workers)
    def bootstrap(
        self,
        function: Callable[["Results"], Any],
        draws: int = 200,
        level: float = 0.95,
        seed: int = 0,
        **parallel: Any,
    ) -> pd.DataFrame:
        """Return percentile intervals for any output, by drawing the parameters from their normal distribution.

        Each draw is moved to the nearest point that the fit's restrictions allow, and inverts the shares anew. The
        table has a row for each number that `function` returns, under its label, or under (row, column) if it returns
        a frame. The columns `estimate`, `std_error`, `lower` and `upper` are in that number's units, and
        `failed_draws` counts the draws that gave no value.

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
        rounded = estimate.round(FINGERPRINT_DECIMALS)
        digest = partial(fingerprint, function, self.problem, self.rows.shares, self.limits, rounded)
        outcomes = options_of(Workers, parallel, "bootstrap").run(replicate, values, "Parametric bootstrap", digest)
        return intervals.interval_table(estimate, outcomes, level)

    @cached_property
    def limits(self) -> Limits:
        """The region in which the fit's bounds and constraints let its parameters lie. It is not public."""
        return limits_of(self)

    def _at(self, values: Array) -> "Results":
        """Return this fit at other parameter values, moved to the nearest that its restrictions allow."""
        params = pd.Series(self.limits.nearest(values, self._directions), self.params.index)
        return replace(self, params=params, rows=replace(self.rows, delta=None))

    @cached_property
    def _directions(self) -> Array:
        """The directions in which the estimates have sampling error, as the columns of a matrix."""
        units = {parameter.name: parameter.unit for parameter in self.problem.parameters}
        return directions_of(self.cov.to_numpy(), np.array([units.get(name, 1.0) for name in self.params.index]))

    def summary(self) -> Summary:
        """Return the estimates, how they were made, and every note, as a string that a notebook shows as a table."""
        grids = {"": sections.estimates_grid(self), **sections.further_grids(self)}
        return Summary.of(traits_of(self.method).title, sections.header_lines(self), grids, all_notes(self))

    def to_dict(self) -> dict[str, Any]:
        """Return the fit as strict JSON values, with None where there is no valid number.

        The keys are `method`, `converged`, `objective`, `params`, `std_errors`, `statistics`, `shadow_prices`, `flags`,
        `details`, `health` and `notes`. Each Series becomes a dictionary by name.
        """
        return {
            "method": self.method,
            "converged": self.converged,
            "objective": _json_number(self.objective),
            "params": _json_numbers(self.params),
            "std_errors": _json_numbers(self.std_errors),
            "statistics": _json_numbers(self.statistics),
            "shadow_prices": _json_numbers(self.shadow_prices),
            "flags": self.flags,
            "details": self.details,
            "health": self.health,
            "notes": all_notes(self),
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its data, to one file that `load` reads. It returns nothing.

        Parameters
        ----------
        path
            The file. It will hold every column of the problem's tables.
        """
        saving.write_fit(self, path)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def load(path: str | os.PathLike[str]) -> Results:
    """Read a fit that `Results.save` wrote, and return it with its problem and data. No code in the file is run.

    Parameters
    ----------
    path
        The saved fit, from this version or any earlier one.
    """
    content = archive.read(path)
    try:
        return Results(**saving.read_fields(content))
    except (KeyError, TypeError, AttributeError) as error:
        raise archive.damaged(path, error) from None


def _json_number(value: float) -> float | None:
    """Return a plain float, or None for NaN and infinity, which strict JSON cannot hold."""
    return float(value) if math.isfinite(value) else None


def _json_numbers(values: Mapping[str, float] | pd.Series) -> dict[str, float | None]:
    return {name: _json_number(value) for name, value in values.items()}
