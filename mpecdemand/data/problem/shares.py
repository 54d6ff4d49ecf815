"""Reading and checking the observed shares and the markets' sizes."""

import re

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, listing
from mpecdemand.data import formulas
from mpecdemand.data.formulas import arithmetic
from mpecdemand.data.formulas.columns import Column
from mpecdemand.data.problem.spec import Specification
from mpecdemand.data.tables.table import Table

# The sizes in a market's rows may differ by this fraction, which allows for rounding in arithmetic and no more.
SIZE_TOLERANCE = 1e-9
# Shares that were scaled to sum to one can miss it by rounding. An outside share this small is taken to be that.
LEAST_OUTSIDE_SHARE = 1e-12


def read_shares(table: Table, spec: Specification) -> tuple[Array, Array | None]:
    """Return each row's share, which may be zero, and its market's size, or None if the user gave no size.

    A share is the user's column, or else quantity / size. Under expenditure demand the latter is also multiplied by the
    price, since the size is then a budget.
    """
    sizes = None if spec.size is None else _checked_sizes(table, spec.size)
    if spec.quantity is not None and (sizes is None or spec.share not in (None, "shares")):
        raise InputError("Give either share, or quantity together with size (the column with the number of consumers).")
    column = spec.quantity or spec.share or "shares"
    shares = table.numbers(column)
    table.refuse(shares < 0, f"Column '{column}' is negative", "Correct it: sales cannot be below zero.")
    if spec.quantity is not None and sizes is not None:
        shares = shares / sizes
    if spec.demand == "expenditure":
        prices = table.numbers(spec.price)
        table.refuse(prices <= 0, f"Column '{spec.price}' is not positive", "Expenditure shares need positive prices.")
        if spec.quantity is not None:
            shares = shares * prices
    _require_outside_share(table, spec, shares, column)
    return shares, sizes


def read_sizes(table: Table, size: str) -> Array:
    """Return the market size on each row. `size` is the name of a column, a number, or arithmetic in columns."""
    looks_like_arithmetic = re.search(r"^[\d.]|[-+*/(]", size)
    if table.has(size) or not looks_like_arithmetic:
        return table.numbers(size)
    return formulas.evaluate([Column(size, (arithmetic.parse(size),))], table)[:, 0]


def refuse_duplicates(table: Table, product: str) -> None:
    """Raise an error if any label in the column `product` has two rows in one market."""
    labels = table.labels(product)
    cells = labels.within(table.markets.codes)
    repeated = np.ones(len(cells), dtype=bool)
    repeated[np.unique(cells, return_index=True)[1]] = False
    if repeated.any():
        # The message cites the first such row in the user's order, so it names that row's product.
        name = labels.levels[labels.codes[repeated][np.argmin(table.order[repeated])]]
        remedy = f"Each '{product}' may have one row in a market: remove the copy or add the sales together."
        table.refuse(repeated, f"Product {name} is duplicated", remedy)


def _checked_sizes(table: Table, size: str) -> Array:
    """Return the market size on each row, refusing one that is not positive or that varies within its market."""
    sizes = read_sizes(table, size)
    table.refuse(sizes <= 0, f"The market size '{size}' is not positive", "Give the number of consumers.")
    on_first_row = sizes[table.starts[table.markets.codes]]
    differs = ~np.isclose(sizes, on_first_row, rtol=SIZE_TOLERANCE, atol=0)
    table.refuse(differs, f"'{size}' differs from its market's other rows", "Give one size for each market.")
    return sizes


def _require_outside_share(table: Table, spec: Specification, shares: Array, column: str) -> None:
    """Refuse a market whose shares leave nothing to the outside good, and suggest the likeliest cause."""
    markets = table.markets
    totals = np.bincount(markets.codes, shares)
    full = totals >= 1 - LEAST_OUTSIDE_SHARE
    if not full.any():
        return
    if spec.quantity is None and shares.max() > 1:
        remedy = f"If '{column}' is in percent, divide it by 100; if it holds sales, use quantity and size."
    elif spec.demand == "expenditure":
        remedy = "size is the market's whole budget, which must exceed the sum of price times quantity."
    else:
        remedy = "Shares are of all potential buyers: use a larger market size, so that the outside good has a share."
    first = int(np.argmax(full))
    raise InputError(
        f"Shares sum to one or more in market {listing(markets.levels[full])} "
        f"({totals[first]:.6g} in market {markets.levels[first]}). {remedy}"
    )
