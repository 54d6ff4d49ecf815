"""`Problem`: the data and the demand model, checked once and shared by every estimator."""

import copy
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError, listing, silenced, suggestion
from mpecdemand.common.threads import block_threads
from mpecdemand.data import formulas
from mpecdemand.data.formulas.generated import Generators
from mpecdemand.data.formulas.terms import INTERCEPT, Column
from mpecdemand.data.problem.agents import build_population
from mpecdemand.data.problem.effects import Effects
from mpecdemand.data.problem.instruments import PREFIX, InstrumentArgument, Instruments, build_instruments
from mpecdemand.data.problem.integration import Rule
from mpecdemand.data.problem.pairs import PairTable
from mpecdemand.data.problem.parameters import Parameter, TasteModel, find_column, read_nests, root_mean_square
from mpecdemand.data.problem.rank import require_independent
from mpecdemand.data.problem.shares import read_shares, refuse_duplicates
from mpecdemand.data.problem.spec import DEMAND_ONLY, Specification
from mpecdemand.data.problem.stakes import Stakes, read_stakes
from mpecdemand.data.problem.supply import Supply
from mpecdemand.data.problem.timing import Timing
from mpecdemand.data.tables.cells import name_key
from mpecdemand.data.tables.table import Source, Table
from mpecdemand.kernel.markets import Markets

Terms = str | Sequence[str]


def require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError(
            f"Estimators take a Problem, not a {type(problem).__name__}. Make one with Problem(table, linear=...)."
        )


def demand_side(problem: "Problem") -> "Problem":
    """The problem as the estimators of demand alone take it."""
    require_problem(problem)
    return problem.demand_only


