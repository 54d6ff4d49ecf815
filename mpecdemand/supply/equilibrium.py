"""TRANSITIONAL: the old way to ask for an equilibrium."""

from dataclasses import replace
from typing import Any

from mpecdemand.demand.system import Demand
from mpecdemand.supply.equilibria import Equilibrium, Sellers
from mpecdemand.supply.games.factory import conduct_of


def Game(ownership: Any, *sellers: Any) -> Any:  # TRANSITIONAL
    return ownership, Sellers(*sellers)


def solve_prices(demand: Demand, game: Any) -> Equilibrium:  # TRANSITIONAL
    return replace(conduct_of(demand.problem), ownership=game[0]).equilibrium(demand, game[1])
