"""`MarketModel`: the half of a problem that can be evaluated one market at a time."""

from dataclasses import dataclass

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import listing
from mpecdemand.data.formulas.columns import Column
from mpecdemand.data.problem.effects import Effects
from mpecdemand.data.problem.lazy import Lazy
from mpecdemand.data.problem.pairs import PairTable
from mpecdemand.data.problem.parameters import Parameter
from mpecdemand.data.problem.population import Population
from mpecdemand.data.problem.spec import Specification
from mpecdemand.data.problem.stakes import Stakes
from mpecdemand.data.problem.supply import CostTerms
from mpecdemand.data.problem.taste_model import TasteModel
from mpecdemand.data.tables.table import Table
from mpecdemand.kernel.blocks import Nests
from mpecdemand.kernel.markets import Markets
from mpecdemand.kernel.tastes import Tastes


@dataclass(eq=False, repr=False)
class MarketModel:
    """Some markets, with the model of demand and cost in them: all that shares, margins and survey totals need.

    A `Problem` is one of these for all its markets, and adds instruments, lags and clusters, which link one market to
    another. A cluster's worker holds one for a run of the markets, from `part_of`. Arrays have a row for each row of
    `table`, in market order.

    Attributes
    ----------
    spec
        The arguments of `Problem`, other than its tables.
    table
        The products.
    agent_table, pair_table
        The agents, and the values by agent and product. Both are None if there are no agents.
    shares
        The observed shares.
    linear_columns, x
        The terms of mean utility, and their values as (rows, terms). There is a beta for each.
    effects, absorbed_x
        The fixed effects in mean utility, and the residuals of `x` on them.
    taste_model, random_x
        The characteristics whose coefficients vary among consumers, and their values as (rows, characteristics).
    nests, rho_labels
        Each product's nests, or None, and a label for each nesting parameter.
    tastes
        What each element of theta does, in the form that the kernel reads.
    population
        The simulated consumers.
    supply
        The terms of marginal cost, or None if there is no supply side.
    parameters
        Every parameter, in the order of any vector of values: beta, then theta (mu, sigma, pi and rho), and then
        gamma, kappa and phi.
    lazy_markets, lazy_stakes
        The sources of `markets` and `stakes`.
    """

    spec: Specification
    table: Table
    agent_table: Table | None
    pair_table: PairTable | None
    shares: Array
    linear_columns: list[Column]
    x: Array
    effects: Effects
    absorbed_x: Array
    taste_model: TasteModel
    random_x: Array
    nests: Nests | None
    rho_labels: list[str]
    tastes: Tastes
    population: Population
    supply: CostTerms | None
    parameters: list[Parameter]
    lazy_markets: Lazy[Markets]
    lazy_stakes: Lazy[Stakes | None]

    @property
    def markets(self) -> Markets:
        """The products and consumers, stacked into the kernel's blocks. First use makes the consumers' draws."""
        return self.lazy_markets.value

    @property
    def stakes(self) -> Stakes | None:
        """The ownership weights in the columns ownership0, ownership1 and so on, or None if there are none."""
        return self.lazy_stakes.value

    @property
    def parameter_names(self) -> list[str]:
        """The name of each parameter, such as "beta[prices]"."""
        return [parameter.name for parameter in self.parameters]

    @property
    def units(self) -> Array:
        """A typical size for each parameter, by which solvers scale it. See `Parameter`."""
        return np.array([parameter.unit for parameter in self.parameters])

    @property
    def n_beta(self) -> int:
        """The number of linear parameters, which come first."""
        return len(self.linear_columns)

    @property
    def theta(self) -> slice:
        """The indices of the nonlinear parameters, which are those that the inverse of the shares depends on."""
        return slice(self.n_beta, self.n_beta + self.tastes.n_theta)

    def indices_of(self, family: str) -> list[int]:
        """Return the indices of the parameters in one family, such as "sigma" or "gamma"."""
        return [p for p, parameter in enumerate(self.parameters) if parameter.family == family]

    def uses(self, name: str) -> bool:
        """Return whether utility depends on a column of the products table."""
        return any(column.uses(name) for column in (*self.linear_columns, *self.taste_model.columns))

    def __deepcopy__(self, memo: object) -> "MarketModel":
        """A model never changes, so a clone of a Pyomo model can share it."""
        return self

    def __repr__(self) -> str:
        shape = f"{len(self.table):,} rows in {len(self.table.markets.levels):,} markets"
        return f"<{type(self).__name__}: {shape}; {listing(self.parameter_names)}>"


def stack_markets(
    table: Table, random_x: Array, population: Population, tastes: Tastes, nests: Nests | None
) -> Markets:
    """Make the population's consumers, and return the markets in the kernel's form."""
    return Markets(table.starts, random_x, population.consumers, tastes, nests)
