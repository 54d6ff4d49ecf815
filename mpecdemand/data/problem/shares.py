"""Observed shares and market sizes."""

import re

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, listing
from mpecdemand.data import formulas
from mpecdemand.data.formulas import arithmetic
from mpecdemand.data.formulas.terms import Column
from mpecdemand.data.problem.spec import Specification
from mpecdemand.data.tables.table import Table


def read_shares(table: Table, spec: Specification) -> tuple[Array, Array | None]:
    """Each row's share, which may be zero, and its market's size if that is known."""
    markets = table.markets
    sizes = None
    if spec.size is not None:
        sizes = read_sizes(table, spec.size)
        table.refuse(sizes <= 0, f"The market size '{spec.size}' is not positive", "Give the number of consumers.")
        differs = ~np.isclose(sizes, sizes[table.starts[markets.codes]], rtol=1e-9, atol=0)
        table.refuse(differs, f"'{spec.size}' differs from its market's other rows", "Give one size for each market.")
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
        shares = shares if spec.quantity is None else shares * prices
    totals = np.bincount(markets.codes, shares)
    if (full := totals >= 1 - 1e-12).any():
        first = int(np.argmax(full))
        remedy = "Shares are of all potential buyers: use a larger market size, so that the outside good has a share."
        if spec.demand == "expenditure":
            remedy = "size is the market's whole budget, which must exceed the sum of price times quantity."
        if spec.quantity is None and shares.max() > 1:
            remedy = f"If '{column}' is in percent, divide it by 100; if it holds sales, use quantity and size."
        raise InputError(
            f"Shares sum to one or more in market {listing(markets.levels[full])} "
            f"({totals[first]:.6g} in market {markets.levels[first]}). {remedy}"
        )
    return shares, sizes


def read_sizes(table: Table, size: str) -> Array:
    """A column, a number, or arithmetic in columns."""
    if table.has(size) or not re.search(r"^[\d.]|[-+*/(]", size):
        return table.numbers(size)
    return formulas.evaluate([Column(size, (arithmetic.parse(size),))], table)[:, 0]


def refuse_duplicates(table: Table, product: str) -> None:
    labels = table.labels(product)
    pairs = labels.within(table.markets.codes)
    repeated = np.ones(len(pairs), dtype=bool)
    repeated[np.unique(pairs, return_index=True)[1]] = False
    if repeated.any():
        name = labels.levels[labels.codes[repeated][np.argmin(table.order[repeated])]]
        remedy = f"Each '{product}' may have one row in a market: remove the copy or add the sales together."
        table.refuse(repeated, f"Product {name} is duplicated", remedy)
