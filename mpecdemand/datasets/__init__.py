"""The example data, as data frames. NOTICE.md, beside this file, gives each table's origin and licence.

A products table has a row for each product in each market, and an agents table has one for each consumer in each.
"""

from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

FOLDER = Path(__file__).parent

__all__ = ["blp", "car_panel", "cars", "cereal", "petrin", "tuna"]


def _read(name: str) -> "pd.DataFrame":
    """Return the table in `name`.csv, or in `name`.csv.gz."""
    import pandas as pd  # The command imports this module for `FOLDER` alone, and must start without pandas.

    return pd.read_csv(next(FOLDER.glob(f"{name}.csv*")))


def cereal() -> tuple["pd.DataFrame", "pd.DataFrame"]:
    """Return the products and the agents of Nevo's (2000) partly fabricated cereal data: 24 brands in 94 markets."""
    return _read("nevo_products"), _read("nevo_agents")


def blp() -> tuple["pd.DataFrame", "pd.DataFrame"]:
    """Return the products of `cars`, and an agents table of importance-sampled consumers with their incomes."""
    return _read("cars"), _read("cars_agents")


def cars() -> "pd.DataFrame":
    """Return the products table of Berry, Levinsohn and Pakes (1995): automobiles in each year from 1971 to 1990."""
    return _read("cars")


def car_panel() -> "pd.DataFrame":
    """Return the automobile data as a products table that is a balanced panel of 23 aggregates, 1973 to 1988."""
    return _read("car_panel")


def petrin() -> tuple["pd.DataFrame", "pd.DataFrame"]:
    """Return the products and the agents of Petrin's (2002) study of the minivan, 1981 to 1993."""
    return _read("petrin_products"), _read("petrin_agents")


def tuna() -> "pd.DataFrame":
    """Return a products table of weekly purchases of 40 tuna products, from 84.51's Complete Journey data.

    A third of the quantities are zero. `quantity` counts the baskets with the product, and `trips` all baskets.
    """
    return _read("tuna")
