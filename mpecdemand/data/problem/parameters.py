"""The taste model that a specification describes, and the names, sizes and bounds of its parameters."""

from dataclasses import dataclass

import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError, suggestion
from mpecdemand.data import formulas
from mpecdemand.data.formulas.terms import Column
from mpecdemand.data.problem.pairs import PairTable
from mpecdemand.data.problem.spec import DISTRIBUTIONS, Specification
from mpecdemand.data.tables.cells import label_text
from mpecdemand.data.tables.table import Table
from mpecdemand.kernel.blocks import Nests, Pairs
from mpecdemand.kernel.tastes import Tastes

LARGEST_RHO = 0.99


@dataclass(frozen=True)
class Parameter:
    """`unit` is a size at which the parameter moves utility by about one, whatever the data's units."""

    family: str
    index: tuple[str, ...]
    unit: float = 1.0
    logarithmic: bool = False  # Whether it is inside the exponential of a lognormal coefficient.

    @property
    def name(self) -> str:
        return f"{self.family}[{','.join(self.index)}]" if self.index else self.family

    @property
    def is_spread(self) -> bool:
        """A standard deviation, or a diagonal element of the Cholesky factor."""
        return self.family == "sigma" and len(self.index) == 1

    @property
    def absurd(self) -> float:
        """A size, in units, past which consumers choose by this taste alone and the logit errors no longer matter."""
        return np.inf if self.family not in ("sigma", "pi") else 12.0 if self.logarithmic else 500.0

    def default_bounds(self, signed_sigma: bool) -> tuple[float, float]:
        if self.family == "rho":
            return 0.0, LARGEST_RHO
        if self.family == "kappa":
            return 0.0, 1.0
        return 0.0 if self.is_spread and not signed_sigma else -np.inf, np.inf


def root_mean_square(matrix: Array) -> Array:
    sizes = np.sqrt(np.einsum("ij,ij->j", matrix, matrix) / len(matrix))
    return np.where(sizes > 0, sizes, 1.0)


def find_column(columns: list[Column], name: str) -> int | None:
    return next((k for k, column in enumerate(columns) if column.is_named(name)), None)


class TasteModel:
    """The characteristics with random coefficients, and which consumer variable each parameter multiplies.

    The first `n_nodes` characteristics are those of `random`; any after them have only demographics.
    """

    def __init__(self, products: Table, pairs: PairTable | None, spec: Specification) -> None:
        agents = None if pairs is None else pairs.stand_in if spec.demographics and pairs.names else pairs.agents
        self.columns: list[Column] = []
        if spec.random is not None:
            self.columns = formulas.columns_of(spec.random, products, "random", isinstance(spec.random, str))
        self.n_nodes = len(self.columns)
        self.demographics: list[Column] = []
        names = [column.name for column in self.columns]
        self._entries: list[tuple[str, tuple[str, ...], int, int]] = []
        for k, name in enumerate(names):
            earlier = range(k if spec.covariance == "full" else 0)
            self._entries += [*(("sigma", (name, names[m]), k, m) for m in earlier), ("sigma", (name,), k, k)]
        for name, terms in spec.demographics.items():
            self._add_demographics(name, terms, products, agents)
        self.signs = np.zeros(len(self.columns))
        for name, distribution in spec.distributions.items():
            place = find_column(self.columns, name)
            if place is None:
                known = suggestion(name, [column.name for column in self.columns])
                raise InputError(f"distributions names '{name}', which is not a term of random. {known}")
            self.signs[place] = DISTRIBUTIONS[distribution]
        # A demographic that varies by pair holds a place among the others, where it is zero.
        self.paired = [d for d, column in enumerate(self.demographics) if pairs and column.variables & pairs.names]
        for _, index, k, v in self._entries:
            if self.signs[k] and v - self.n_nodes in self.paired:
                raise InputError(
                    f"'{index[1]}' varies by product, so it cannot be inside the lognormal coefficient of {index[0]}."
                )
        ones = self.n_nodes + len(self.demographics)
        self._entries[:0] = [("mu", (self.columns[k].name,), int(k), ones) for k in np.flatnonzero(self.signs)]

    def _add_demographics(self, name: str, terms: str | list[str], products: Table, agents: Table | None) -> None:
        if agents is None:
            raise InputError("demographics needs an agents table with those columns. Give agents.")
        own = formulas.columns_of(terms, agents, "demographics", intercept=False)
        k = find_column(self.columns, name)
        if k is None and own:
            extra = formulas.columns_of([name], products, "demographics", intercept=False)
            if len(extra) != 1:
                raise InputError(f"The key '{name}' of demographics must be one numeric column or term.")
            k = len(self.columns)
            self.columns += extra
        for column in own:
            if (d := find_column(self.demographics, column.name)) is None:
                d = len(self.demographics)
                self.demographics.append(column)
            assert k is not None
            self._entries.append(("pi", (self.columns[k].name, column.name), k, self.n_nodes + d))

    def tastes(self, n_rho: int) -> Tastes:
        characteristic, variable = np.array([entry[2:] for entry in self._entries], dtype=int).reshape(-1, 2).T
        own = [(p, d) for p, d in enumerate((variable - self.n_nodes).tolist()) if d in self.paired]
        return Tastes(characteristic, variable, self.signs, n_rho, tuple((p, self.paired.index(d)) for p, d in own))

    def parameters(self, x: Array, demographics: Array, pairs: Pairs | None) -> list[Parameter]:
        # A lognormal coefficient's parameters are logarithms, so they do not scale with the characteristic.
        x_sizes = np.where(self.signs == 0, root_mean_square(x), 1.0)
        sizes = np.append(np.ones(self.n_nodes), root_mean_square(demographics.T))
        if pairs is not None:
            sizes[self.n_nodes :][self.paired] = root_mean_square(pairs.terms.T)
        return [
            Parameter(family, index, float(1 / (x_sizes[k] * sizes[v])), bool(self.signs[k]))
            for family, index, k, v in self._entries
        ]


def read_nests(table: Table, spec: Specification, levels: list[str] | None = None) -> tuple[Nests | None, list[str]]:
    """The nests, and the labels of their rhos. `levels` gives those labels when the table is a changed one."""
    if not spec.nest:
        return None, []
    if len(spec.nest) > 2 or (len(spec.nest) == 2 and spec.rho == "per_nest"):
        raise InputError("nest takes one column, or two (outer, then inner) with one rho for each level.")
    codes: list[Indices] = [table.markets.codes]
    for name in spec.nest:
        codes.append(table.labels(name).within(codes[-1]))
    inner_first = np.array(codes[:0:-1])
    if spec.rho == "common":
        places = np.arange(len(spec.nest))[::-1, None]
        return Nests(inner_first, np.broadcast_to(places, inner_first.shape)), spec.nest if len(spec.nest) > 1 else [""]
    labels = table.labels(spec.nest[0])
    own = [label_text(level) for level in labels.levels]
    levels = levels or own
    for unseen in set(own) - set(levels):
        raise InputError(f"Nest {unseen} has no estimate of rho. {suggestion(unseen, levels)}")
    return Nests(inner_first, np.array([levels.index(level) for level in own])[labels.codes][None]), levels
