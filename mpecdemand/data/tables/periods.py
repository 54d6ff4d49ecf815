"""The order in time of periods that are typed as text, such as "Jan 2020" or "week10"."""

import re
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Indices
from mpecdemand.common.errors import InputError, listing, warn

# Formats for strptime. The marks between a date's parts become spaces before these are tried.
NUMERIC_DATES = ("%Y %m %d", "%Y %m", "%m %Y", "%m %d %Y", "%d %m %Y", "%m %d %y", "%d %m %y", "%Y %m %d %H:%M:%S")
SHORT_MONTH_DATES = ("%b %Y", "%b %y", "%Y %b", "%d %b %Y", "%d %b %y", "%b %d %Y", "%b")
FORMATS = (*NUMERIC_DATES, *SHORT_MONTH_DATES, *(form.replace("%b", "%B") for form in SHORT_MONTH_DATES))
YEAR_DIGITS = 4

Ranks = tuple[int, ...]


def time_ranks(levels: pd.Index, column: str) -> Indices:
    """Return each period's rank in time, from zero. `levels` are the sorted labels of the column named `column`.

    Numbers and true dates are in order already. Text is read as dates, or else as numbered periods. If it can be read
    in two ways that give different orders it is refused, and if in none it keeps its order, with a warning.
    """
    is_text = pd.api.types.infer_dtype(levels) == "string"
    if len(levels) < 2 or not is_text or pd.notna(pd.to_numeric(levels, errors="coerce")).all():
        return np.arange(len(levels))

    # Each run of letters and each run of digits becomes a word, so "2020-Jan" is "2020 jan".
    texts = [" ".join(re.findall(r"[^\W\d_]+|[\d:]+", level.casefold())) for level in levels]
    orders = _orders_as_dates(texts) or _orders_as_numbered(texts)
    if len(orders) > 1:
        raise InputError(
            f"The periods in '{column}' ({listing(levels, 3)}) can be put in order in two ways, by which part is the "
            "day. Type them as 2020-01-31."
        )
    if not orders:
        warn(
            f"The periods in '{column}' are taken in this order: {listing(levels, 4)}. If that is not their order in "
            "time, number them."
        )
        return np.arange(len(levels))
    return np.array(orders.pop())


def _orders_as_dates(texts: list[str]) -> set[Ranks]:
    """Return the distinct orders that come from the formats that fit every text."""
    orders = set()
    for form in FORMATS:
        try:
            dates = [datetime.strptime(text, form) for text in texts]
        except ValueError:
            continue
        orders.add(_ranks(dates))
    return orders


def _orders_as_numbered(texts: list[str]) -> set[Ranks]:
    """Return the one order of periods such as week10, 2020m1 or Q1 2020, or no order if they are not like that.

    The texts must differ only in their numbers. Each must have one number, or else a year and one other.
    """
    if len({re.sub(r"\d+", "", text) for text in texts}) > 1:
        return set()
    numbers = [re.findall(r"\d+", text) for text in texts]

    def is_year_and_other(parts: list[str]) -> bool:
        return len(parts) == 2 and sum(len(part) == YEAR_DIGITS for part in parts) == 1

    if len(numbers[0]) > 1 and not all(map(is_year_and_other, numbers)):
        return set()
    year_first = [sorted(parts, key=lambda part: len(part) != YEAR_DIGITS) for parts in numbers]
    return {_ranks([[int(part) for part in parts] for parts in year_first])}


def _ranks(keys: Sequence[Any]) -> Ranks:
    """Return each key's position once the keys are sorted. Ties keep their order."""
    order = sorted(range(len(keys)), key=keys.__getitem__)
    return tuple(np.argsort(order).tolist())
