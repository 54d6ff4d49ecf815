"""The `surveys` argument, checked for its keys and types, with any file of respondents read in.

What a survey's statistics mean is checked later, when an estimator builds them.
"""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from mpecdemand.common.errors import InputError, suggestion
from mpecdemand.data.tables.table import Table

KEYS = ("observations", "moments", "data", "weight", "markets", "outside", "remove", "covariance", "scores")


def plain_surveys(given: object, market: str, encoding: str | None) -> dict[str, dict[str, Any]]:
    """Return each survey by name, with plain values in place of arrays and a frame in place of any path."""
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(survey, Mapping) for survey in given.values()):
        raise InputError(
            "surveys maps each survey's name to its keys, as in {'CEX': {'observations': ..., 'moments': ...}}."
        )
    return {str(name): _plain_survey(str(name), survey, market, encoding) for name, survey in given.items()}


def _plain_survey(name: str, given: Mapping[str, Any], market: str, encoding: str | None) -> dict[str, Any]:
    """Check one survey, which has either `data` and a list of statistics, or `observations` and their values."""
    unknown = [key for key in given if key not in KEYS]
    if unknown:
        raise InputError(f"The survey '{name}' has no key '{unknown[0]}'. {suggestion(unknown[0], KEYS)}")
    survey = {key: value for key, value in given.items() if value is not None}

    moments = survey.get("moments", [])
    has_values = hasattr(moments, "items")  # A Series has, as well as a mapping.
    if "data" in survey:
        if has_values or not isinstance(moments, Iterable):
            raise InputError(f"The survey '{name}' has data, which gives the values. Make its moments a list.")
        survey["moments"] = [moments] if isinstance(moments, str) else list(moments)
        respondents = Table.load(survey["data"], f"{name} survey's", market, ["choice", "second_choice"], encoding)
        survey["data"] = respondents.frame
    elif "observations" in survey and has_values and "scores" not in survey:
        survey["moments"] = _named_numbers(name, "moments", moments)
    else:
        raise InputError(
            f"The survey '{name}' needs observations, and moments that map each statistic to its value; or else data."
        )

    for key in ("outside", "scores"):
        if key in survey:
            survey[key] = _named_numbers(name, key, survey[key])
    for key, dtype in (("markets", object), ("covariance", float), ("observations", object)):
        if key in survey:
            try:
                survey[key] = np.asarray(survey[key], dtype=dtype).tolist()
            except (TypeError, ValueError):
                raise InputError(f"In the survey '{name}', {key} cannot be read: {survey[key]!r}.") from None
    return survey


def _named_numbers(survey: str, key: str, given: Any) -> dict[str, float]:
    """Return a mapping or a Series of finite numbers as a dictionary. `survey` and `key` are for the message."""
    requirement = f"In the survey '{survey}', {key} must map names to numbers"
    if not hasattr(given, "items"):
        raise InputError(f"{requirement}, but '{key}' is {given!r}.")
    numbers = {}
    for name, value in given.items():
        if not isinstance(value, Real) or not np.isfinite(float(value)):
            raise InputError(f"{requirement}, but '{name}' is {value!r}.")
        numbers[str(name)] = float(value)
    return numbers
