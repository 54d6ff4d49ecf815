"""The order in time of periods that are typed as text."""

import re
from contextlib import suppress
from datetime import datetime

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Indices
from mpecdemand.common.errors import InputError, listing, warn

# Marks between the parts become spaces before these are tried.
DATES = ("%Y %m %d", "%Y %m", "%m %Y", "%m %d %Y", "%d %m %Y", "%m %d %y", "%d %m %y", "%Y %m %d %H:%M:%S")
NAMED = ("%b %Y", "%b %y", "%Y %b", "%d %b %Y", "%d %b %y", "%b %d %Y", "%b")
FORMATS = (*DATES, *NAMED, *(own.replace("%b", "%B") for own in NAMED))


def time_ranks(levels: pd.Index, column: str) -> Indices:
    """Each level's place in time. Numbers and dates are in order already."""
    if (
        len(levels) < 2
        or pd.api.types.infer_dtype(levels) != "string"
        or pd.notna(pd.to_numeric(levels, errors="coerce")).all()
    ):
        return np.arange(len(levels))
    texts, orders = [" ".join(re.findall(r"[^\W\d_]+|[\d:]+", level.casefold())) for level in levels], set()
    for form in FORMATS:
        with suppress(ValueError):
            orders.add(_ranks([datetime.strptime(text, form) for text in texts]))
    if not orders and len({re.sub(r"\d+", "", text) for text in texts}) == 1:
        # As in week10, 2020m1 or Q1 2020: the year, if it is plain which that is, and then the rest.
        numbers = [re.findall(r"\d+", text) for text in texts]
        if len(numbers[0]) < 2 or all(sum(len(part) == 4 for part in own) == 1 == len(own) - 1 for own in numbers):
            orders.add(
                _ranks([[int(part) for part in sorted(own, key=lambda part: len(part) != 4)] for own in numbers])
            )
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
    return np.array(orders.pop()) if orders else np.arange(len(levels))


def _ranks(keys: list) -> tuple[int, ...]:
    return tuple(np.argsort(sorted(range(len(keys)), key=keys.__getitem__)).tolist())
