"""Reading a problem: from the user's arguments to checked arrays, one step at a time."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError
from mpecdemand.common.threads import block_threads
from mpecdemand.data import formulas
from mpecdemand.data.formulas.columns import INTERCEPT, Column, find_column
from mpecdemand.data.problem.agents import build_population
from mpecdemand.data.problem.effects import Effects
from mpecdemand.data.problem.instruments import PREFIX, InstrumentArgument, Instruments, build_instruments
from mpecdemand.data.problem.lazy import Lazy
from mpecdemand.data.problem.model import MarketModel, stack_markets
from mpecdemand.data.problem.nests import read_nests
from mpecdemand.data.problem.pairs import PairTable
from mpecdemand.data.problem.parameters import Parameter, root_mean_square
from mpecdemand.data.problem.rank import require_independent
from mpecdemand.data.problem.shares import read_shares, refuse_duplicates
from mpecdemand.data.problem.spec import Specification
from mpecdemand.data.problem.stakes import Stakes, read_stakes
from mpecdemand.data.problem.supply import Supply, read_supply
from mpecdemand.data.problem.taste_model import TasteModel
from mpecdemand.data.problem.timing import Timing
from mpecdemand.data.tables.cells import name_key
from mpecdemand.data.tables.table import Table


@dataclass(eq=False, repr=False)
class ProblemContents(MarketModel):
    """All that a `Problem` holds: the model of its markets, and what estimation adds to that.

    Attributes
    ----------
    supply
        The terms of marginal cost with their instruments, or None.
    timing
        The timing moments, or None.
    sizes
        The size of each row's market, or None if the user gave none.
    clusters
        A code for each row's cluster, which by default is its market.
    endogenous
        The columns that may be correlated with unobserved quality.
    lazy_instruments
        The source of `Problem.instruments`. They are read on first use, since calibration and least squares need none.
    saved_nodes
        The draws of a saved fit, which stand in for those of the integration rule, or None.
    paths
        The file that each table came from, by a title such as "Products".
    notes
        Sentences for the summary, about how the specification was interpreted.
    """

    supply: Supply | None
    timing: Timing | None
    sizes: Array | None
    clusters: Indices
    endogenous: list[str]
    lazy_instruments: Lazy[Instruments]
    saved_nodes: Array | None
    paths: dict[str, Path]
    notes: list[str]


def read_problem(arguments: Mapping[str, Any], saved_nodes: Array | None = None) -> ProblemContents:
    """Read and check every argument of `Problem`, given by name, and return the problem's contents."""
    spec = Specification.of(arguments)
    table, agent_table, pair_table = _load_tables(arguments, spec)
    _check_identifiers(table, spec)
    endogenous = _endogenous_columns(table, spec)
    endogenous_keys = {name_key(name) for name in endogenous}
    shares, sizes = read_shares(table, spec)
    effects = Effects.of(table, spec.absorb)
    clusters = table.labels(spec.cluster) if spec.cluster else table.markets

    # Utility.
    taste_model = TasteModel(table, pair_table, spec)
    random_x = formulas.evaluate(taste_model.columns, table)
    linear_columns, lognormal_columns, notes = _linear_terms(table, spec, taste_model)
    x = formulas.evaluate(linear_columns, table)
    absorbed_x = effects.absorb(x)
    require_independent("linear", [column.name for column in linear_columns], x, absorbed_x, effects)
    _require_independent_random_terms(taste_model, random_x)
    nests, rho_labels = read_nests(table, spec)
    tastes = taste_model.tastes(len(rho_labels))
    population = build_population(table, pair_table, spec, shares, taste_model, saved_nodes)

    # Further moments.
    lazy_stakes = Lazy(read_stakes, table, spec.firm)
    supply = None
    if spec.supply is not None:
        _require_price_setting(table, spec, lazy_stakes, [*linear_columns, *taste_model.columns])
        supply = read_supply(table, spec, endogenous_keys)
        notes += supply.notes
    timing = None
    if spec.timing is not None:
        sales_keys = {name_key(name) for name in (spec.share, spec.quantity) if name}
        timing = Timing(table, spec, endogenous_keys | sales_keys)

    beta_units = (1 / root_mean_square(x)).tolist()
    parameters = [
        *(Parameter("beta", (column.name,), unit) for column, unit in zip(linear_columns, beta_units, strict=True)),
        *taste_model.parameters(random_x, population.demographics, population.pairs),
        *(Parameter("rho", (label,) if label else ()) for label in rho_labels),
        *(supply.parameters if supply else ()),
        *(timing.parameters if timing else ()),
    ]
    if not parameters:
        raise InputError("The model has no parameters. Put at least one term in linear.")

    return ProblemContents(
        spec=spec,
        table=table,
        agent_table=agent_table,
        pair_table=pair_table,
        shares=shares,
        linear_columns=linear_columns,
        x=x,
        effects=effects,
        absorbed_x=absorbed_x,
        taste_model=taste_model,
        random_x=random_x,
        nests=nests,
        rho_labels=rho_labels,
        tastes=tastes,
        population=population,
        supply=supply,
        parameters=parameters,
        lazy_markets=Lazy(stack_markets, table, random_x, population, tastes, nests),
        lazy_stakes=lazy_stakes,
        timing=timing,
        sizes=sizes,
        clusters=clusters.codes,
        endogenous=endogenous,
        lazy_instruments=Lazy(
            _demand_instruments, table, spec, effects, linear_columns, lognormal_columns, endogenous_keys
        ),
        saved_nodes=saved_nodes,
        paths=_source_paths(arguments),
        notes=notes,
    )


