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
# The sign of a coefficient with each distribution. Zero marks a normal one, which takes both signs.
DISTRIBUTIONS = {"normal": 0.0, "lognormal": 1.0, "-lognormal": -1.0}
CHOICES = {
    "covariance": ("diagonal", "full"),
    "agent_weights": ("probability", "relative", "importance"),
    "rho": ("common", "per_nest"),
    "demand": ("unit", "expenditure"),
    "supply_form": ("linear", "log"),
}


@dataclass(frozen=True)
class Specification:
    """The arguments of `Problem` other than its tables, each in one standard form. `Problem` describes them.

    They are plain values, so that a saved fit can hold them as JSON. The exception is a survey's data, which is a
    frame. Passing them to `Problem` again gives the same specification.
    """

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
        """Check the arguments of `Problem`, given by name, as far as that is possible without the tables."""
        values = {field.name: given[field.name] for field in fields(cls)}
        if not isinstance(values["encoding"], str | None):
            raise InputError(f"encoding must name a code page, such as 'cp1251', not {values['encoding']!r}.")
        values |= _single_columns(values)
        values |= _column_lists(values)
        values |= _formulas(values)
        values |= _mappings(values)
        for name, choices in CHOICES.items():
            require_choice(name, values[name], choices)
        values["surveys"] = plain_surveys(values["surveys"], values["market"], values["encoding"])
        values["conduct"] = _conduct(values["conduct"])
        if values["supply"] is None and values["supply_absorb"]:
            values["supply"] = "0"  # Cost is then made of the fixed effects alone.
        if values["supply"] is None:
            _refuse_supply_options(values)
        return cls(**values)

    @property
    def identifiers(self) -> list[str]:
        """The products' columns that hold labels, beside the market. A file's reader must not take them for numbers."""
        cluster = [self.cluster] if self.cluster else []
        return [self.product, self.firm, *self.absorb, *self.supply_absorb, *self.nest, *cluster]


def column_names(option: str, value: object) -> list[str]:
    """Return one name or several as a list without repeats. `option` names the argument in an error."""
    names = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"{option} must be text or a list of column names, not {value!r}.")
    return [str(name) for name in dict.fromkeys(names)]


def _single_columns(given: Mapping[str, Any]) -> dict[str, str | None]:
    """Return the arguments that name one column. Several market or cluster columns become one, as in "city:quarter"."""
    required = ("market", "product", "firm", "price", "agent")
    optional = ("share", "quantity", "size", "cluster")
    values = {name: given[name] for name in (*required, *optional)}
    for name in ("market", "cluster"):
        if isinstance(values[name], list | tuple) and values[name]:
            values[name] = ":".join(column_names(name, values[name]))
    if _is_number(values["size"]):
        values["size"] = repr(float(values["size"]))  # A size may be arithmetic, and a number is the simplest case.
    for name, value in values.items():
        if not (isinstance(value, str) or (value is None and name in optional)):
            raise InputError(f"{name} must be the name of a column, not {value!r}.")
    return values


def _column_lists(given: Mapping[str, Any]) -> dict[str, list[str]]:
    """Return the arguments that list columns. `endogenous` may stay None, which stands for the price."""
    values = {}
    for name in ("absorb", "nest", "supply_absorb"):
        values[name] = [] if given[name] is None else column_names(name, given[name])
    if given["endogenous"] is not None:
        values["endogenous"] = column_names("endogenous", given["endogenous"])
    return values


def _formulas(given: Mapping[str, Any]) -> dict[str, str | list[str]]:
    """Return `linear`, and each other argument that takes a formula and was given."""
    optional = ("random", "instruments", "supply", "supply_instruments", "covariance_instruments")
    names = ["linear", *(name for name in optional if given[name] is not None)]
    return {name: _formula(name, given[name]) for name in names}


def _formula(option: str, value: object) -> str | list[str]:
    """Return a formula as it is, and a collection of terms as a list."""
    return value if isinstance(value, str) else column_names(option, value)


def _mappings(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments that are mappings, other than `surveys`, as dictionaries of plain values."""
    for name in ("demographics", "distributions", "integration", "timing"):
        if not isinstance(given[name], Mapping | None):
            raise InputError(f"{name} must be a mapping (a table in a model file), not {given[name]!r}.")
    values: dict[str, Any] = {"demographics": {}, "distributions": {}}
    for name, terms in (given["demographics"] or {}).items():
        values["demographics"][str(name)] = _formula(f"demographics for '{name}'", terms)
    for name, distribution in (given["distributions"] or {}).items():
        require_choice(f"The distribution of '{name}'", distribution, DISTRIBUTIONS)
        values["distributions"][str(name)] = distribution
    if given["integration"] is not None:
        # JSON cannot hold NumPy's scalars, whose method item() gives Python's.
        values["integration"] = {
            key: value.item() if hasattr(value, "item") else value for key, value in given["integration"].items()
        }
    if given["timing"] is not None:
        values["timing"] = {
            str(key): value if isinstance(value, str | bool) else column_names(f"{key}, in timing,", value)
            for key, value in given["timing"].items()
        }
    return values


def _conduct(value: Any) -> float | str:
    """Return the weight on rivals' profits as a float, or the word "estimate"."""
    if _is_number(value) and 0 <= float(value) <= 1:
        return float(value)
    if not isinstance(value, str) or value != "estimate":
        raise InputError(f"conduct must be a weight on rivals' profits in [0, 1], or 'estimate', not {value!r}.")
    return value


def _refuse_supply_options(values: Mapping[str, Any]) -> None:
    """Raise an error if a problem without a cost function has an argument that needs one."""
    needing = [name for name in ("supply_instruments", "covariance_instruments") if values[name]]
    if values["conduct"] == "estimate":
        needing.append("conduct='estimate'")
    if needing:
        raise InputError(f"{needing[0]} needs a cost function. Give supply, such as supply='1 + x + w'.")


def _is_number(value: object) -> bool:
    """Return whether a value is a real number. Python counts True and False as numbers, but here they are slips."""
    return isinstance(value, Real) and not isinstance(value, bool)