class Problem:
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

    _saved_nodes: Array | None = None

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
        self.spec = spec = Specification.of(locals())
        market = spec.market
        self.table = table = Table.load(products, "products", market, spec.identifiers, encoding)
        self.agent_table = None if agents is None else Table.load(agents, "agents", market, [agent], encoding)
        if pairs is not None and agents is None:
            raise InputError(f"pairs needs an agents table, whose column '{agent}' names each market's agents.")
        long = None if pairs is None else Table.load(pairs, "pairs", market, [agent, product], encoding)
        self.pair_table = None if self.agent_table is None else PairTable(table, self.agent_table, long, spec)
        sources = {"Products": products, "Agents": agents, "Pairs": pairs}
        sources |= {f"Survey {name}": survey.get("data") for name, survey in (surveys or {}).items()}
        self.paths = {
            role: Path(own).expanduser().resolve()
            for role, own in sources.items()
            if isinstance(own, str | os.PathLike)
        }
        self.notes: list[str] = []
        self._check_columns()
        self.shares, self.sizes = read_shares(table, spec)
        self.effects = Effects({name: table.labels(name) for name in spec.absorb})
        self.clusters: Indices = table.labels(spec.cluster or market).codes if cluster else table.markets.codes
        self.taste_model = TasteModel(table, self.pair_table, spec)
        self.random_x = formulas.evaluate(self.taste_model.columns, table)
        self._read_linear()
        self.nests, self.rho_labels = read_nests(table, spec)
        self.tastes = self.taste_model.tastes(len(self.rho_labels))
        self.population = build_population(
            table, self.pair_table, spec, self.shares, self.taste_model, self._saved_nodes
        )
        self.supply = self._read_supply()
        sales = {name_key(name) for name in (share, quantity) if name}
        self.timing = None if timing is None else Timing(table, spec, self._endogenous_keys | sales)
        units = 1 / root_mean_square(self.x)
        self.parameters = [
            *(Parameter("beta", (c.name,), float(u)) for c, u in zip(self.linear_columns, units, strict=True)),
            *self.taste_model.parameters(self.random_x, self.population.demographics, self.population.pairs),
            *(Parameter("rho", (label,) if label else ()) for label in self.rho_labels),
            *(parameter for side in (self.supply, self.timing) if side for parameter in side.parameters),
        ]
        if not self.parameters:
            raise InputError("The model has no parameters. Put at least one term in linear.")

    @classmethod
    def restore(
        cls,
        products: Source,
        agents: Source | None,
        spec: Mapping[str, Any],
        nodes: Array | None,
        pairs: Source | None = None,
    ) -> "Problem":
        """Rebuild a saved problem with its own draws, which another version of SciPy might not repeat."""
        problem = cls.__new__(cls)
        problem._saved_nodes = nodes
        cls.__init__(problem, products, agents, pairs=pairs, **spec)
        return problem

    def replace(self, **changes: Any) -> "Problem":
        """A new problem with some arguments changed.

        Parameters
        ----------
        changes
            Any arguments of `Problem`, by name. The others stay as they are.
        """
        arguments = {"products": self.products, "agents": self.agents, "pairs": self.pairs, **asdict(self.spec)}
        for unknown in changes.keys() - arguments.keys():
            raise InputError(f"Problem has no argument '{unknown}'. {suggestion(unknown, arguments)}")
        other = Problem(**(arguments | changes))
        other.paths |= {role: path for role, path in self.paths.items() if role.lower() not in changes}
        return other

    def with_rule(self, rule: Rule) -> "Problem":
        """The same problem under another integration rule, without reading the tables again."""
        other = copy.copy(self)
        other.spec, other._saved_nodes = replace(self.spec, integration=rule.options), None
        with silenced():
            other.population = build_population(self.table, self.pair_table, other.spec, self.shares, self.taste_model)
        for derived in ("markets", "demand_only"):
            vars(other).pop(derived, None)
        return other

    @property
    def products(self) -> pd.DataFrame:
        """A copy of the products table, in the user's order."""
        return self.table.frame.copy()

    @property
    def agents(self) -> pd.DataFrame | None:
        return None if self.agent_table is None else self.agent_table.frame.copy()

    @property
    def files(self) -> dict[str, str]:
        """The names of those that its tables came from."""
        return {role: path.name for role, path in self.paths.items()}

    @property
    def pairs(self) -> pd.DataFrame | None:
        return None if self.pair_table is None or self.pair_table.long is None else self.pair_table.long.frame.copy()

    @property
    def parameter_names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    @property
    def units(self) -> Array:
        return np.array([parameter.unit for parameter in self.parameters])

    @property
    def n_beta(self) -> int:
        return len(self.linear_columns)

    @property
    def theta(self) -> slice:
        """The places of the parameters that the shares' inverse depends on."""
        return slice(self.n_beta, self.n_beta + self.tastes.n_theta)

    def places(self, family: str) -> list[int]:
        return [p for p, parameter in enumerate(self.parameters) if parameter.family == family]

    def conduct_at(self, values: Array) -> float:
        return float(values[self.places("kappa")[0]] if self.spec.conduct == "estimate" else self.spec.conduct)

    @cached_property
    def stakes(self) -> Stakes | None:
        return read_stakes(self.table, self.spec.firm)

    @property
    def has_more_moments(self) -> bool:
        """Than those of the demand shock with its instruments."""
        return bool(self.supply or self.timing or self.spec.surveys)

    @property
    def n_instruments(self) -> int:
        """Of every kind."""
        parts: list[Any] = [self.instruments, *(self.timing.moments if self.timing else ())]
        parts += [self.supply.instruments, self.supply.covariance_instruments] if self.supply else []
        return sum(len(part.names) for part in parts)

    @cached_property
    def demand_only(self) -> "Problem":
        """Without what only mpec uses."""
        parts = {
            "supply side": self.supply,
            "conduct": self.spec.conduct,
            "timing moments": self.timing,
            "surveys": self.spec.surveys,
        }
        if not any(parts.values()):
            return self
        other, left_out = copy.copy(self), [name for name, part in parts.items() if part]
        other.spec, other.parameters = replace(self.spec, **DEMAND_ONLY), self.parameters[: self.theta.stop]
        other.supply = other.timing = None
        other.notes = [*self.notes, f"Only mpec uses the problem's {listing(left_out)}. This fit does not."]
        return other

    @property
    def exogenous_places(self) -> list[int]:
        """The linear parameters whose terms are their own instruments."""
        return [k for k, column in enumerate(self.linear_columns) if self.is_exogenous(column)]

    @cached_property
    def markets(self) -> Markets:
        return Markets(self.table.starts, self.random_x, self.population.consumers, self.tastes, self.nests)

    @cached_property
    def instruments(self) -> Instruments:
        included = [column for column in self.linear_columns if self.is_exogenous(column)]
        optional = [column for column in self._lognormal_columns if self.is_exogenous(column)]
        with block_threads():
            role, endogenous = InstrumentArgument("instruments", self.spec.instruments, PREFIX), self._endogenous_keys
            return build_instruments(self.table, self.spec, role, self.effects, included, optional, endogenous)

    def excluded_instruments(self) -> Array:
        """Their values before any effects are absorbed."""
        columns = self.instruments.columns[self.instruments.n_included :]
        return formulas.evaluate(columns, self.table, Generators(self.table, self.spec.firm, self.spec.nest).functions)

    def uses(self, name: str) -> bool:
        """Whether utility depends on a column."""
        return any(column.uses(name) for column in (*self.linear_columns, *self.taste_model.columns))

    def is_exogenous(self, column: Column) -> bool:
        return not column.variables & self._endogenous_keys

    def require_positive_shares(self) -> None:
        self.table.refuse(
            self.shares == 0,
            f"Column '{self.spec.quantity or self.spec.share}' is zero",
            "This estimator takes logarithms of shares. Use bounds, which is made for zeros, and give it the market "
            "size. Dropping the rows biases the estimates, unless those products were not on sale.",
        )

    def refuse_pairs(self, method: str) -> None:
        if self.population.pairs is not None:
            raise InputError(
                f"{method} has no closed form with availability, or with terms by agent and product. Use mpec."
            )

    def require_instruments(self, n_parameters: int) -> None:
        n = len(self.instruments.names)
        if n < n_parameters:
            raise InputError(
                f"There are fewer instruments ({n}: {listing(self.instruments.names) or 'none'}) than parameters to "
                f"estimate ({n_parameters}). Add at least {n_parameters - n} to instruments, such as cost shifters, "
                "others(x) or quadratic(x). Or give mpec bounds that fix some parameters, or logit least_squares=True."
            )

    def content(self) -> list[Any]:
        """All that defines the problem."""
        return [self.table.frame, self.agent_table and self.agent_table.frame, self.pairs, self.spec, self._saved_nodes]

    def __deepcopy__(self, memo: object) -> "Problem":
        return self

    def __repr__(self) -> str:
        shape = f"{len(self.table):,} rows in {len(self.table.markets.levels):,} markets"
        return f"<Problem: {shape}; {listing(self.parameter_names)}>"

    def _check_columns(self) -> None:
        table, spec = self.table, self.spec
        # These three may be absent, but a name that the user chose is surely meant to be there.
        for name, default in ((spec.product, "product_ids"), (spec.firm, "firm_ids"), (spec.price, "prices")):
            if name != default:
                table.header(name)
        if table.has(spec.product):
            refuse_duplicates(table, spec.product)
        priced = [spec.price] if table.has(spec.price) else []
        self.endogenous = priced if spec.endogenous is None else spec.endogenous
        for name in self.endogenous:
            if table.is_categorical(name) and name in priced:
                table.numbers(name)
        self._endogenous_keys = {name_key(name) for name in self.endogenous}

    def _read_linear(self) -> None:
        tastes = self.taste_model
        columns = formulas.columns_of(
            self.spec.linear, self.table, "linear", isinstance(self.spec.linear, str), absorbed=self.spec.absorb
        )
        if self.effects and any(column.name == INTERCEPT for column in columns):
            self.notes.append("The absorbed effects take the place of the intercept.")
            columns = [column for column in columns if column.name != INTERCEPT]
        self._lognormal_columns = []
        for column in columns:
            if (k := find_column(tastes.columns, column.name)) is not None and tastes.signs[k]:
                self._lognormal_columns.append(column)
        self.linear_columns = [column for column in columns if column not in self._lognormal_columns]
        for k in np.flatnonzero(tastes.signs).tolist():
            sign, name = "-" if tastes.signs[k] < 0 else "", tastes.columns[k].name
            self.notes.append(f"The whole coefficient of {name} is {sign}exp(mu + ...), so it has no beta.")
        self.x = formulas.evaluate(self.linear_columns, self.table)
        self.absorbed_x = self.effects.absorb(self.x)
        require_independent("linear", [c.name for c in self.linear_columns], self.x, self.absorbed_x, self.effects)
        random = self.random_x[:, : tastes.n_nodes]
        require_independent("random", [c.name for c in tastes.columns[: tastes.n_nodes]], random, random, Effects({}))

    def _read_supply(self) -> Supply | None:
        table, spec = self.table, self.spec
        if spec.supply is None:
            return None
        if not table.has(spec.firm) and self.stakes is None:
            raise InputError(
                f"A supply side needs to know who sets each price, but there is no column '{spec.firm}'. Name the "
                "column of owners with firm, or give the columns ownership0, ownership1 and so on."
            )
        if not table.has(spec.price) or not self.uses(spec.price):
            raise InputError(f"A supply side needs utility to depend on '{spec.price}'. Put it in linear.")
        return Supply(table, spec, self._endogenous_keys, self.notes)
