"""`Problem`: the data and the demand model, checked once and shared by every estimator.

The attributes of a problem are described in its base classes, `MarketModel` and `ProblemContents`.
"""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields, replace
from functools import cached_property
from typing import Any

import pandas as pd

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, listing, silenced, suggestion
from mpecdemand.data import formulas
from mpecdemand.data.formulas.columns import Column
from mpecdemand.data.formulas.generated import Generators
from mpecdemand.data.problem.agents import build_population
from mpecdemand.data.problem.instruments import Instruments
from mpecdemand.data.problem.integration import Rule
from mpecdemand.data.problem.lazy import Lazy
from mpecdemand.data.problem.model import stack_markets
from mpecdemand.data.problem.reading import ProblemContents, read_problem
from mpecdemand.data.problem.spec import DEMAND_ONLY
from mpecdemand.data.tables.table import Source

Terms = str | Sequence[str]


class Problem(ProblemContents):
    """A demand model on tables of products and, optionally, agents.

    Tables are in long form, in any row order. A problem never changes: `replace` makes a new one.

    Parameters
    ----------
    products
        A row for each product on sale in each market: a pandas, polars or Arrow frame, or the path of a CSV, Stata,
        Parquet, Feather or Excel file.
    agents
        A row for each simulated consumer in each market, with any demographics, `weights`, and `nodes0`, `nodes1` and
        so on.
    linear
        The terms of mean utility: a formula such as "1 + prices + log(size)", or a list. A formula has an intercept
        unless it starts with "0 +".
    random
        The terms that have a random coefficient, written likewise.
    market
        The column that names the market, or several that do so together.
    product
        The column that names the product. It may be absent until something needs it.
    firm
        The column that names the owner. It may be absent until something needs it.
    share
        The column of market shares. They sum to less than one, and the rest is the outside good's.
    quantity
        The column of sales, which with `size` takes the place of `share`.
    size
        The number of potential consumers in the market: a column, a number, or arithmetic in columns.
    price
        The column of prices. It may be absent.
    absorb
        Columns whose fixed effects are absorbed. "city:quarter" interacts two.
    endogenous
        The columns that may be correlated with unobserved quality. By default the price.
    instruments
        The excluded instruments, as a formula or a list, with no intercept added. By default the columns that start
        with "demand_instruments".
    demographics
        For a characteristic, the agents' columns or terms that shift its coefficient, as in {"prices": ["income"]}.
    covariance
        "diagonal" for independent random coefficients, or "full".
    distributions
        For a characteristic, "normal" (the default), "lognormal" or "-lognormal".
    integration
        A rule and its keys, as in {"rule": "sobol", "size": 256}. The rules are "gauss_hermite", "sparse_grid",
        "halton", "sobol", "mlhs" and "monte_carlo". By default the agents' nodes, or else a rule that is refined as
        needed.
    agent_weights
        "probability" if each market's weights sum to one, "relative" to rescale them, or "importance" to use them as
        they are.
    nest
        The column of nests. `logit` and `calibrate` also take two, the outer first.
    rho
        "common" for one nesting parameter, or "per_nest".
    cluster
        The column within which errors may be correlated, for an estimator whose `se` or `weighting` asks for clusters.
        By default the market.
    supply
        A formula for marginal cost, which `mpec` then estimates together with demand.
    supply_form
        "linear" if that formula is for the cost, or "log" if it is for its logarithm.
    supply_absorb
        Columns whose fixed effects in cost are absorbed.
    supply_instruments
        The excluded instruments for cost. By default the columns that start with "supply_instruments".
    conduct
        Each firm's weight on its rivals' profits, from 0 (Bertrand) to 1 (a cartel), or "estimate".
    covariance_instruments
        Instruments for the product of the demand and cost shocks. "1" says that the shocks are uncorrelated. By default
        the columns that start with "covariance_instruments".
    timing
        Moments of the shocks' innovations in a panel, with the keys "time", "unit", "demand_innovations",
        "supply_innovations", "demand_differences", "supply_differences" and "cross".
    surveys
        Micro moments. Each survey's name maps to its keys, as in {"observations": 5000, "moments": {"mean(income |
        inside)": 1.2}}.
    pairs
        A row for each market, agent and product, with terms such as distance, or `availability`.
    agent
        The column that names the agent, in `agents` and `pairs`.
    demand
        "unit" if each consumer buys one unit at most, or "expenditure" if `size` is a budget that they spend.
    encoding
        The code page of text files, such as "cp1251". Unicode and Windows-1252 are detected.
    """

    def __init__(
        self,
        products: Source,
        agents: Source | None = None,
        *,
        linear: Terms,
        random: Terms | None = None,
        market: Terms = "market_ids",
        product: str = "product_ids",
        firm: str = "firm_ids",
        share: str | None = "shares",
        quantity: str | None = None,
        size: str | float | None = None,
        price: str = "prices",
        absorb: Terms = (),
        endogenous: Terms | None = None,
        instruments: Terms | None = None,
        demographics: Mapping[str, Terms] | None = None,
        covariance: str = "diagonal",
        distributions: Mapping[str, str] | None = None,
        integration: Mapping[str, Any] | None = None,
        agent_weights: str = "probability",
        nest: Terms | None = None,
        rho: str = "common",
        cluster: str | None = None,
        supply: Terms | None = None,
        supply_form: str = "linear",
        supply_absorb: Terms = (),
        supply_instruments: Terms | None = None,
        conduct: float | str = 0,
        covariance_instruments: Terms | None = None,
        timing: Mapping[str, Any] | None = None,
        surveys: Mapping[str, Mapping[str, Any]] | None = None,
        pairs: Source | None = None,
        agent: str = "agent_ids",
        demand: str = "unit",
        encoding: str | None = None,
    ) -> None:
        contents = read_problem(locals())
        super().__init__(**_field_values(contents))

    @classmethod
    def _holding(cls, contents: ProblemContents, **changes: Any) -> "Problem":
        """Return a problem with contents that have been read already, and with some of their fields replaced."""
        problem = cls.__new__(cls)
        ProblemContents.__init__(problem, **(_field_values(contents) | changes))
        return problem

    @classmethod
    def restore(
        cls,
        products: Source,
        agents: Source | None,
        spec: Mapping[str, Any],
        nodes: Array | None,
        pairs: Source | None = None,
    ) -> "Problem":
        """Rebuild a saved problem with the draws that it had, which another version of SciPy might not repeat.

        `spec` holds the keyword arguments of `Problem`. Any that an older file lacks take their defaults.
        """
        call = inspect.signature(cls).bind(products, agents, pairs=pairs, **spec)
        call.apply_defaults()
        return cls._holding(read_problem(call.arguments, nodes))

    def replace(self, **changes: Any) -> "Problem":
        """A new problem with some arguments changed.

        Parameters
        ----------
        changes
            Any arguments of `Problem`, by name. The others stay as they are.
        """
        arguments = {"products": self.products, "agents": self.agents, "pairs": self.pairs, **asdict(self.spec)}
        unknown = [name for name in changes if name not in arguments]
        if unknown:
            raise InputError(f"Problem has no argument '{unknown[0]}'. {suggestion(unknown[0], arguments)}")
        contents = read_problem(arguments | changes)
        # The tables that stay are passed on as frames, but they still came from their files.
        kept_paths = {title: path for title, path in self.paths.items() if title.lower() not in changes}
        return Problem._holding(contents, paths=contents.paths | kept_paths)

    def with_rule(self, rule: Rule) -> "Problem":
        """Return the same problem under another integration rule, without reading the tables again."""
        spec = replace(self.spec, integration=rule.options)
        with silenced():  # Any warning about the agents was given when the problem was read.
            population = build_population(self.table, self.pair_table, spec, self.shares, self.taste_model)
        markets = Lazy(stack_markets, self.table, self.random_x, population, self.tastes, self.nests)
        return self._holding(self, spec=spec, population=population, lazy_markets=markets, saved_nodes=None)

    @cached_property
    def demand_only(self) -> "Problem":
        """The problem without what only `mpec` uses: a supply side, conduct, timing moments and surveys.

        It has a note that says what was left out. A problem with none of those is its own `demand_only`.
        """
        extras = {
            "supply side": self.supply,
            "conduct": self.spec.conduct,
            "timing moments": self.timing,
            "surveys": self.spec.surveys,
        }
        left_out = [name for name, extra in extras.items() if extra]
        if not left_out:
            return self
        return self._holding(
            self,
            spec=replace(self.spec, **DEMAND_ONLY),
            parameters=self.parameters[: self.theta.stop],
            supply=None,
            timing=None,
            notes=[*self.notes, f"Only mpec uses the problem's {listing(left_out)}. This fit does not."],
        )

    @property
    def products(self) -> pd.DataFrame:
        """A copy of the products table, in the user's order."""
        return self.table.frame.copy()

    @property
    def agents(self) -> pd.DataFrame | None:
        """A copy of the agents table in the user's order, or None if there is none."""
        return None if self.agent_table is None else self.agent_table.frame.copy()

    @property
    def pairs(self) -> pd.DataFrame | None:
        """A copy of the pairs table in the user's order, or None if there is none."""
        if self.pair_table is None or self.pair_table.long is None:
            return None
        return self.pair_table.long.frame.copy()

    @property
    def files(self) -> dict[str, str]:
        """The name of the file that each table came from, by a title such as "Products"."""
        return {title: path.name for title, path in self.paths.items()}

    @property
    def instruments(self) -> Instruments:
        """The instruments for the demand shock. They are read and checked on first use."""
        return self.lazy_instruments.value

    @property
    def has_more_moments(self) -> bool:
        """Whether there are supply, timing or survey moments, beside those of the demand shock and its instruments."""
        return bool(self.supply or self.timing or self.spec.surveys)

    @property
    def n_instruments(self) -> int:
        """The number of demand, timing, supply and covariance instruments together. Survey moments are not counted."""
        count = len(self.instruments.names)
        if self.timing:
            count += sum(len(moments.names) for moments in self.timing.moments)
        if self.supply:
            count += len(self.supply.instruments.names) + len(self.supply.covariance_instruments.names)
        return count

    @property
    def exogenous_indices(self) -> list[int]:
        """The indices of the linear parameters whose terms are exogenous, and so serve as instruments themselves."""
        return [k for k, column in enumerate(self.linear_columns) if self.is_exogenous(column)]

    def is_exogenous(self, column: Column) -> bool:
        """Return whether a term uses none of the endogenous columns."""
        return not any(column.uses(name) for name in self.endogenous)

    def excluded_instruments(self) -> Array:
        """Return the excluded demand instruments as (rows, instruments), before any effects are absorbed."""
        columns = self.instruments.columns[self.instruments.n_included :]
        return formulas.evaluate(columns, self.table, Generators(self.table, self.spec.firm, self.spec.nest).functions)

    def require_positive_shares(self) -> None:
        """Refuse a share of zero, for an estimator that takes logarithms."""
        self.table.refuse(
            self.shares == 0,
            f"Column '{self.spec.quantity or self.spec.share}' is zero",
            "This estimator takes logarithms of shares. Use bounds, which is made for zeros, and give it the market "
            "size. Dropping the rows biases the estimates, unless those products were not on sale.",
        )

    def refuse_pairs(self, method: str) -> None:
        """Refuse values by agent and product, for a closed-form estimator, which the message calls `method`."""
        if self.population.pairs is not None:
            raise InputError(
                f"{method} has no closed form with availability, or with terms by agent and product. Use mpec."
            )

    def require_instruments(self, n_parameters: int) -> None:
        """Refuse to estimate more parameters than there are demand instruments."""
        n = len(self.instruments.names)
        if n < n_parameters:
            raise InputError(
                f"There are fewer instruments ({n}: {listing(self.instruments.names) or 'none'}) than parameters to "
                f"estimate ({n_parameters}). Add at least {n_parameters - n} to instruments, such as cost shifters, "
                "others(x) or quadratic(x). Or give mpec bounds that fix some parameters, or logit least_squares=True."
            )

    def content(self) -> list[Any]:
        """Return all that defines the problem, from which a checkpoint's fingerprint is taken."""
        agents = None if self.agent_table is None else self.agent_table.frame
        return [self.table.frame, agents, self.pairs, self.spec, self.saved_nodes]


def require_problem(problem: object) -> None:
    """Refuse anything but a `Problem` as an estimator's first argument."""
    if not isinstance(problem, Problem):
        raise InputError(
            f"Estimators take a Problem, not a {type(problem).__name__}. Make one with Problem(table, linear=...)."
        )


def demand_side(problem: Problem) -> Problem:
    """Check an estimator's first argument, and return it without the moments that only `mpec` uses."""
    require_problem(problem)
    return problem.demand_only


def _field_values(contents: ProblemContents) -> dict[str, Any]:
    """Return the fields by name. Unlike `dataclasses.asdict`, this copies nothing."""
    return {field.name: getattr(contents, field.name) for field in fields(contents)}
