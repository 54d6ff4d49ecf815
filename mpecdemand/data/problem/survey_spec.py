"""The `surveys` argument, checked for its keys and types, with any file of rows read in."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from mpecdemand.common.errors import InputError, suggestion
from mpecdemand.data.tables.table import Table

KEYS = ("observations", "moments", "data", "weight", "markets", "outside", "remove", "covariance", "scores")


def plain_surveys(given: object, market: str, encoding: str | None) -> dict[str, dict[str, Any]]:
    if not isinstance(given, Mapping | None) or not all(isinstance(own, Mapping) for own in (given or {}).values()):
        raise InputError(
            "surveys maps each survey's name to its keys, as in {'CEX': {'observations': ..., 'moments': ...}}."
        )
    return {str(name): _plain(str(name), survey, market, encoding) for name, survey in (given or {}).items()}


def _plain(name: str, given: Mapping[str, Any], market: str, encoding: str | None) -> dict[str, Any]:
    for key in given.keys() - set(KEYS):
        raise InputError(f"The survey '{name}' has no key '{key}'. {suggestion(key, KEYS)}")
    survey = {key: value for key, value in given.items() if value is not None}
    moments = survey.get("moments", [])
    if "data" in survey:
        if hasattr(moments, "items") or not isinstance(moments, Iterable):
            raise InputError(f"The survey '{name}' has data, which gives the values. Make its moments a list.")
        survey["moments"] = [moments] if isinstance(moments, str) else list(moments)
        survey["data"] = Table.load(
            survey["data"], f"{name} survey's", market, ["choice", "second_choice"], encoding
        ).frame
    elif "observations" not in survey or not hasattr(moments, "items") or "scores" in survey:
        raise InputError(
            f"The survey '{name}' needs observations, and moments that map each statistic to its value; or else data."
        )
    for key in survey.keys() & ({"outside", "scores"} if "data" in survey else {"outside", "scores", "moments"}):
        values = dict(survey[key].items()) if hasattr(survey[key], "items") else {key: survey[key]}
        for text, value in values.items():
            if not isinstance(value, Real) or not np.isfinite(float(value)) or text is key:
                raise InputError(f"In the survey '{name}', {key} must map names to numbers, but '{text}' is {value!r}.")
        survey[key] = {str(text): float(value) for text, value in values.items()}
    try:
        for key, kind in (("markets", object), ("covariance", float), ("observations", object)):
            survey |= {key: np.asarray(survey[key], dtype=kind).tolist()} if key in survey else {}
    except (TypeError, ValueError):
        raise InputError(f"In the survey '{name}', {key} cannot be read: {survey[key]!r}.") from None
    return survey
