"""The one place where a problem's description of conduct becomes a `Conduct`. No other module names a game."""

from mpecdemand.data.problem.model import MarketModel
from mpecdemand.data.tables.labels import Labels
from mpecdemand.demand.system import Demand
from mpecdemand.supply.conduct import Conduct
from mpecdemand.supply.games.bertrand import Bertrand
from mpecdemand.supply.ownership import Ownership

GAMES: dict[str, type[Conduct]] = {"bertrand": Bertrand}


def conduct_of(problem: MarketModel, firms: Labels | None = None) -> Conduct:
    """Return the problem's conduct, between its own firms or else between `firms`.

    Any estimated parameter is zero until `Conduct.at` sets it.
    """
    game, rival_weight = _read(problem.spec.conduct)
    return GAMES[game](Ownership.in_model(problem, rival_weight, firms))


def fitted_conduct(demand: Demand, firms: Labels | None = None) -> Conduct:
    """Return the conduct of a fitted demand's problem, with any estimated parameters at their estimates."""
    return conduct_of(demand.problem, firms).at(demand.kappa)


def _read(description: float | str) -> tuple[str, float]:
    """Return the game and the weight on rivals that `Problem(conduct=...)` describes.

    A number, or "estimate", is a weight on rivals' profits in Bertrand competition. Anything else raises, so that a
    description that `Problem` accepts and this function has not been taught cannot pass for one of those.
    """
    if description == "estimate":
        return "bertrand", 0.0
    if isinstance(description, int | float):
        return "bertrand", float(description)
    raise NotImplementedError(f"No game is defined for conduct={description!r}.")
