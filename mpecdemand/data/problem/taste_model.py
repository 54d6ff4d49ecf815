"""How coefficients vary among consumers: the parameters mu, sigma and pi, and what each of them multiplies."""

from typing import NamedTuple

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, suggestion
from mpecdemand.data import formulas
from mpecdemand.data.formulas.columns import Column, find_column
from mpecdemand.data.problem.pairs import PairTable
from mpecdemand.data.problem.parameters import Parameter, root_mean_square
from mpecdemand.data.problem.spec import DISTRIBUTIONS, Specification
from mpecdemand.data.tables.table import Table
from mpecdemand.kernel.blocks import Pairs
from mpecdemand.kernel.tastes import Tastes


class _TasteEntry(NamedTuple):
    """A parameter, named by `family` and `labels`, that loads a consumer variable on a characteristic."""

    family: str
    labels: tuple[str, ...]
    characteristic: int
    variable: int


class TasteModel:
    """The characteristics whose coefficients vary among consumers, and the parameters that make them vary.

    A consumer's variables are the integration nodes, then the demographics, and then a one if any coefficient is
    lognormal. For characteristic k, the consumer's index is

        mu[k] + sum over m of sigma[k, m] * node[m] + sum over d of pi[k, d] * demographic[d].

    A normal coefficient has no mu, and is beta[k] plus that index. A lognormal one is sign * exp(index).

    Attributes
    ----------
    columns
        The characteristics. The first `n_nodes` are those of `random`, and any after them have only demographics.
    n_nodes
        The number of unobserved tastes, which is the dimension of the integral.
    demographics
        The distinct terms in the agents' columns that shift any coefficient.
    paired
        The indices of the demographics that vary by agent and product, such as a distance. Each holds its position
        among a consumer's variables, but is zero there, and its values come from `Pairs`.
    signs
        For each characteristic: 0 if its coefficient is normal, 1 if lognormal, and -1 if negative lognormal.
    """

    def __init__(self, products: Table, pairs: PairTable | None, spec: Specification) -> None:
        random: list[Column] = []
        if spec.random is not None:
            random = formulas.columns_of(spec.random, products, "random", isinstance(spec.random, str))
        self.n_nodes = len(random)
        self.columns, self.demographics, pi = _read_demographics(random, products, pairs, spec)
        self.signs = _read_signs(self.columns, spec)
        self.paired = [d for d, column in enumerate(self.demographics) if pairs and column.variables & pairs.names]
        for entry in pi:
            if self.signs[entry.characteristic] and entry.variable - self.n_nodes in self.paired:
                characteristic, demographic = entry.labels
                raise InputError(
                    f"'{demographic}' varies by product, so it cannot be inside the lognormal coefficient of "
                    f"{characteristic}."
                )
        constant = self.n_nodes + len(self.demographics)
        mu = [_TasteEntry("mu", (self.columns[k].name,), k, constant) for k in np.flatnonzero(self.signs).tolist()]
        self._entries = [*mu, *_sigma_entries(random, spec.covariance), *pi]

    @property
    def paired_columns(self) -> list[Column]:
        """The demographics that vary by agent and product, in the order of the kernel's pair terms."""
        return [self.demographics[d] for d in self.paired]

    def tastes(self, n_rho: int) -> Tastes:
        """Return the same model as the arrays that the kernel reads, for a theta that ends with `n_rho` rhos."""
        characteristics = np.array([entry.characteristic for entry in self._entries], dtype=int)
        variables = np.array([entry.variable for entry in self._entries], dtype=int)
        pair_term_of_variable = {self.n_nodes + d: term for term, d in enumerate(self.paired)}
        pairs = tuple(
            (p, pair_term_of_variable[entry.variable])
            for p, entry in enumerate(self._entries)
            if entry.variable in pair_term_of_variable
        )
        return Tastes(characteristics, variables, self.signs, n_rho, pairs)

    def parameters(self, x: Array, demographics: Array, pairs: Pairs | None) -> list[Parameter]:
        """Return mu, sigma and pi, each with the unit at which it moves utility by about one.

        `x` holds the characteristics as (rows, characteristics), and `demographics` is that of the `Population`.
        """
        # A lognormal coefficient's parameters are logarithms, so they do not scale with the characteristic.
        x_sizes = np.where(self.signs == 0, root_mean_square(x), 1.0)
        variable_sizes = np.append(np.ones(self.n_nodes), root_mean_square(demographics.T))
        if pairs is not None:
            variable_sizes[self.n_nodes :][self.paired] = root_mean_square(pairs.terms.T)
        return [
            Parameter(family, labels, float(1 / (x_sizes[k] * variable_sizes[variable])), bool(self.signs[k]))
            for family, labels, k, variable in self._entries
        ]


def _sigma_entries(random: list[Column], covariance: str) -> list[_TasteEntry]:
    """Return the diagonal of the Cholesky factor, or with a full covariance its lower triangle row by row."""
    entries = []
    for k, column in enumerate(random):
        if covariance == "full":
            entries += [_TasteEntry("sigma", (column.name, random[m].name), k, m) for m in range(k)]
        entries.append(_TasteEntry("sigma", (column.name,), k, k))
    return entries


def _read_demographics(
    random: list[Column], products: Table, pairs: PairTable | None, spec: Specification
) -> tuple[list[Column], list[Column], list[_TasteEntry]]:
    """Return the characteristics (`random`, then any with only demographics), the demographics, and each pi."""
    characteristics = list(random)
    if not spec.demographics:
        return characteristics, [], []
    if pairs is None:
        raise InputError("demographics needs an agents table with those columns. Give agents.")
    agents = pairs.stand_in if pairs.names else pairs.agents

    demographics: list[Column] = []
    entries = []
    for name, terms in spec.demographics.items():
        shifters = formulas.columns_of(terms, agents, "demographics", intercept=False)
        if not shifters:
            continue
        k = find_column(characteristics, name)
        if k is None:
            added = formulas.columns_of([name], products, "demographics", intercept=False)
            if len(added) != 1:
                raise InputError(f"The key '{name}' of demographics must be one numeric column or term.")
            k = len(characteristics)
            characteristics += added
        for shifter in shifters:
            d = find_column(demographics, shifter.name)
            if d is None:
                d = len(demographics)
                demographics.append(shifter)
            entries.append(_TasteEntry("pi", (characteristics[k].name, shifter.name), k, len(random) + d))
    return characteristics, demographics, entries


def _read_signs(characteristics: list[Column], spec: Specification) -> Array:
    """Return the sign of each characteristic's lognormal coefficient, or zero where the coefficient is normal."""
    signs = np.zeros(len(characteristics))
    for name, distribution in spec.distributions.items():
        k = find_column(characteristics, name)
        if k is None:
            known = suggestion(name, [column.name for column in characteristics])
            raise InputError(f"distributions names '{name}', which is not a term of random. {known}")
        signs[k] = DISTRIBUTIONS[distribution]
    return signs
