"""Everything that defines a problem except its tables, checked for type."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from mpecdemand.common.errors import InputError, require_choice
from mpecdemand.data.problem.survey_spec import plain_surveys

# The arguments that only mpec uses, with the values that leave them out.
DEMAND_ONLY: dict[str, Any] = {
    "supply": None,
    "supply_form": "linear",
    "supply_absorb": [],
    "supply_instruments": None,
    "conduct": 0.0,
    "covariance_instruments": None,
    "timing": None,
    "surveys": {},
}
DISTRIBUTIONS = {"normal": 0.0, "lognormal": 1.0, "-lognormal": -1.0}


@dataclass(frozen=True)
class Specification:
    """The arguments of `Problem`, as plain values that JSON can hold."""

    market: str
    product: str
    firm: str
    share: str | None
    quantity: str | None
    size: str | None
    price: str
    linear: str | list[str]
    random: str | list[str] | None
    absorb: list[str]
    endogenous: list[str] | None
    instruments: str | list[str] | None
    demographics: dict[str, str | list[str]]
    covariance: str
    distributions: dict[str, str]
    integration: dict[str, Any] | None
    agent_weights: str
    nest: list[str]
    rho: str
    cluster: str | None
    supply: str | list[str] | None
    supply_form: str
    supply_absorb: list[str]
    supply_instruments: str | list[str] | None
    conduct: float | str
    covariance_instruments: str | list[str] | None
    timing: dict[str, Any] | None
    surveys: dict[str, dict[str, Any]]
    agent: str
    demand: str
    encoding: str | None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Specification":
        values = {field.name: given[field.name] for field in fields(cls)}
        for name in ("market", "cluster"):
            if isinstance(values[name], list | tuple) and values[name]:
                values[name] = ":".join(column_names(name, values[name]))
        if isinstance(values["size"], Real) and not isinstance(values["size"], bool):
            values["size"] = repr(float(values["size"]))
        if not isinstance(values["encoding"], str | None):
            raise InputError(f"encoding must name a code page, such as 'cp1251', not {values['encoding']!r}.")
        for name in ("market", "product", "firm", "price", "agent", "share", "quantity", "size", "cluster"):
            optional = name in ("share", "quantity", "size", "cluster")
            if not isinstance(values[name], str) and not (optional and values[name] is None):
                raise InputError(f"{name} must be the name of a column, not {values[name]!r}.")
        for name in ("absorb", "nest", "supply_absorb"):
            values[name] = [] if values[name] is None else column_names(name, values[name])
        if values["endogenous"] is not None:
            values["endogenous"] = column_names("endogenous", values["endogenous"])
        for name in ("linear", "random", "instruments", "supply", "supply_instruments", "covariance_instruments"):
            if values[name] is not None or name == "linear":
                values[name] = _formula(name, values[name])
        for name in ("demographics", "distributions", "integration", "timing"):
            if not isinstance(values[name], Mapping | None):
                raise InputError(f"{name} must be a mapping (a table in a model file), not {values[name]!r}.")
        demographics = values["demographics"] or {}
        values["demographics"] = {str(k): _formula(f"demographics for '{k}'", v) for k, v in demographics.items()}
        values["distributions"] = {str(k): v for k, v in (values["distributions"] or {}).items()}
        if values["integration"] is not None:
            values["integration"] = {k: v.item() if hasattr(v, "item") else v for k, v in values["integration"].items()}
        for name, distribution in values["distributions"].items():
            require_choice(f"The distribution of '{name}'", distribution, DISTRIBUTIONS)
        require_choice("covariance", values["covariance"], ("diagonal", "full"))
        require_choice("agent_weights", values["agent_weights"], ("probability", "relative", "importance"))
        require_choice("rho", values["rho"], ("common", "per_nest"))
        require_choice("demand", values["demand"], ("unit", "expenditure"))
        require_choice("supply_form", values["supply_form"], ("linear", "log"))
        values["surveys"] = plain_surveys(values["surveys"], values["market"], values["encoding"])
        values["conduct"] = _conduct(values["conduct"])
        if values["timing"] is not None:
            values["timing"] = {
                str(k): v if isinstance(v, str | bool) else column_names(f"{k}, in timing,", v)
                for k, v in values["timing"].items()
            }
        if values["supply"] is None and values["supply_absorb"]:
            values["supply"] = "0"
        if values["supply"] is None:
            needing = [name for name in ("supply_instruments", "covariance_instruments") if values[name]]
            for name in needing + ["conduct='estimate'"] * (values["conduct"] == "estimate"):
                raise InputError(f"{name} needs a cost function. Give supply, such as supply='1 + x + w'.")
        return cls(**values)

    @property
    def identifiers(self) -> list[str]:
        return [self.product, self.firm, *self.absorb, *self.supply_absorb, *self.nest, *filter(None, [self.cluster])]


def column_names(option: str, value: object) -> list[str]:
    names = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"{option} must be text or a list of column names, not {value!r}.")
    return [str(name) for name in dict.fromkeys(names)]


def _formula(option: str, value: object) -> str | list[str]:
    return value if isinstance(value, str) else column_names(option, value)


def _conduct(value: object) -> float | str:
    if isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) <= 1:
        return float(value)
    if not isinstance(value, str) or value != "estimate":
        raise InputError(f"conduct must be a weight on rivals' profits in [0, 1], or 'estimate', not {value!r}.")
    return value
