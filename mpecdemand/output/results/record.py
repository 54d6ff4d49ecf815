"""The numbers that an estimator hands over, which are also exactly what a saved fit holds."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import suggestion
from mpecdemand.data.problem.problem import Problem


class ShadowPrices(dict[str, float]):
    """The shadow price of each restriction, by its name.

    The members of an indexed constraint are stored as `cap[1]`, `cap[2]` and so on. Looking up the bare name `cap`
    returns them all as a Series.
    """

    def __missing__(self, name: str) -> pd.Series:
        members = {key: price for key, price in self.items() if key.startswith(f"{name}[")}
        if not members:
            raise KeyError(f"No active restriction is named '{name}'. {suggestion(name, self)}")
        return pd.Series(members)


@dataclass(frozen=True)
class RowValues:
    """A fit's arrays with one entry for each of the N rows, sorted by market and not in the user's order.

    Attributes
    ----------
    shares
        The shares that the model reproduces, of shape (N,).
    residuals
        The structural errors net of absorbed effects and factors, of shape (N,).
    delta
        The mean utilities, of shape (N,). If it is None, the shares are inverted when they are first needed.
    influence
        A matrix with N rows and a column for each parameter. To first order, the sampling error of the estimates is
        `influence.T @ residuals`. It is None if the estimator does not give one.
    """

    shares: Array
    residuals: Array
    delta: Array | None = None
    influence: Array | None = None


@dataclass(frozen=True, repr=False, eq=False)
class Record:
    """The stored fields of a fit, which `Results` describes for users.

    The fields' names are the keys of a saved fit, so a change to them needs a new `archive.VERSION`.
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
    def nobs(self) -> int:
        """The number of rows in the products table."""
        return len(self.problem.table)

    @property
    def residuals(self) -> pd.Series:
        """The structural errors net of absorbed effects and factors, in units of utility.

        The Series has the index of the products table.
        """
        return self.problem.table.series(self.rows.residuals, "residuals")

    @property
    def se(self) -> str:
        """The kind of covariance behind every error and test: "unadjusted", "robust", "cluster" or "jackknife"."""
        # The bounds estimator has no such option, since it always resamples whole clusters.
        return str(self.options.get("se", "cluster"))


def all_notes(fit: Record) -> list[str]:
    """Return every note that a reader of the fit should see: first the problem's, and then the estimator's."""
    return [*fit.problem.notes, *fit.notes]
