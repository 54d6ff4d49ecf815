"""Economic quantities as Pyomo variables, to constrain or to optimise."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from pyomo.core import Block, Constraint, Var, exp, quicksum, sqrt, value
from scipy import sparse

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError
from mpecdemand.common.help import with_parameters
from mpecdemand.data import formulas
from mpecdemand.data.tables.alignment import numbers_on_rows
from mpecdemand.data.tables.cells import name_key
from mpecdemand.demand.responses import View
from mpecdemand.demand.surveys.design import Design, described_statistic
from mpecdemand.demand.system import Demand, market_codes
from mpecdemand.estimators.modeling.declared import is_inside
from mpecdemand.estimators.modeling.expressions import linear_sum, objects
from mpecdemand.estimators.modeling.formulations.algebraic import algebraic_view, single_markets
from mpecdemand.estimators.modeling.open_model import estimator_of
from mpecdemand.estimators.modeling.quantities.formulas import Markups, Scaled
from mpecdemand.estimators.modeling.quantities.greyboxes import NormalTailBox, QuantityBox
from mpecdemand.estimators.modeling.shocks.levels import MarginRows
from mpecdemand.estimators.modeling.shocks.shock import ShockBox, Sums
from mpecdemand.estimators.modeling.statistic import LinearStatistic
from mpecdemand.estimators.modeling.survey_statistics import DefinedStatistics, SurveyGaps
from mpecdemand.estimators.modeling.variables import row_keys, set_values, values_of
from mpecdemand.kernel.blocks import Block as MarketBlock
from mpecdemand.supply.ownership import Ownership

# Gives each entry of a block's quantity its output's place, or -1.
Targets = Callable[[MarketBlock], Indices]

in_market = with_parameters(market="The market's label.")
in_markets = with_parameters(market="One market's label. By default all.")


class Quantities:
    """Each method adds its quantity to the model once, under `model.quantities`, and returns the Pyomo variable.

    The conventions are those of the methods of `Results` with the same names.

    Parameters
    ----------
    model
        An estimator's model.
    """

    def __init__(self, model: Any) -> None:
        self._estimator = estimator_of(model)
        self._problem = self._estimator.problem
        self._demand = Demand.fitted(self._problem, values_of(self._estimator.parameters), np.empty(0))

    @in_markets
    def own_elasticities(self, market: object = None) -> Any:
        """Indexed by (market, product), over one market or all."""
        return self._by_row("own_elasticities", market, View.own_elasticities)

    def mean_own_elasticity(self) -> Any:
        """The unweighted mean over all rows."""
        formula = Scaled(View.own_elasticities, 1 / len(self._problem.table))
        return self._add(("mean_own_elasticity",), None, self._markets(None), formula, _to_one)

    @in_market
    def elasticities(self, market: object) -> Any:
        """Indexed by (whose share, whose price)."""
        return self._by_pair("elasticities", market, View.elasticities)

    @in_market
    def diversion_ratios(self, market: object) -> Any:
        """Indexed by (to whom, from whom). The diagonal holds diversion to the outside good."""
        return self._by_pair("diversion_ratios", market, View.diversion_ratios)

    @in_markets
    def markups(self, market: object = None) -> Any:
        """(price - cost) / price under the problem's conduct and ownership, indexed by (market, product)."""
        if self._problem.supply is not None:
            return self._from_margins("markups", market, 0.0, 1 / self._demand.prices)
        return self._by_row("markups", market, Markups(Ownership.in_model(self._problem, self._demand.conduct)))

    @in_markets
    def unit_margins(self, market: object = None) -> Any:
        """Price less marginal cost, indexed by (market, product)."""
        return self._from_margins("unit_margins", market, 0.0, np.ones(len(self._problem.table)))

    @in_markets
    def costs(self, market: object = None) -> Any:
        """Marginal costs, indexed by (market, product)."""
        return self._from_margins("costs", market, self._demand.prices, -np.ones(len(self._problem.table)))

    def _from_margins(self, name: str, market: object, offset: Array | float, scale: Array) -> Any:
        """offset + scale * margin, as rows on whichever variables hold the margins."""
        estimator, problem, markets = self._estimator, self._problem, self._markets(market)
        if (known := self._known(key := (name, None if market is None else int(markets[0])))) is not None:
            return known
        rows = slice(*problem.table.starts[[markets[0], markets[-1] + 1]])
        if problem.supply is None:
            source, scale = list(self.markups(market).values()), scale * self._demand.prices
        elif estimator.explicit is not None:
            source = estimator.explicit.margins[rows]
        elif name != "unit_margins":
            source = list(self.unit_margins(market).values())
        else:
            block, n = self._new_block(name, row_keys(problem)[rows], key), len(problem.table)
            outputs, chosen = list(block.value.values()), sparse.eye_array(n, format="csc")[:, rows]
            box = ShockBox(Sums(MarginRows(estimator.shocks.margins), chosen), len(estimator.parameters), len(outputs))
            box.attach(block, estimator.parameters, outputs)
            return self._finish(block, _BoxValues(box, estimator.parameters, outputs))
        block = self._new_block(name, row_keys(problem)[rows], key)
        terms = zip((offset + 0 * scale)[rows].tolist(), scale[rows].tolist(), source, strict=True)
        _define(block, expressions := [a + b * variable for a, b, variable in terms])
        return self._finish(block, partial(_take_values, list(block.value.values()), expressions))

    def moment(self, instrument: Any) -> Any:
        """The mean of xi times an instrument, with any effects absorbed first.

        Parameters
        ----------
        instrument
            A formula's term, or a value for each row.
        """
        problem, table = self._problem, self._problem.table
        if isinstance(instrument, str):
            values = formulas.evaluate(formulas.columns_of([instrument], table, "moment", intercept=False), table)
            if values.shape[1] != 1:
                raise InputError(f"'{instrument}' must be one numeric column or term.")
        else:
            values = numbers_on_rows(instrument, table, "instrument")[:, None]
        statistic = LinearStatistic(list(range(problem.n_beta)), problem.effects.absorb(values).T / len(table))
        block, demand = self._new_block("moment", None), self._estimator.demand
        demand.extra_definitions.append(definition := demand.define(block, statistic, [block.value]))
        return self._finish(block, definition.refresh)

    @described_statistic
    def survey_statistic(
        self,
        statistic: str,
        *,
        weight: str = "1",
        markets: Any = None,
        outside: Mapping[str, float] | None = None,
        remove: str | None = None,
    ) -> Any:
        """The model's value of a survey's statistic."""
        design = Design.of_statistic(self._estimator.problem, statistic, weight, markets, outside, remove)
        block = self._new_block("survey_statistic", None)
        gaps = SurveyGaps(design, self._estimator.shocks, np.zeros(1))
        return self._finish(block, DefinedStatistics(block, self._estimator, gaps, [block.value]))

    def positive_price_fraction(self) -> Any:
        """The fraction of consumers with a positive price coefficient, integrating the normal part exactly."""
        if (known := self._known(key := ("positive_price_fraction",))) is not None:
            return known
        inputs, means, spreads, weights = self._price_coefficient()
        block = self._new_block(key[0], None, key)
        box = NormalTailBox(means, spreads, weights)
        if self._estimator.options.formulation != "algebraic":
            box.attach(block, inputs, [block.value])
        else:
            spread = sqrt(quicksum(v**2 for v, s in zip(inputs, spreads, strict=True) if s))
            tails = (
                w * _normal_cdf(linear_sum(row, inputs) / spread)
                for w, row in zip(weights.tolist(), means, strict=True)
            )
            _define(block, [quicksum(tails)])
        return self._finish(block, _BoxValues(box, inputs, [block.value]))

    def _price_coefficient(self) -> tuple[list[Any], Array, Array, Array]:
        """Its parameters, how each distinct kind of consumer's mean is made of them, which are spreads, and weights."""
        problem, effect, parameters = self._problem, self._demand.price_effect, self._estimator.parameters
        columns = [problem.linear_columns[k] for k in effect.linear_places]
        columns += [problem.taste_model.columns[k] for k in effect.random_places]
        tastes, consumers = problem.tastes, problem.population.consumers
        own = np.flatnonzero(np.isin(tastes.characteristic, effect.random_places))
        spreads = tastes.variable[own] < problem.taste_model.n_nodes
        plain = all(name_key(column.name) == name_key(problem.spec.price) for column in columns)
        plain &= not any(p in own for p, _ in tastes.pairs)
        if not plain or not spreads.any() or tastes.signs[effect.random_places].any():
            raise InputError(
                "This fraction is a smooth function only for a normal coefficient on the plain price. Put the price in "
                "random, with no other term that uses it. A lognormal coefficient never changes sign."
            )
        ones = np.ones((len(effect.linear_places), len(consumers.weights)))
        kinds, which = np.unique(
            np.vstack([ones, consumers.variables[tastes.variable[own]] * ~spreads[:, None]]).T,
            axis=0,
            return_inverse=True,
        )
        inputs = [parameters[p] for p in (*effect.linear_places, *(problem.n_beta + own))]
        return (
            inputs,
            kinds,
            np.append(0 * ones[:, 0], spreads),
            np.bincount(which.ravel(), consumers.weights) / consumers.weights.sum(),
        )

    def _markets(self, market: object) -> Indices:
        table = self._problem.table
        return np.arange(len(table.markets.levels)) if market is None else market_codes(table, [market])

    def _by_row(self, name: str, market: object, formula: Callable[[View], Any]) -> Any:
        markets, starts = self._markets(market), self._problem.table.starts
        first, keys = starts[markets[0]], row_keys(self._problem)[starts[markets[0]] : starts[markets[-1] + 1]]
        key = (name, None if market is None else int(markets[0]))
        return self._add(key, keys, markets, formula, partial(_by_row, first))

    def _by_pair(self, name: str, market: object, formula: Callable[[View], Any]) -> Any:
        markets, starts = market_codes(self._problem.table, [market]), self._problem.table.starts
        first = starts[markets[0]]
        products = [product for _, product in row_keys(self._problem)[first : starts[markets[0] + 1]]]
        targets = partial(_by_pair, first, len(products))
        return self._add(
            (name, int(markets[0])), list(itertools.product(products, repeat=2)), markets, formula, targets
        )

    def _new_block(self, name: str, index: list[Any] | None, key: tuple[Any, ...] | None = None) -> Any:
        model = self._estimator.model
        if model.component("quantities") is None:
            model.quantities = Block()
        block = Block()
        taken = sum(existing.startswith(name) for existing in model.quantities.component_map())
        model.quantities.add_component(f"{name}_{taken + 1}" if taken else name, block)
        block.value = Var() if index is None else Var(index)
        if key is not None:
            self._estimator.quantities[key] = block.value
        return block

    def _add(
        self, key: tuple[Any, ...], index: list[Any] | None, markets: Indices, formula: Any, targets: Targets
    ) -> Any:
        estimator, effect, prices = self._estimator, self._demand.price_effect, self._demand.prices
        if (known := self._known(key)) is not None:
            return known
        block, inversion = self._new_block(key[0], index, key), estimator.inversion
        outputs, beta = list(block.value.values()), [estimator.parameters[k] for k in effect.linear_places]
        box = QuantityBox(inversion.utilities, effect, prices, formula, markets, targets, len(outputs))
        if estimator.options.formulation != "algebraic":
            box.attach(block, [*beta, *inversion.theta], outputs)
        else:
            self._define_algebraically(block, markets, formula, targets)
        return self._finish(block, _BoxValues(box, [*beta, *inversion.theta], outputs))

    def _define_algebraically(self, block: Any, markets: Indices, formula: Any, targets: Targets) -> None:
        demand, outputs = self._estimator.demand, objects(block.value.values())
        sums: list[list[Any]] = [[] for _ in outputs]
        singles = single_markets(self._problem)
        for market in markets:
            single = singles[market]
            view = algebraic_view(demand, single, self._demand.price_effect, self._demand.prices)
            places = targets(single)
            if isinstance(formula, Markups):
                # A solver cannot invert a matrix, so the markups are defined by the conditions that they solve.
                entries = outputs[places] + 1.0 + view.markup_system(formula.ownership.matrix(single)) @ outputs[places]
            else:
                entries = formula(view)
            for place, entry in zip(places.ravel(), entries.ravel(), strict=True):
                sums[place].append(entry)
        _define(block, [quicksum(terms) for terms in sums])

    def _known(self, key: tuple[Any, ...]) -> Any:
        variable = self._estimator.quantities.get(key)
        return variable if variable is not None and is_inside(variable, self._estimator.model) else None

    def _finish(self, block: Any, refresh: Callable[[], None]) -> Any:
        self._estimator.declared.record(block)
        self._estimator.refreshers.append(refresh)
        refresh()
        return block.value


