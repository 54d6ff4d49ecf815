"""The `integration` option: which rule, how large, and whether it fits."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, require_choice, require_count, require_flag, suggestion
from mpecdemand.kernel.quadrature import gauss_hermite, sparse_grid, sparse_grid_size

OPTIONS = {
    "gauss_hermite": ("size",),
    "sparse_grid": ("size",),
    "halton": ("size", "burn", "scramble", "seed"),
    "sobol": ("size", "burn", "scramble", "seed"),
    "mlhs": ("size", "seed"),
    "monte_carlo": ("size", "seed"),
}
DEFAULT_SIZES = {"gauss_hermite": 9, "sparse_grid": 5, "sobol": 256}
DEFAULT_DRAWS = 200
MOST_NODES = 1_000_000
MOST_HERMITE_NODES = 300  # Past this the smallest weights underflow.


@dataclass(frozen=True)
class Rule:
    name: str
    size: int
    burn: int = 0
    scramble: bool = True
    seed: int = 0

    @classmethod
    def of(cls, options: Mapping[str, Any], dimensions: int) -> "Rule":
        name = options.get("rule", "")
        require_choice("The integration rule", name, OPTIONS)
        for key in options.keys() - {"rule", *OPTIONS[name]}:
            raise InputError(f"The {name} rule has no option '{key}'. {suggestion(key, OPTIONS[name])}")
        # Halton's defaults are Stata's.
        defaults: dict[str, Any] = {"burn": 15, "scramble": False} if name == "halton" else {}
        settings = {"size": DEFAULT_SIZES.get(name, DEFAULT_DRAWS), **defaults, **options}
        del settings["rule"]
        rule = cls(name, **settings)
        require_count("The integration size", rule.size)
        require_count("burn", rule.burn, 0)
        require_count("seed", rule.seed, 0)
        require_flag("scramble", rule.scramble)
        rule._require_fit(dimensions)
        return rule

    @classmethod
    def default(cls, dimensions: int) -> "Rule":
        if dimensions <= 3:
            return cls("gauss_hermite", (15, 9, 7)[dimensions - 1])
        return cls("sobol", 512)

    @property
    def drawn(self) -> bool:
        return "seed" in OPTIONS[self.name]

    @property
    def options(self) -> dict[str, Any]:
        return {"rule": self.name} | {key: getattr(self, key) for key in OPTIONS[self.name]}

    def count(self, dimensions: int) -> int:
        """The number of nodes in a market, at most."""
        if self.name == "sparse_grid":
            return sparse_grid_size(dimensions, self.size)
        return self.size if self.drawn else self.size**dimensions

    def grid(self, dimensions: int) -> tuple[Array, Array]:
        """The nodes and weights of a rule that is not drawn."""
        return (
            sparse_grid(dimensions, self.size)
            if self.name == "sparse_grid"
            else gauss_hermite([self.size] * dimensions)
        )

    def has_negative_weights(self, dimensions: int) -> bool:
        return self.name == "sparse_grid" and bool((self.grid(dimensions)[1] < 0).any())

    def __str__(self) -> str:
        settings = ", ".join(f"{key} {value}".lower() for key, value in self.options.items() if key != "rule")
        return f"{self.name} ({settings})"

    def _require_fit(self, dimensions: int) -> None:
        if not self.drawn and self.size > MOST_HERMITE_NODES:
            raise InputError(f"The {self.name} rule takes a size of at most {MOST_HERMITE_NODES}. Try 9, or use sobol.")
        if (count := self.count(dimensions)) > MOST_NODES:
            grid = f"{{'rule': 'sparse_grid', 'size': 3}} ({sparse_grid_size(dimensions, 3):,} nodes)"
            raise InputError(
                f"The rule {self} in {dimensions} dimensions has {count:,} nodes in each market, past the limit of "
                f"{MOST_NODES:,}. Use {{'rule': 'sobol', 'size': 1024}} or {grid}."
            )
