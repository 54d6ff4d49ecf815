"""The `integration` option: the rule that integrates over unobserved tastes, and its size."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, require_choice, require_count, require_flag, suggestion
from mpecdemand.kernel.quadrature import gauss_hermite, sparse_grid, sparse_grid_size

# The keys that each rule takes. A rule with a seed is drawn afresh for each market, and the others are fixed grids.
OPTIONS = {
    "gauss_hermite": ("size",),
    "sparse_grid": ("size",),
    "halton": ("size", "burn", "scramble", "seed"),
    "sobol": ("size", "burn", "scramble", "seed"),
    "mlhs": ("size", "seed"),
    "monte_carlo": ("size", "seed"),
}

# The default sizes below are judgements that trade accuracy for time. The manual states them, and estimates depend on
# them. Sobol sizes are powers of two, since only then are its points evenly balanced.
DEFAULT_DRAWS = 200
DEFAULT_SETTINGS: dict[str, dict[str, Any]] = {
    "gauss_hermite": {"size": 9},
    "sparse_grid": {"size": 5},
    "halton": {"size": DEFAULT_DRAWS, "burn": 15, "scramble": False},  # The burn and the plain points are Stata's.
    "sobol": {"size": 256},
    "mlhs": {"size": DEFAULT_DRAWS},
    "monte_carlo": {"size": DEFAULT_DRAWS},
}
# If the user names no rule: the Gauss-Hermite nodes in each dimension, by the number of dimensions. That makes 15, 81
# and 343 nodes in all.
AUTOMATIC_HERMITE_SIZES = {1: 15, 2: 9, 3: 7}
# In more dimensions a product grid is too large, and so many Sobol draws are used.
AUTOMATIC_SOBOL_SIZE = 512

# A product grid grows exponentially. Past this many nodes in a market, a rule is refused before any is computed.
MOST_NODES = 1_000_000
# The smallest Gauss-Hermite weights shrink exponentially with the size, and not far past this one they underflow.
MOST_HERMITE_NODES = 300


@dataclass(frozen=True)
class Rule:
    """A rule for integrating over independent standard normal variables.

    Attributes
    ----------
    name
        A key of OPTIONS.
    size
        The nodes in each dimension for "gauss_hermite", the level for "sparse_grid", and otherwise the draws in each
        market.
    burn, scramble
        The number of points skipped at the start of a Halton or Sobol sequence, and whether it is scrambled.
    seed
        The seed for whatever is random in the rule.
    """

    name: str
    size: int
    burn: int = 0
    scramble: bool = True
    seed: int = 0

    @classmethod
    def of(cls, options: Mapping[str, Any], dimensions: int) -> "Rule":
        """Read and check the user's `integration` argument, for an integral in so many dimensions."""
        name = options.get("rule", "")
        require_choice("The integration rule", name, OPTIONS)
        settings = {key: value for key, value in options.items() if key != "rule"}
        unknown = [key for key in settings if key not in OPTIONS[name]]
        if unknown:
            raise InputError(f"The {name} rule has no option '{unknown[0]}'. {suggestion(unknown[0], OPTIONS[name])}")
        rule = cls(name, **(DEFAULT_SETTINGS[name] | settings))
        require_count("The integration size", rule.size)
        require_count("burn", rule.burn, 0)
        require_count("seed", rule.seed, 0)
        require_flag("scramble", rule.scramble)
        rule._require_feasible_size(dimensions)
        return rule

    @classmethod
    def default(cls, dimensions: int) -> "Rule":
        """Return the rule for an integral in one or more dimensions, when the user gives neither a rule nor agents."""
        if dimensions in AUTOMATIC_HERMITE_SIZES:
            return cls("gauss_hermite", AUTOMATIC_HERMITE_SIZES[dimensions])
        return cls("sobol", AUTOMATIC_SOBOL_SIZE)

    @property
    def drawn(self) -> bool:
        """Whether the nodes are draws of equal weight that differ among markets, and not one weighted grid."""
        return "seed" in OPTIONS[self.name]

    @property
    def options(self) -> dict[str, Any]:
        """The `integration` argument that gives this rule."""
        return {"rule": self.name} | {key: getattr(self, key) for key in OPTIONS[self.name]}

    def count(self, dimensions: int) -> int:
        """Return the number of nodes without computing them. For a sparse grid this is an upper bound."""
        if self.name == "sparse_grid":
            return sparse_grid_size(dimensions, self.size)
        return self.size if self.drawn else self.size**dimensions

    def exact_count(self, dimensions: int) -> int:
        """Return the number of nodes, computing the grid if the rule is one."""
        return self.size if self.drawn else len(self.grid(dimensions)[1])

    def grid(self, dimensions: int) -> tuple[Array, Array]:
        """Return the nodes, as (dimensions, nodes), and the weights of a rule that is not drawn."""
        if self.name == "sparse_grid":
            return sparse_grid(dimensions, self.size)
        return gauss_hermite([self.size] * dimensions)

    def has_negative_weights(self, dimensions: int) -> bool:
        """Return whether any weight is negative, which only a sparse grid's can be."""
        return self.name == "sparse_grid" and bool((self.grid(dimensions)[1] < 0).any())

    def __str__(self) -> str:
        settings = ", ".join(f"{key} {value}".lower() for key, value in self.options.items() if key != "rule")
        return f"{self.name} ({settings})"

    def _require_feasible_size(self, dimensions: int) -> None:
        """Refuse a rule that is too large to compute, and suggest smaller ones."""
        if not self.drawn and self.size > MOST_HERMITE_NODES:
            raise InputError(f"The {self.name} rule takes a size of at most {MOST_HERMITE_NODES}. Try 9, or use sobol.")
        count = self.count(dimensions)
        if count > MOST_NODES:
            grid = f"{{'rule': 'sparse_grid', 'size': 3}} ({sparse_grid_size(dimensions, 3):,} nodes)"
            raise InputError(
                f"The rule {self} in {dimensions} dimensions has {count:,} nodes in each market, past the limit of "
                f"{MOST_NODES:,}. Use {{'rule': 'sobol', 'size': 1024}} or {grid}."
            )
