"""`Quantities`: economic quantities as Pyomo variables, to constrain or to optimise."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from pyomo.core import Block, Constraint, Var, quicksum, value
from scipy import sparse

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError
from mpecdemand.common.help import with_parameters
from mpecdemand.common.smooth import Smooth
from mpecdemand.common.smooth_algebra import WeightedSums
from mpecdemand.data import formulas
from mpecdemand.data.tables.alignment import numbers_on_rows
from mpecdemand.demand.responses import View
from mpecdemand.demand.surveys.design import SurveyDesign, described_statistic
from mpecdemand.demand.surveys.predicted import SurveyGaps
from mpecdemand.demand.system import market_codes
from mpecdemand.estimators.formulations.algebraic import algebraic_view, require_small_quantity, single_markets
from mpecdemand.estimators.formulations.formulation import Statistic
from mpecdemand.estimators.formulations.full import Full
from mpecdemand.estimators.formulations.surveys import define_survey
from mpecdemand.estimators.lookup import open_estimator
from mpecdemand.estimators.parameters import row_keys
from mpecdemand.estimators.quantities.explicit import quantity_pieces
from mpecdemand.estimators.quantities.positive_prices import PositivePriceFraction
from mpecdemand.estimators.quantities.traced import Formula, Scaled, Targets, TracedQuantity
from mpecdemand.estimators.shocks.cluster import ClusterShocks
from mpecdemand.kernel import blocks
from mpecdemand.solver.components.declared import is_inside
from mpecdemand.solver.components.definitions import BoxDefinition, Definition, Dependent
from mpecdemand.solver.components.expressions import objects
from mpecdemand.solver.components.variables import set_values
from mpecdemand.supply.games.factory import conduct_of

DOCS = {
    "own_elasticities": "The own-price elasticities, `(d s_j / d p_j) p_j / s_j`.",
    "mean_own_elasticity": "The mean of the own-price elasticities over all rows.",
    "elasticities": "The price elasticities in one market, `(d s_j / d p_k) p_k / s_j`.",
    "diversion_ratios": "The diversion ratios in one market, `-(d s_j / d p_k) / (d s_k / d p_k)`.",
    "markups": "The markups that the firms' conditions imply, `(p - c) / p`.",
    "unit_margins": "The margins that the firms' conditions imply, `p - c`.",
    "costs": "The marginal costs that the firms' conditions imply, `c`.",
    "moment": "The mean of an instrument times the demand shock, `z'xi / N`.",
    "survey_statistic": "A survey's statistic, as the model predicts it.",
    "positive_price_fraction": "The fraction of consumers whose price coefficient is positive.",
}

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
        self._program = open_estimator(model).program
        self._problem = self._program.problem
        self._is_algebraic = self._program.options.formulation == "algebraic"

    @in_markets
    def own_elasticities(self, market: object = None) -> Any:
        """Return each product's elasticity in its own price, indexed by (market, product), over one market or all."""
        return self._by_row("own_elasticities", market, View.own_elasticities)

    def mean_own_elasticity(self) -> Any:
        """Return the unweighted mean of the own-price elasticities over all rows, as one variable."""
        formula = Scaled(View.own_elasticities, 1 / len(self._problem.table))
        return self._traced(("mean_own_elasticity",), None, self._markets(None), formula, _to_one)

    @in_market
    def elasticities(self, market: object) -> Any:
        """Return one market's price elasticities, indexed by (whose share, whose price)."""
        return self._by_pair("elasticities", market, View.elasticities)

    @in_market
    def diversion_ratios(self, market: object) -> Any:
        """Return one market's diversion ratios, indexed by (to whom, from whom).

        The diagonal is to the outside good.
        """
        return self._by_pair("diversion_ratios", market, View.diversion_ratios)

    @in_markets
    def markups(self, market: object = None) -> Any:
        """Return (price - cost) / price under the problem's conduct and ownership, indexed by (market, product)."""
        if self._problem.supply is not None:
            return self._from_margins("markups", market, 0.0, 1 / self._prices)
        return self._by_row("markups", market, conduct_of(self._problem).markups)

    @in_markets
    def unit_margins(self, market: object = None) -> Any:
        """Return price less marginal cost, indexed by (market, product)."""
        return self._from_margins("unit_margins", market, 0.0, np.ones(len(self._prices)))

    @in_markets
    def costs(self, market: object = None) -> Any:
        """Return the marginal costs, indexed by (market, product)."""
        return self._from_margins("costs", market, self._prices, -np.ones(len(self._prices)))

    def moment(self, instrument: Any) -> Any:
        """Return the mean of xi times an instrument, with any effects absorbed first, as one variable.

        Parameters
        ----------
        instrument
            A formula's term, or a value for each row.
        """
        program, table = self._program, self._problem.table
        if isinstance(instrument, str):
            values = formulas.evaluate(formulas.columns_of([instrument], table, "moment", intercept=False), table)
            if values.shape[1] != 1:
                raise InputError(f"'{instrument}' must be one numeric column or term.")
        else:
            values = numbers_on_rows(instrument, table, "instrument")[:, None]
        weights = self._problem.effects.absorb(values) / len(table)
        block = self._new_block("moment", None)
        mean = Statistic([block.value], program.shocks.sums(weights, program.shocks.gross_xi), block.doc)
        program.extra_moments.append((block.value, weights[:, 0]))
        return self._finish(block, program.demand.define(block, mean))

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
        """Return the model's value of a survey's statistic, as one variable."""
        program = self._program
        design = SurveyDesign.of_statistic(self._problem, statistic, weight, markets, outside, remove)
        gaps = SurveyGaps(design, program.shocks.expectations)
        block = self._new_block("survey_statistic", None)
        definition = define_survey(block, program.demand, [block.value], gaps, block.doc, program.options.formulation)
        return self._finish(block, definition)

    def positive_price_fraction(self) -> Any:
        """Return the fraction of consumers with a positive price coefficient, integrating the normal part exactly."""
        if (known := self._known(key := ("positive_price_fraction",))) is not None:
            return known
        fraction = PositivePriceFraction(self._problem, self._program.shocks.price_effect)
        block = self._new_block(key[0], None, key)
        if self._is_algebraic:
            _declare_rows(block, [fraction.written_out(self._program.parameters)])
        return self._finish(block, self._definition(block, fraction, self._is_algebraic))

    @property
    def _prices(self) -> Array:
        return self._problem.table.numbers(self._problem.spec.price)

    def _markets(self, market: object) -> Indices:
        table = self._problem.table
        return np.arange(len(table.markets.levels)) if market is None else market_codes(table, [market])

    def _rows(self, name: str, market: object) -> tuple[tuple[Any, ...], Indices, slice]:
        """Return the key of a quantity with one value for each row, its markets, and its rows."""
        markets, starts = self._markets(market), self._problem.table.starts
        key = name, None if market is None else int(markets[0])
        return key, markets, slice(starts[markets[0]], starts[markets[-1] + 1])

    def _by_row(self, name: str, market: object, formula: Formula) -> Any:
        key, markets, rows = self._rows(name, market)
        return self._traced(key, row_keys(self._problem)[rows], markets, formula, partial(_by_row, rows.start))

    def _by_pair(self, name: str, market: object, formula: Formula) -> Any:
        market_codes(self._problem.table, [market])  # Refuses None, which elsewhere stands for all markets.
        key, markets, rows = self._rows(name, market)
        products = [product for _, product in row_keys(self._problem)[rows]]
        index = list(itertools.product(products, repeat=2))
        return self._traced(key, index, markets, formula, partial(_by_pair, rows.start, len(products)))

    def _from_margins(self, name: str, market: object, offset: Array | float, scale: Array) -> Any:
        """Add offset + scale * margin, as rows on whichever variables hold the margins."""
        program, (key, _, rows) = self._program, self._rows(name, market)
        if (known := self._known(key)) is not None:
            return known
        if self._problem.supply is None:
            source, scale = list(self.markups(market).values()), scale * self._prices
        elif program.explicit is not None:
            source = program.explicit.margins[rows]
        elif name != "unit_margins":
            source = list(self.unit_margins(market).values())
        else:
            block = self._new_block(name, row_keys(self._problem)[rows], key)
            chosen = sparse.eye_array(len(scale), format="csr")[rows]
            return self._finish(block, self._definition(block, WeightedSums(chosen, program.shocks.margins), False))
        block = self._new_block(name, row_keys(self._problem)[rows], key)
        terms = zip((offset + 0 * scale)[rows].tolist(), scale[rows].tolist(), source, strict=True)
        expressions = [constant + factor * variable for constant, factor, variable in terms]
        _declare_rows(block, expressions)
        return self._finish(block, _ExpressionValues(list(block.value.values()), expressions))

    def _traced(
        self, key: tuple[Any, ...], index: list[Any] | None, markets: Indices, formula: Formula, targets: Targets
    ) -> Any:
        """Add the sums of a formula's entries."""
        if (known := self._known(key)) is not None:
            return known
        shocks = self._program.shocks
        if isinstance(shocks, ClusterShocks):
            raise InputError(
                "Economic quantities need every market in one process. Restrict the parameters themselves, or leave "
                "out split_markets."
            )
        size = 1 if index is None else len(index)
        if self._is_algebraic:
            require_small_quantity(self._problem, markets, size)
        quantity = TracedQuantity(self._problem, shocks.delta, shocks.price_effect, formula, markets, targets, size)
        block = self._new_block(key[0], index, key)
        if self._is_algebraic:
            _declare_rows(block, self._written_out(block, markets, formula, targets, implicit=key[0] == "markups"))
        demand = self._program.demand
        reads_delta = self._program.options.formulation == "full" and not quantity.is_closed
        if reads_delta and isinstance(demand, Full):
            effect = shocks.price_effect
            pieces = partial(quantity_pieces, effect, formula, markets, targets)
            demand.define_in_delta(block, list(block.value.values()), pieces, effect.linear_indices, block.doc)
            return self._finish(block, self._definition(block, quantity, is_declared=True))
        return self._finish(block, self._definition(block, quantity, self._is_algebraic))

    def _written_out(
        self, block: Any, markets: Indices, formula: Formula, targets: Targets, implicit: bool
    ) -> list[Any]:
        """Return an expression for each of the block's variables.

        A solver cannot invert a matrix, so markups are `implicit`: each equals itself plus its first-order condition.
        """
        program, variables = self._program, objects(block.value.values())
        singles = single_markets(self._problem)
        terms: list[list[Any]] = [[] for _ in variables]
        for single in (singles[market] for market in markets):
            view = algebraic_view(program.demand, single, program.shocks.price_effect, self._prices)
            outputs = targets(single)
            if implicit:
                conditions = conduct_of(self._problem).conditions(view)
                entries = variables[outputs] + conditions.residuals(variables[outputs] * view.prices)
            else:
                entries = formula(view)
            for output, entry in zip(outputs.ravel(), entries.ravel(), strict=True):
                terms[output].append(entry)
        return [quicksum(of_output) for of_output in terms]

    def _definition(self, block: Any, smooth: Smooth, is_declared: bool) -> Definition:
        """Return what gives the block's variables their values, after adding a grey box if nothing defines them."""
        evaluator, variables = self._program.evaluator, list(block.value.values())
        if is_declared:
            return Definition(evaluator, variables, smooth)
        return BoxDefinition(block, evaluator, variables, smooth, block.doc)

    def _known(self, key: tuple[Any, ...]) -> Any:
        """Return a quantity's variable if the model has it already, and the user has not deleted it."""
        variable = self._program.quantities.get(key)
        return variable if variable is not None and is_inside(variable, self._program.model) else None

    def _new_block(self, name: str, index: list[Any] | None, key: tuple[Any, ...] | None = None) -> Any:
        model = self._program.model
        if model.component("quantities") is None:
            model.quantities = Block(doc="The economic quantities that were asked for.")
        block = Block(doc=DOCS[name])
        taken = sum(existing.startswith(name) for existing in model.quantities.component_map())
        model.quantities.add_component(f"{name}_{taken + 1}" if taken else name, block)
        block.value = Var(doc=block.doc) if index is None else Var(index, doc=block.doc)
        if key is not None:
            self._program.quantities[key] = block.value
        return block

    def _finish(self, block: Any, dependent: Dependent) -> Any:
        self._program.declared.record(block)
        self._program.optional_blocks.append(block)
        self._program.optional_dependents.append(dependent)
        with np.errstate(all="ignore"):
            dependent.settle()
        return block.value


@dataclass(frozen=True)
class _ExpressionValues:
    """Variables that equal expressions in other variables."""

    variables: list[Any]
    expressions: list[Any]

    def settle(self) -> None:
        set_values(self.variables, [value(expression, exception=False) or 0.0 for expression in self.expressions])


def _declare_rows(block: Any, expressions: list[Any]) -> None:
    block.definition = Constraint(range(len(expressions)), doc=block.doc)
    for r, (variable, expression) in enumerate(zip(block.value.values(), expressions, strict=True)):
        block.definition[r] = variable == expression


def _to_one(block: blocks.Block) -> Indices:
    """Send every real product's entry to output 0."""
    return block.present[..., None] - 1


def _by_row(first: int, block: blocks.Block) -> Indices:
    """Send each product's entry to its own output, counting from the row `first`."""
    return np.where(block.present, block.rows - first, -1)[..., None]


def _by_pair(first: int, count: int, block: blocks.Block) -> Indices:
    """Send the entry of each pair of a market's `count` products to its own output, row by row."""
    positions, both = block.rows - first, block.present[:, :, None] & block.present[:, None]
    return np.where(both, positions[:, :, None] * count + positions[:, None], -1)
