"""Survey statistics as variables of a model, defined in the way that suits each formulation."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from pyomo.core import Block, Constraint, Var, quicksum

from mpecdemand.demand.surveys.explicit import expectation_pieces
from mpecdemand.demand.surveys.loadings import GeneralLoadings
from mpecdemand.demand.surveys.predicted import SurveyGaps
from mpecdemand.estimators.formulations.algebraic import algebraic_choices, single_markets
from mpecdemand.estimators.formulations.formulation import FOLLOWER_SCALE, Formulation
from mpecdemand.estimators.formulations.full import Full
from mpecdemand.solver.components.definitions import BoxDefinition, Definition
from mpecdemand.solver.components.variables import set_values

ADDING_UP = "Each is a weighted sum of choice probabilities."


def define_survey(
    block: Any, demand: Formulation, variables: Sequence[Any], gaps: SurveyGaps, doc: str, asked: str
) -> Definition:
    """Make the variables equal to a survey's gaps, in the way that the option `formulation` has `asked` for."""
    if asked == "algebraic" or (asked == "full" and isinstance(demand, Full)):
        return _SurveyRows(block, demand, variables, gaps, doc)
    return BoxDefinition(block, demand.evaluator, variables, gaps, doc)


class _SurveyRows(Definition):
    """Declares the expectations as the variables `totals`, which `adding_up` defines, and the gaps by `rows`.

    A statistic such as a ratio of two expectations would have a dense Hessian in all the markets' mean utilities. Each
    expectation is a sum over markets, so with those as variables the Hessian has a block for each market.
    """

    def __init__(self, block: Any, demand: Formulation, variables: Sequence[Any], gaps: SurveyGaps, doc: str) -> None:
        super().__init__(demand.evaluator, variables, gaps)
        numbers = range(len(gaps.polynomials))
        block.totals = Var(numbers, doc="The expectations that the survey's statistics are made of.")
        self._totals = list(block.totals.values())
        if isinstance(demand, Full):
            block.adding_up = Block(doc=ADDING_UP)
            pieces = partial(expectation_pieces, gaps.design, gaps.polynomials)
            demand.define_in_delta(block.adding_up, self._totals, pieces, (), ADDING_UP)
            sizes = abs(demand.evaluator.at(gaps.arguments[0]).value).tolist()
            factors = (FOLLOWER_SCALE / (size or 1.0) for size in sizes)
            demand.block.parent_block().scaling_factor.update(zip(self._totals, factors, strict=True))
        else:
            block.adding_up = Constraint(numbers, doc=ADDING_UP)
            for n, terms in enumerate(_terms_of_expectations(demand, gaps)):
                block.adding_up[n] = self._totals[n] == quicksum(terms)
        block.rows = self.rows = Constraint(range(gaps.size), doc=doc)
        for m, statistic in enumerate(gaps.statistics_of(self._totals)):
            block.rows[m] = self.variables[m] == statistic - float(gaps.observed[m])

    def settle(self) -> None:
        at = self.evaluator.at(self.smooth)
        set_values(self.variables, at.value)
        set_values(self._totals, at.arguments[0].value)


def _terms_of_expectations(demand: Formulation, gaps: SurveyGaps) -> list[list[Any]]:
    """Return, for each expectation, its loadings times the features of the probabilities in every sampled market."""
    terms: list[list[Any]] = [[] for _ in gaps.polynomials]
    for single in single_markets(demand.problem):
        if single.markets[0] not in gaps.design.markets:
            continue
        loadings = GeneralLoadings(gaps.design, gaps.polynomials, single)
        for feature, arrays in zip(loadings.features(algebraic_choices(demand, single)), loadings.arrays, strict=True):
            for of_expectation, array in zip(terms, arrays, strict=True):
                used = array != 0
                of_expectation += [w * f for w, f in zip(array[used].tolist(), feature[used], strict=True)]
    return terms
