"""Inference from a fit's stored numbers: standard errors, intervals and tests. None of it evaluates demand."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError
from mpecdemand.inference.strength import first_stage
from mpecdemand.output.results.hypotheses import ChiSquaredTest, wald_test
from mpecdemand.output.results.intervals import percentiles, require_level
from mpecdemand.output.results.methods import traits_of
from mpecdemand.output.results.record import Record

# With G clusters the uncentred J statistic is at most G. This floor on G - J only prevents a division by zero there.
SMALLEST_J_GAP = 1e-12


class Estimates(Record):
    """A fit's stored numbers, with the standard errors, intervals and tests that follow from them."""

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors by parameter name, each in its parameter's units. Those in `flags` have NaN."""
        variances = np.diag(self.cov).clip(0)
        return pd.Series(np.sqrt(variances), self.params.index, name="std_errors")

    @property
    def tstats(self) -> pd.Series:
        """Each estimate divided by its standard error, by parameter name."""
        return (self.params / self.std_errors).rename("tstats")

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-value for each parameter being zero, by parameter name.

        They come from the normal distribution, or after a jackknife over G clusters from Student's t with G - 1
        degrees of freedom.
        """
        one_tail = stdtr(self._t_degrees, -self.tstats.abs().to_numpy())
        return pd.Series(2 * one_tail, self.params.index, name="pvalues")

    def conf_int(self, level: float = 0.95, *, alpha: float | None = None) -> pd.DataFrame:
        """Return confidence intervals: a row for each parameter, and the columns `lower` and `upper` in its units.

        An interval is the estimate plus or minus a multiple of its standard error, from the distribution that
        `pvalues` uses. A bootstrapped fit, other than FRAC's, has the basic bootstrap intervals instead. A parameter
        without a standard error has NaN.

        Parameters
        ----------
        level
            The coverage.
        alpha
            One less the coverage, in place of `level`.
        """
        if alpha is not None:
            level = 1 - alpha
        require_level(level)
        if "bootstrap" in self.tables and traits_of(self.method).basic_bootstrap:
            return self._basic_bootstrap_intervals(level)
        half_width = stdtrit(self._t_degrees, (1 + level) / 2) * self.std_errors
        return pd.DataFrame({"lower": self.params - half_width, "upper": self.params + half_width})

    @property
    def j_test(self) -> ChiSquaredTest:
        """Hansen's test of the overidentifying restrictions, with its `statistic`, `df` and `pvalue`."""
        if "j_statistic" not in self.statistics:
            raise InputError(f"This {self.method} fit has no J test: it needs more instruments than parameters.")
        statistic = self.statistics["j_statistic"]
        clusters = self._jackknife_clusters
        if clusters is not None:
            # Hotelling's statistic centres the moments' covariance, which turns J into J (G - 1) / (G - J).
            statistic *= (clusters - 1) / max(clusters - statistic, SMALLEST_J_GAP)
        return ChiSquaredTest.of("Hansen's J", statistic, int(self.statistics["j_df"]), clusters=clusters)

    @property
    def supply_test(self) -> ChiSquaredTest:
        """The test of the cost shock's moments, taking those of demand as true, with `statistic`, `df` and `pvalue`.

        The statistic is the difference of the J statistics with and without the supply side.
        """
        if "supply_statistic" not in self.statistics:
            raise InputError("There is no test of supply: it needs an mpec fit with supply moments to spare.")
        return ChiSquaredTest.of(
            "Supply given demand",
            self.statistics["supply_statistic"],
            int(self.statistics["supply_df"]),
            clusters=self._jackknife_clusters,
        )

    def wald_test(self, *restrictions: str) -> ChiSquaredTest:
        """Test restrictions on the parameters jointly, and return the test's `statistic`, `df` and `pvalue`.

        Nonlinear restrictions are tested by the delta method.

        Parameters
        ----------
        restrictions
            Equalities such as "beta[x] = 2 * beta[y]". A bare expression is tested against zero.
        """
        return wald_test(self.params, self.cov, restrictions, self._jackknife_clusters)

    def first_stage(self) -> pd.DataFrame:
        """Return the strength of the instruments for each endogenous regressor, and each artificial one of FRAC's.

        The rows are named by the regressors' coefficients. The columns are `partial_r2`, `f_statistic` and
        `conditional_f`, with the fit's kind of covariance.
        """
        return first_stage(self.problem.demand_only, self.rows.shares, se=self.se)

    @property
    def _jackknife_clusters(self) -> float | None:
        """The number of clusters if the errors are the jackknife's, and otherwise None."""
        return self.statistics.get("clusters")

    @property
    def _t_degrees(self) -> float:
        """The degrees of freedom of a t statistic. They are infinite, which gives the normal, without a jackknife."""
        clusters = self._jackknife_clusters
        return np.inf if clusters is None else clusters - 1

    def _basic_bootstrap_intervals(self, level: float) -> pd.DataFrame:
        """Return the estimates less the upper and the lower quantile of the bootstrap's errors, draw - estimate."""
        errors = self.tables["bootstrap"] - self.params
        errors = errors.loc[:, self.std_errors.notna()].reindex(columns=self.params.index)
        lowest_error, highest_error = percentiles(errors, level)
        return pd.DataFrame({"lower": self.params - highest_error, "upper": self.params - lowest_error})


def labelled(names: list[str], values: Array, cov: Array, flags: Mapping[str, str]) -> tuple[pd.Series, pd.DataFrame]:
    """Return the estimates and their covariance with the parameters' names, as `Results` takes them.

    The row and the column of each parameter in `flags` are set to NaN.
    """
    index = pd.Index(names)
    has_error = np.array([name not in flags for name in names])
    valid_cov = np.where(np.outer(has_error, has_error), cov, np.nan)
    return pd.Series(values, index, name="params"), pd.DataFrame(valid_cov, index, index)
