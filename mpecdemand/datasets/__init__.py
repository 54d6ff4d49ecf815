"""The example data. NOTICE.md, beside this file, gives each table's origin and licence."""

from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

FOLDER = Path(__file__).parent

__all__ = ["blp", "car_panel", "cars", "cereal", "petrin", "tuna"]


def _read(name: str) -> "pd.DataFrame":
    import pandas as pd

    return pd.read_csv(next(FOLDER.glob(f"{name}.csv*")))


def cereal() -> tuple["pd.DataFrame", "pd.DataFrame"]:
    """The products and the agents of Nevo's (2000) partly fabricated cereal data."""
    return _read("nevo_products"), _read("nevo_agents")


def blp() -> tuple["pd.DataFrame", "pd.DataFrame"]:
    """The automobile data, with importance-sampled consumers and their incomes."""
    return _read("cars"), _read("cars_agents")


def cars() -> "pd.DataFrame":
    """The automobile data of Berry, Levinsohn and Pakes (1995), 1971 to 1990."""
    return _read("cars")


def car_panel() -> "pd.DataFrame":
    """The automobile data as a balanced panel of 23 aggregates, 1973 to 1988."""
    return _read("car_panel")


def petrin() -> tuple["pd.DataFrame", "pd.DataFrame"]:
    """The products and the agents of Petrin's (2002) study of the minivan, 1981 to 1993."""
    return _read("petrin_products"), _read("petrin_agents")


def tuna() -> "pd.DataFrame":
    """Weekly purchases of 40 tuna products, a third of them zero, from 84.51's Complete Journey data."""
    return _read("tuna")