def _load_tables(arguments: Mapping[str, Any], spec: Specification) -> tuple[Table, Table | None, PairTable | None]:
    """Return the products, the agents and their pairs. The last two are None if there are no agents."""
    products = Table.load(arguments["products"], "products", spec.market, spec.identifiers, spec.encoding)
    if arguments["agents"] is None:
        if arguments["pairs"] is not None:
            raise InputError(f"pairs needs an agents table, whose column '{spec.agent}' names each market's agents.")
        return products, None, None
    agents = Table.load(arguments["agents"], "agents", spec.market, [spec.agent], spec.encoding)
    long = None
    if arguments["pairs"] is not None:
        long = Table.load(arguments["pairs"], "pairs", spec.market, [spec.agent, spec.product], spec.encoding)
    return products, agents, PairTable(products, agents, long, spec)


def _source_paths(arguments: Mapping[str, Any]) -> dict[str, Path]:
    """Return the full path of each table that was given as a file, by the title that a summary shows."""
    sources = {"Products": arguments["products"], "Agents": arguments["agents"], "Pairs": arguments["pairs"]}
    sources |= {f"Survey {name}": survey.get("data") for name, survey in (arguments["surveys"] or {}).items()}
    return {
        title: Path(source).expanduser().resolve()
        for title, source in sources.items()
        if isinstance(source, str | os.PathLike)
    }


def _check_identifiers(table: Table, spec: Specification) -> None:
    """Refuse a product, firm or price column that is named but absent, and a product listed twice in a market."""
    # These three may be absent, but a name that the user chose is surely meant to be there.
    for name, default in ((spec.product, "product_ids"), (spec.firm, "firm_ids"), (spec.price, "prices")):
        if name != default:
            table.header(name)
    if table.has(spec.product):
        refuse_duplicates(table, spec.product)


def _endogenous_columns(table: Table, spec: Specification) -> list[str]:
    """Return the names of the endogenous columns, which by default are the price if there is one."""
    price = [spec.price] if table.has(spec.price) else []
    endogenous = price if spec.endogenous is None else spec.endogenous
    for name in endogenous:
        # The first test also refuses a column that is absent. A price typed as text would become dummies in a
        # formula, so it is read as numbers here, which names the cell at fault.
        if table.is_categorical(name) and name in price:
            table.numbers(name)
    return endogenous


def _linear_terms(
    table: Table, spec: Specification, taste_model: TasteModel
) -> tuple[list[Column], list[Column], list[str]]:
    """Return the terms of `linear` that get a beta, those that are lognormal instead, and notes on what was left out.

    A lognormal coefficient is exp(mu + ...) as a whole, so its term has no linear parameter.
    """
    notes = []
    columns = formulas.columns_of(spec.linear, table, "linear", isinstance(spec.linear, str), absorbed=spec.absorb)
    if spec.absorb and any(column.name == INTERCEPT for column in columns):
        notes.append("The absorbed effects take the place of the intercept.")
        columns = [column for column in columns if column.name != INTERCEPT]

    linear, lognormal = [], []
    for column in columns:
        k = find_column(taste_model.columns, column.name)
        if k is not None and taste_model.signs[k]:
            lognormal.append(column)
        else:
            linear.append(column)
    for k in np.flatnonzero(taste_model.signs).tolist():
        sign = "-" if taste_model.signs[k] < 0 else ""
        name = taste_model.columns[k].name
        notes.append(f"The whole coefficient of {name} is {sign}exp(mu + ...), so it has no beta.")
    return linear, lognormal, notes


def _require_independent_random_terms(taste_model: TasteModel, random_x: Array) -> None:
    """Refuse collinear terms in `random`. Fixed effects do not absorb them, since they are outside mean utility."""
    names = [column.name for column in taste_model.columns[: taste_model.n_nodes]]
    values = random_x[:, : taste_model.n_nodes]
    require_independent("random", names, values, values, Effects({}))


def _require_price_setting(
    table: Table, spec: Specification, stakes: Lazy[Stakes | None], utility_terms: list[Column]
) -> None:
    """Refuse a supply side unless each price has a known setter and moves demand."""
    if not table.has(spec.firm) and stakes.value is None:
        raise InputError(
            f"A supply side needs to know who sets each price, but there is no column '{spec.firm}'. Name the "
            "column of owners with firm, or give the columns ownership0, ownership1 and so on."
        )
    if not table.has(spec.price) or not any(column.uses(spec.price) for column in utility_terms):
        raise InputError(f"A supply side needs utility to depend on '{spec.price}'. Put it in linear.")


def _demand_instruments(
    table: Table,
    spec: Specification,
    effects: Effects,
    linear_columns: list[Column],
    lognormal_columns: list[Column],
    endogenous: set[str],
) -> Instruments:
    """Return the instruments for the demand shock: the exogenous terms of `linear`, and the excluded instruments.

    An exogenous term with a lognormal coefficient is an instrument too, unless the others already span it.
    """
    included = [column for column in linear_columns if not column.variables & endogenous]
    optional = [column for column in lognormal_columns if not column.variables & endogenous]
    argument = InstrumentArgument("instruments", spec.instruments, PREFIX)
    with block_threads():
        return build_instruments(table, spec, argument, effects, included, optional, endogenous)