def _to_one(block: MarketBlock) -> Indices:
    return block.present[..., None] - 1


def _by_row(first: int, block: MarketBlock) -> Indices:
    return np.where(block.present, block.rows - first, -1)[..., None]


def _by_pair(first: int, count: int, block: MarketBlock) -> Indices:
    places, both = block.rows - first, block.present[:, :, None] & block.present[:, None]
    return np.where(both, places[:, :, None] * count + places[:, None], -1)


def _define(block: Any, expressions: list[Any]) -> None:
    block.definition = Constraint(range(len(expressions)))
    for r, (output, expression) in enumerate(zip(block.value.values(), expressions, strict=True)):
        block.definition[r] = output == expression


def _take_values(variables: list[Any], expressions: list[Any]) -> None:
    set_values(variables, [value(expression, exception=False) or 0.0 for expression in expressions])


def _normal_cdf(z: Any) -> Any:
    """Pyomo has no error function. Integrating the density from 0 to z with 32 nodes is good to 1e-10 for |z| < 12."""
    nodes, weights = np.polynomial.legendre.leggauss(32)
    terms = zip(((nodes + 1) ** 2 / -8).tolist(), (weights / np.sqrt(8 * np.pi)).tolist(), strict=True)
    return 0.5 + z * quicksum(weight * exp(rate * z**2) for rate, weight in terms)


@dataclass(frozen=True)
class _BoxValues:
    box: Any
    inputs: list[Any]
    outputs: list[Any]

    def __call__(self) -> None:
        self.box.set_input_values(values_of(self.inputs))
        with np.errstate(all="ignore"):
            set_values(self.outputs, self.box.evaluate_outputs())
